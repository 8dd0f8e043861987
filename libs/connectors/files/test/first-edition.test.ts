// first-edition.json has some files, and the position and entries that the last release stored after reading them.
import { openStore } from '#libs/platform/storage';
import { readFileSync } from 'node:fs';
import { Landing } from './landing.js';

const STORED = JSON.parse(readFileSync(new URL('first-edition.json', import.meta.url), 'utf8'));

async function running(name: string) {
  const { files, position, entries } = STORED[name];
  const landing = await Landing.create();
  const store = await openStore(landing.folder, undefined, { folder: landing.folder });
  for (const [file, content] of Object.entries<string>(files)) {
    await landing.write(file, content);
    // A local file's etag differs from one disk to the next.
    if (entries[file]) landing.entries.set(file, { ...entries[file], etag: (await store.stat(file))!.etag });
  }
  landing.position = position;
  return landing;
}

// prettier-ignore
test.each([
  ['folders', [['1', 1.1, null], ['2', 1.1, 'x']]],
  ['headerless', [['a2', 'other']]],
  ['wrapped', [[[{ id: 1 }]]]],
])('a running pipeline of %s files keeps its columns, types and rows, in each resync', async (name, values) => {
  const landing = await running(name);
  expect(await landing.run()).toBe(0);
  for (let round = 0; round < 2; round++) {
    expect((await landing.resync()).values).toEqual(values);
    expect(landing.columns.slice(2)).toEqual(STORED[name].position.columns);
  }
});

test('its new files get no columns from folders until it asks for them, and a warning says how', async () => {
  const landing = await running('folders');
  await (await landing.write('country=fr/b.csv', 'id,v,n\n1,2.5,z\n')).run();
  expect([landing.values, landing.doubts]).toEqual([
    [['1', 2.5, 'z']],
    [expect.stringContaining('Set folderColumns to true')],
  ]);
  landing.options = { folderColumns: true };
  await landing.catchUp();
  expect(landing.rows.map(({ _file, country }) => `${_file} ${country}`).sort()).toEqual([
    'country=de/a.csv de',
    'country=de/a.csv de',
    'country=fr/b.csv fr',
  ]);
});

test('a declared type takes effect in it with no new file', async () => {
  const landing = await running('folders');
  landing.options = { columns: { v: 'string' } };
  expect((await landing.catchUp()).values.map((row) => row[1])).toEqual(['1.10', '1.1']);
});

test('the lines that it rejected for their escapes come in, once', async () => {
  const landing = await running('rejected');
  expect([await landing.run(), await landing.run()]).toEqual([1, 0]);
  expect(landing.rows.map(({ v }) => v)).toEqual(['plain', '27" x']);
});
