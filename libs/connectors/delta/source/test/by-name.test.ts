import { jest } from '@jest/globals';
import { cpSync, rmSync } from 'node:fs';
import { RECHECK_MS } from '../src/delta-source.js';
import { NAME_MAX_AGE_MS } from '../src/named-source.js';
import { NAME, useNamedTables } from './named-tables.js';

const named = useNamedTables();
const { open, rows, write } = named;

afterEach(() => jest.restoreAllMocks());

function letTimePass(ms) {
  const now = performance.now();
  jest.spyOn(performance, 'now').mockReturnValue(now + ms);
}

/** A source that has read the whole of a new table. */
async function following(keys) {
  const table = await write([1, 2]);
  named.catalog.create(NAME, { location: table.path, primaryKey: ['id'] });
  const source = await open({ table: NAME, ...keys });
  const step = await source.next(undefined);
  expect(await rows(step)).toEqual(['+1@0', '+2@0']);
  expect(await source.next(step.position)).toBeUndefined();
  return { table, source, position: step.position };
}

test('a local table needs no credentials, and its primary key is the default key', async () => {
  const { table, source, position } = await following();
  await table.commit({ delete: [1] });
  expect(await rows(await source.next(position))).toEqual(['-1@1']);
  expect(source.defaultKey).toEqual(['id']);
  expect((await source.check())[0].detail).toMatch(/^main\.gold\.t is a table at file:.*primary key id\.$/);
  expect(new Set(named.catalog.calls.map(({ kind }) => kind))).toEqual(new Set(['table']));
});

test('an idle table costs less than one call a minute', async () => {
  const { source, position } = await following();
  named.catalog.calls.length = 0;
  for (let seconds = 0; seconds < 600; seconds += 10) {
    letTimePass(10_000);
    await source.next(position);
  }
  expect(named.catalog.calls).toHaveLength(8);
});

test('a name that stands for another table is followed, though the old folder is still there', async () => {
  const { source, position } = await following();
  named.catalog.create(NAME, { location: (await write([7])).path });
  letTimePass(NAME_MAX_AGE_MS + 1);
  await expect(source.next(position)).rejects.toThrow(/^HISTORY_LOST: main\.gold\.t was made anew/);
  expect(await rows(await source.snapshot(position))).toEqual(['+7@0']);
});

test('with replaced: stop, it waits for a resync', async () => {
  const { source, position } = await following({ replaced: 'stop' });
  named.catalog.create(NAME, { location: (await write([7])).path });
  await expect(source.snapshot(position)).rejects.toThrow(/^DELTA_TABLE_REPLACED.*resync --pipeline p/);
  expect(await rows(await source.snapshot(position, { acceptReplaced: true }))).toEqual(['+7@0']);
});

test('the name is looked up at once when the folder is gone, and a moved table goes on without a resync', async () => {
  const { table, source, position } = await following();
  await table.commit({ append: [{ id: 3 }] });
  const moved = named.folder();
  cpSync(table.path, moved, { recursive: true });
  rmSync(table.path, { recursive: true });
  named.catalog.create(NAME, { location: moved });
  letTimePass(RECHECK_MS + 1);
  expect(await rows(await source.next(position))).toEqual(['+3@1']);
});

test('no commit to a renamed table gets through, and it is followed again once it has its name back', async () => {
  const { table, source, position } = await following();
  named.catalog.rename(NAME, 'main.gold.old');
  await table.commit({ delete: [1, 2] });
  await expect(source.next(position)).rejects.toMatchObject({ code: 'CATALOG_NOT_FOUND', action: 'retry' });
  await expect(open()).rejects.toThrow(/CATALOG_NOT_FOUND.*keep their rows/);
  named.catalog.rename('main.gold.old', NAME);
  expect(await rows(await (await open()).next(position))).toEqual(['-1@1', '-2@1']);
});

test('a table that gets a row filter is read no further', async () => {
  const { table, source, position } = await following();
  named.catalog.alter(NAME, { rowFilter: true });
  await table.commit({ append: [{ id: 3 }] });
  await expect(source.next(position)).rejects.toThrow(/^CATALOG_TABLE_UNREADABLE.*row filter/);
});

test('a refused commit is tried again when the primary key changes', async () => {
  const { source } = await following();
  const before = await source.head();
  named.catalog.alter(NAME, { primaryKey: ['id', 'day'] });
  letTimePass(NAME_MAX_AGE_MS + 1);
  expect((await source.head()).mark).not.toBe(before.mark);
});
