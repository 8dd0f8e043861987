import type { Command } from 'commander';
import { examples } from '../examples.js';
import { onConfig, parseCount } from '../flags.js';
import { action } from './operations.js';

export function register(program: Command): void {
  onConfig(program, 'plan', 'show what a run would do to each target, and change nothing')
    .option('--samples <n>', 'how many rows of each kind to show', parseCount, 5)
    .option('--json', 'print JSON Lines')
    .addHelpText(
      'after',
      examples(
        ['See what an edited config would do; exits with 1 if a run would stop or hold', 'plan'],
        ['See more of what a held commit would delete', 'plan --pipeline customers --samples 50'],
      ),
    )
    .action(action(async () => (await import('../operate/plan.js')).plan, { fresh: true }));

  onConfig(program, 'why', "tell one row's story, from the source to each target")
    .requiredOption('--key <key>', 'its value, or for several columns a JSON object')
    .option('--json', 'print JSON, with whole values')
    .addHelpText(
      'after',
      examples(
        ['Find out why a row is missing', 'why --pipeline customers --key C00007'],
        ['Give a key of two columns', 'why --pipeline orders --key \'{"region":"EU","id":7}\''],
      ),
    )
    .action(action(async () => (await import('../operate/why.js')).why));
}
