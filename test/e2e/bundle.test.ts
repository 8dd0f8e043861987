// The command runs from dist/bundle for as long as that is what the built modules say.
import { temporaryFolder } from '#test/project';
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { copyBuild } from '../faults/build-copy.js';

const command = join(import.meta.dirname, '../../bin/tailrace.js');

test('the command loads the bundle, and no package that it does not use', () => {
  const folder = temporaryFolder();
  const preload = new URL('../deploy/loaded-modules.js', import.meta.url).href;
  const env = { ...process.env, LOADED_MODULES: folder };
  execFileSync(process.execPath, ['--import', preload, command, '--version'], { env });
  const loaded = readFileSync(join(folder, readdirSync(folder)[0]), 'utf8');
  expect(loaded).toContain('dist/bundle/tailrace.js');
  expect(loaded).not.toMatch(/dist\/libs\/|node_modules\/(@azure|@aws-sdk|@duckdb|express|mssql)\//);
});

test('a module that was built after the bundle is the one that runs', () => {
  const edit = { file: 'services/cli/src/main.js', remove: / on sample data/ };
  const help = execFileSync(process.execPath, [copyBuild(temporaryFolder(), edit), '--help']).toString();
  expect(help).toMatch(/See it work$/m);
});

test("DuckDB's allocator is set up before DuckDB is loaded", () => {
  const spy = `const { dlopen } = process;
    process.dlopen = (...args) => {
      if (args[1].endsWith('duckdb.node')) console.log('loaded with', process.env.DUCKDB_JE_MALLOC_CONF);
      return dlopen(...args);
    };`;
  const table = join(import.meta.dirname, '../../services/cli/src/demo/sample/customers');
  const args = ['--import', `data:text/javascript,${encodeURIComponent(spy)}`, command, 'preview', table];
  const env = { ...process.env, DUCKDB_JE_MALLOC_CONF: undefined };
  expect(execFileSync(process.execPath, args, { env, maxBuffer: Infinity }).toString()).toContain(
    'loaded with narenas:1',
  );
});
