import { replay } from '#test/delta-table';
import { AZURE_ACCOUNT, startAzurite, uploadFolder } from '#test/servers/object-stores';
import { mkdtempSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Writable } from 'node:stream';
import { startUnityCatalog } from '../../../test/support/servers/unity-catalog.js';
import { preview } from '../src/commands/preview.js';

let table;
beforeAll(async () => {
  table = await replay('history', mkdtempSync(join(tmpdir(), 'tailrace-preview-')), 4);
  for (let version = 0; version <= 4; version++) {
    const day = (version + 1) * 86_400;
    utimesSync(join(table.path, '_delta_log', `${String(version).padStart(20, '0')}.json`), day, day);
  }
});
afterAll(() => rmSync(table.path, { recursive: true }));

async function printed(flags, location = table.path, env = {}, tell = undefined) {
  let text = '';
  const out = new Writable({ write: (chunk, _, done) => done(void (text += chunk)) });
  await preview(location, flags, out, env, tell);
  return text
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
}

const byId = (rows) => rows.sort((a, b) => a.id - b.id);

test('prints the rows of the latest version, of an earlier one, and of a time', async () => {
  const versions = await table.versions();
  expect(byId(await printed({}))).toEqual(versions[4].rows);
  expect(byId(await printed({ version: '0' }))).toEqual(versions[0].rows);
  expect(byId(await printed({ timestamp: '1970-01-03T12:00:00Z' }))).toEqual(versions[1].rows);
});

test('takes a name, in the catalog of the config or of Databricks’ variables', async () => {
  const catalog = await startUnityCatalog();
  const [name, config] = ['main.gold.t', join(table.path, '.config.yaml')];
  const source = { type: 'delta', table: name };
  writeFileSync(config, JSON.stringify({ catalog: catalog.config, pipelines: { p: { source } } }));
  try {
    catalog.create(name, {
      location: join(table.path, '.managed'),
      catalogManaged: true,
      writtenAt: table.path,
    });
    await catalog.ratify(name);
    const versions = await table.versions();
    expect(byId(await printed({ config }, name))).toEqual(versions[4].rows);
    const env = { DATABRICKS_HOST: catalog.url, DATABRICKS_TOKEN: catalog.token };
    expect(byId(await printed({ version: '2' }, name, env))).toEqual(versions[2].rows);
    await expect(printed({}, name)).rejects.toThrow(/^USAGE_PREVIEW.*DATABRICKS_HOST/);
  } finally {
    await catalog.close();
    rmSync(join(table.path, '.managed'), { recursive: true });
  }
});

test('prints the rows of files where there is no table, and tells each doubt and reject', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'tailrace-preview-'));
  try {
    await expect(printed({}, folder)).rejects.toThrow('DELTA_TABLE_NOT_FOUND');
    writeFileSync(join(folder, 'a.csv'), 'ann,de\nbob,fr\ncy,it\nshort\n');
    for (const location of [folder, join(folder, 'a.csv'), join(folder, '*.csv')]) {
      const told = [];
      expect(await printed({ limit: '1' }, location, {}, (line) => told.push(line))).toEqual([
        { _file: 'a.csv', _row: '1', ann: 'bob', de: 'fr' },
      ]);
      expect(told).toEqual([
        expect.stringMatching(/^Warning: .* Set headerLine/),
        expect.stringMatching(/^Rejected: .*line 4/),
      ]);
    }
  } finally {
    rmSync(folder, { recursive: true });
  }
});

test('stops at the limit', async () => {
  expect(await printed({ limit: '3' })).toHaveLength(3);
  expect(await printed({ limit: '0' })).toEqual([]);
});

test("prints changes as Spark's feed does, in the order of their commits", async () => {
  const changes = await printed({ changes: '1..' });
  const versions = changes.map((change) => Number(change._commit_version));
  expect([...new Set(versions)]).toEqual([1, 2, 3, 4]);
  expect(versions).toEqual(versions.toSorted());
  const stamp = { _commit_version: '2', _commit_timestamp: '1970-01-04T00:00:00.000000Z' };
  const updates = (await table.changes(2)).flatMap(({ before, after }) => [
    { ...before, _change_type: 'update_preimage', ...stamp },
    { ...after, _change_type: 'update_postimage', ...stamp },
  ]);
  expect(byId(await printed({ changes: '2..2' }))).toEqual(byId(updates));
  await expect(printed({ changes: '5..9' })).rejects.toThrow('DELTA_VERSION_UNKNOWN');
});

test('writes nothing while the reader is busy, and ends quietly when it has gone', async () => {
  const waiting = [];
  const out = new Writable({
    write(chunk, _, done) {
      const failure = waiting.length > 0 ? Object.assign(new Error('gone'), { code: 'EPIPE' }) : null;
      setTimeout(() => {
        waiting.push(out.writableLength - chunk.length);
        done(failure);
      }, 50);
    },
  });
  await preview(table.path, { changes: '0..4' }, out);
  expect(waiting).toEqual([0, 0]);
});

test.each([
  { version: '-1' },
  { version: '1', changes: '1..2' },
  { changes: '3..1' },
  { changes: '3' },
  { limit: 'many' },
  { timestamp: 'yesterday' },
  { timeZone: 'Mars/Base' },
])('refuses %j as bad usage', async (flags) => {
  await expect(printed(flags)).rejects.toThrow('USAGE_PREVIEW');
});

test("takes Azure's credentials from the environment", async () => {
  const server = await startAzurite();
  try {
    await uploadFolder(table.path, await server.open('table'));
    const { endpoint, auth } = server.storage;
    const AZURE_STORAGE_CONNECTION_STRING = `DefaultEndpointsProtocol=http;AccountName=${AZURE_ACCOUNT};AccountKey=${auth.key};BlobEndpoint=${endpoint}`;
    expect(byId(await printed({}, 'az://lake/table', { AZURE_STORAGE_CONNECTION_STRING }))).toEqual(
      await table.rows(),
    );
  } finally {
    await server.stop();
  }
});
