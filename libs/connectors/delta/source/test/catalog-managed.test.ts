import { logPath } from '#libs/connectors/delta/log';
import { copyFileSync, cpSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { protocol } from '../../scan/test/tables.js';
import { NAME, useNamedTables } from './named-tables.js';

const named = useNamedTables();
const { open, rows } = named;
const STAGED = '_delta_log/_staged_commits';

/** Version 0 has the id 0. Each later one adds its number, and is staged. */
async function managed(latest, { changeFeed, ...settings } = {}) {
  const table = await named.write([0], { changeFeed });
  for (let id = 1; id <= latest; id++) await table.commit({ append: [{ id }] });
  const location = named.folder();
  const { log } = named.catalog.create(NAME, {
    location,
    catalogManaged: true,
    writtenAt: table.path,
    ...settings,
  });
  await log.ratify();
  return { table, log, at: (path) => join(location, path), location };
}

describe.each([false, true])('with the older calls only: %s', (olderCallsOnly) => {
  beforeEach(() => void (named.catalog.olderCallsOnly = olderCallsOnly));

  it('reads staged commits as a snapshot, as changes and as history, and goes on once they are published', async () => {
    const { table, log } = await managed(4, { changeFeed: olderCallsOnly });
    const source = await open();
    const snapshot = await source.next(undefined);
    expect(await rows(snapshot)).toEqual(['+0@4', '+1@4', '+2@4', '+3@4', '+4@4']);
    const history = [];
    for await (const earlier of snapshot.history()) history.push(...(await rows(earlier)));
    expect(history).toEqual(expect.arrayContaining(['+1@1', '+2@2', '+3@3', '+4@4']));

    await table.commit({ delete: [1] });
    await table.checkpoint();
    await log.ratify();
    const changes = await source.next(snapshot.position);
    expect(await rows(changes)).toEqual(['-1@5']);
    await log.publish();
    expect(await rows(await (await open()).replay(changes.plan))).toEqual(['-1@5']);
    await table.commit({ append: [{ id: 6 }] });
    await log.ratify();
    expect(await rows(await source.next(changes.position))).toEqual(['+6@6']);
    expect((await (await open()).snapshot(undefined)).sourceRows).toBe(5);
  });

  it('follows the name to another catalog-managed table', async () => {
    await managed(2);
    const source = await open();
    const { position } = await source.next(undefined);
    await managed(1);
    await expect(source.next(position)).rejects.toThrow('HISTORY_LOST');
    expect(await rows(await source.snapshot(position))).toEqual(['+0@1', '+1@1']);
  });
});

test('nothing past the catalog’s newest version is read, and a staged commit counts over a published one', async () => {
  const { at } = await managed(1);
  for (const path of [
    logPath(1, 'json'),
    logPath(2, 'json'),
    logPath(2, 'checkpoint.parquet'),
    logPath(2, 'crc'),
  ])
    writeFileSync(at(path), 'never ratified');
  writeFileSync(at('_delta_log/_last_checkpoint'), '{"version":2}');
  const source = await open();
  const step = await source.next(undefined);
  expect(await rows(step)).toEqual(['+0@1', '+1@1']);
  expect(await source.next(step.position)).toBeUndefined();
  expect((await source.head()).version).toBe(1);
});

test('a staged file that vanished after the catalog named it is read where it was published', async () => {
  const { log, at } = await managed(2);
  const staged = [...log.staged];
  await log.publish();
  log.staged = staged;
  expect(await rows(await (await open()).next(undefined))).toEqual(['+0@2', '+1@2', '+2@2']);
  rmSync(at(logPath(2, 'json')));
  await expect((await open()).next(undefined)).rejects.toThrow(/^DELTA_LOG_GAP.*neither there nor published/);
});

test('a log that ends before the catalog’s newest version does not pass for caught up', async () => {
  const { log } = await managed(1);
  const source = await open();
  const { position } = await source.next(undefined);
  log.latest = 2;
  await expect(source.next(position)).rejects.toThrow(/^DELTA_LOG_GAP.*at version 2/);
  await expect(source.snapshot(position)).rejects.toThrow(/^DELTA_LOG_GAP.*at version 2/);
});

test('a checksum is compared with a staged commit', async () => {
  const { at } = await managed(1);
  writeFileSync(at(logPath(1, 'crc')), JSON.stringify({ numFiles: 9, tableSizeBytes: 9 }));
  await expect((await open()).next(undefined)).rejects.toThrow(/^DELTA_COMMIT_CORRUPT.*_staged_commits/);
});

test('a start time finds a staged commit by its in-commit timestamp', async () => {
  const { log } = await managed(3);
  const source = await open({ table: NAME, startFrom: new Date(log.staged[1].time).toISOString() });
  expect(await rows(await source.next(undefined))).toEqual(['+2@2', '+3@3']);
});

test('the log says that a table is catalog-managed where the catalog’s properties do not', async () => {
  await managed(1, { properties: {} });
  expect(await rows(await (await open()).next(undefined))).toEqual(['+0@1', '+1@1']);
});

test('a table is followed when it becomes catalog-managed, and resynced when it stops being so', async () => {
  const table = await named.write([0]);
  named.catalog.create(NAME, { location: table.path });
  const source = await open();
  const first = await source.next(undefined);
  await table.commit({ append: [{ id: 1 }], actions: [protocol('catalogManaged')] });
  named.catalog.alter(NAME, { log: { latest: 1, staged: [] } });
  const upgrade = await source.next(first.position);
  expect(await rows(upgrade)).toEqual(['+1@1']);
  await table.commit({ append: [{ id: 2 }], actions: [protocol()] });
  named.catalog.alter(NAME, { log: undefined });
  await expect(source.next(upgrade.position)).rejects.toThrow(/^HISTORY_LOST.*stopped being catalog-managed/);
  const snapshot = await source.snapshot(upgrade.position);
  expect(await rows(snapshot)).toEqual(['+0@2', '+1@2', '+2@2']);
  expect(await source.next(snapshot.position)).toBeUndefined();
});

test('it is refused by its path, and by a name in a catalog that does not manage it', async () => {
  const { location } = await managed(1);
  await expect((await open({ path: location })).next(undefined)).rejects.toThrow(
    /^DELTA_FEATURE_UNSUPPORTED.*catalog-managed.*"table: CATALOG\.SCHEMA\.TABLE"/,
  );
  named.catalog.create(NAME, { location, type: 'EXTERNAL' });
  await expect((await open()).next(undefined)).rejects.toThrow(
    /^CATALOG_TABLE_UNREADABLE.*does not give its commits/,
  );
});

const corpus = process.env.TAILRACE_DELTA_CORPUS;
(corpus ? test : test.skip)(
  'reads the staged commits of a public table (needs TAILRACE_DELTA_CORPUS)',
  async () => {
    const location = named.folder();
    cpSync(join(corpus, 'delta/basic_catalog_managed'), location, { recursive: true });
    const staged = readdirSync(join(location, STAGED))
      .sort()
      .map((fileName) => ({ version: parseInt(fileName, 10), fileName }));
    const { log } = named.catalog.create(NAME, { location, catalogManaged: true });
    Object.assign(log, { latest: 2, staged: staged.slice(0, 1) });
    const source = await open();
    const snapshot = await source.next(undefined);
    expect(await rows(snapshot, 'letter')).toEqual(['+a@2', '+b@2', '+c@2']);
    copyFileSync(join(location, STAGED, staged[0].fileName), join(location, logPath(2, 'json')));
    Object.assign(log, { latest: 3, staged: staged.slice(1) });
    expect(await rows(await source.next(snapshot.position), 'letter')).toEqual(['-a@3', '-b@3', '-c@3']);
  },
);
