import { createCommandLine, runCommandLine } from '#libs/engine/host/process';
import { readFileSync } from 'node:fs';
import * as webConsole from './commands/console.js';
import * as demo from './commands/demo.js';
import * as explain from './commands/explain.js';
import * as init from './commands/init.js';
import * as local from './commands/local.js';
import * as operations from './commands/operations.js';
import * as preview from './commands/preview.js';
import * as run from './commands/run.js';
import * as topics from './commands/topics.js';
import { examples } from './examples.js';

const manifest = JSON.parse(
  readFileSync(new URL('../../../../package.json', import.meta.url), 'utf8'),
) as Record<string, string>;

const program = createCommandLine('tailrace')
  .description(manifest.description!)
  .version(manifest.version!)
  .addHelpText(
    'after',
    examples(
      ['See it work on sample data', 'demo'],
      ['Write a config for your own table', 'init ./lake/customers postgres://app@localhost/shop'],
      ['Start syncing', 'run'],
      ['See the options and examples of a command', 'verify --help'],
    ),
  )
  .enablePositionalOptions();
for (const commands of [demo, init, run, webConsole, operations, explain, topics, preview, local])
  commands.register(program);

await runCommandLine(program);
