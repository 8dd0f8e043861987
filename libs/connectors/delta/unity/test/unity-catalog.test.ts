import { deltaSource, type DeltaSourceOptions } from '#libs/connectors/delta/source';
import { formatTableName, parseTableName, UnityCatalog } from '#libs/connectors/delta/unity';
import { parseConfig } from '#libs/core/config';
import { redact } from '#libs/core/errors';
import fc from 'fast-check';
import { startUnityCatalog } from '../../../../../test/support/servers/unity-catalog.js';

const plugins = { sources: [deltaSource], sinks: [] };
const NAME = { catalog: 'main', schema: 'gold', table: 't' };
const configOf = (catalog, source = { table: 'main.gold.t' }, env = {}) =>
  parseConfig(
    JSON.stringify({ catalog, pipelines: { p: { source: { type: 'delta', ...source } } } }),
    '/no/such/tailrace.yaml',
    plugins,
    { env },
  );

let server;
const clientWith = (changes = {}) => UnityCatalog.of(configOf({ ...server.config, ...changes }).catalog());
const kinds = () => server.calls.splice(0).map(({ kind }) => kind);
beforeEach(async () => {
  server = await startUnityCatalog({ pageSize: 2 });
  server.create('main.gold.t', { location: 's3://lake/t', primaryKey: ['id', 'day'] });
});
afterEach(() => server.close());

describe('the config', () => {
  const catalog = { type: 'unity', url: 'https://adb.example', auth: { type: 'token', token: '${TOKEN}' } };

  it('asks for the catalog’s secret only for a source that names a table', () => {
    expect(configOf(catalog, { path: './t' }).pipelines[0].source.options()).not.toHaveProperty('catalog');
    expect(configOf(catalog).pipelines[0].source.options).toThrow(/TOKEN/);
    const [{ source }] = configOf(catalog, undefined, { TOKEN: 'dapi-1234' }).pipelines;
    expect(source.options()).toMatchObject({
      table: 'main.gold.t',
      catalog: { auth: { token: 'dapi-1234' } },
    });
    expect(redact('dapi-1234')).toBe('***');
  });

  it.each([
    [undefined, { table: 'a.b.c' }, /source\.table.*needs a catalog/],
    [catalog, { table: 'b.c' }, /source\.table.*CATALOG\.SCHEMA\.TABLE/],
    [catalog, { table: 'a.b.c', path: '.' }, /path or table, not both/],
    [catalog, {}, /source\.path.*missing/],
    [{ ...catalog, type: 'hive' }, undefined, /catalog\.type.*unity/],
  ])('refuses a mistake with its fix (%#)', (block, source, message) => {
    expect(() => configOf(block, source)).toThrow(message);
  });
});

test('any name is written so that it parses back', () => {
  const part = fc.string({ unit: fc.constantFrom(...'aZ_0.`* -é'), minLength: 1 });
  fc.assert(
    fc.property(part, part, part, (catalog, schema, table) => {
      expect(parseTableName(formatTableName({ catalog, schema, table }))).toEqual({ catalog, schema, table });
    }),
    { seed: 1 },
  );
  expect(['a.b', 'a.b.c.d', 'a..c', 'a.b.`c', 'a.b.``'].map(parseTableName)).toEqual(
    Array(5).fill(undefined),
  );
});

test('a name is found in other letter case, with odd characters, and from any form of the URL', async () => {
  for (const table of ['Mixed', 'a-b?#%é`']) server.create(['main', 'gold', table], { location: '/t' });
  const client = clientWith({ url: `${server.url}/api/2.1/unity-catalog/?o=1` });
  for (const [written, found] of [
    ['MAIN.Gold.T', 'main.gold.t'],
    ['main.gold.Mixed', 'main.gold.Mixed'],
    ['`main`.gold.`a-b?#%é```', 'main.gold.`a-b?#%é```'],
  ])
    expect((await client.table(parseTableName(written), 0)).fullName).toBe(found);
  expect(server.calls[0].userAgent).toMatch(/^Tailrace\/\d/);
  await expect(client.table({ ...NAME, table: 'none' }, 0)).rejects.toThrow(
    /^CATALOG_NOT_FOUND.*main\.gold\.none/,
  );
});

test('a listing goes on past an empty page, and says what cannot be read and why', async () => {
  const location = 's3://lake/other';
  server.createView('main.gold.a');
  server.create('main.gold.b', { location, rowFilter: true });
  server.create('main.gold.c', { location, columnMask: 'email' });
  server.create('main.gold.d', { location, format: 'PARQUET' });
  server.create('main.gold.e', { type: 'MATERIALIZED_VIEW' });
  server.create('main.gold.f', { location: 'gs://lake/f' });
  server.createSchema('main.silver');
  const client = clientWith();
  const tables = await client.listTables('main', 'gold');
  const reasons = [/is a view/, /row filter/, /mask on email/, /PARQUET/, /materialized view/, /gs:\/\/lake/];
  expect(tables.map(({ unreadable, primaryKey }) => unreadable?.reason ?? primaryKey)).toEqual([
    ...reasons.map((reason) => expect.stringMatching(reason)),
    ['id', 'day'],
  ]);
  expect(await client.listSchemas('Main')).toEqual(['gold', 'silver']);
  await expect(client.listTables('main', 'none')).rejects.toThrow(/^CATALOG_NOT_FOUND.*schema main\.none/);
});

test('a listing serves the looks at its names, and asks for a key only when a table has changed', async () => {
  const client = clientWith();
  await client.listTables('main', 'gold');
  expect(kinds()).toEqual(['list', 'table']);
  await client.listTables('main', 'gold');
  await client.table(NAME, 60_000);
  expect(kinds()).toEqual(['list']);
  server.alter('main.gold.t', { primaryKey: ['id'] });
  expect((await client.listTables('main', 'gold'))[0].primaryKey).toEqual(['id']);
  server.drop('main.gold.t');
  expect(await client.listTables('main', 'gold')).toEqual([]);
  await expect(client.table(NAME, 60_000)).rejects.toThrow('CATALOG_NOT_FOUND');
});

describe.each([false, true])('with the older calls only: %s', (olderCallsOnly) => {
  beforeEach(() => void (server.olderCallsOnly = olderCallsOnly));

  it('gives credentials, and masks them', async () => {
    const keys = { accessKeyId: 'id', secretAccessKey: 'vended-secret', sessionToken: 'vended-session' };
    const expiresAt = Date.now() + 60_000;
    server.vend = () => ({ ...keys, expiresAt });
    const client = clientWith();
    const table = await client.table(NAME, 0);
    expect(await client.credentials(table)).toEqual({ value: { type: 'accessKey', ...keys }, expiresAt });
    expect(server.calls.at(-1).method).toBe(olderCallsOnly ? 'POST' : 'GET');
    expect(redact('vended-secret vended-session')).toBe('*** ***');
    server.vend = () => ({});
    await expect(client.credentials(table)).rejects.toThrow(/^CATALOG_TABLE_UNREADABLE.*storage\.auth/);
  });

  it('names both usual causes of a bare 403', async () => {
    server.deny = 'schema';
    const client = clientWith();
    await expect(client.credentials(await client.table(NAME, 0))).rejects.toThrow(
      /^CATALOG_DENIED.*External data access.*GRANT EXTERNAL USE SCHEMA ON SCHEMA main\.gold TO/,
    );
  });
});

test('an outage and a 429 are retried, and an aborted call does not wait them out', async () => {
  const client = clientWith();
  server.fail(503);
  server.fail(429, 1, { 'retry-after': '0' });
  expect((await client.table(NAME, 0)).location).toBe('s3://lake/t');
  server.fail(429, 1, { 'retry-after': '50' });
  await expect(client.table(NAME, 0, AbortSignal.timeout(100))).rejects.toThrow(/timeout/);
  const { length } = server.calls;
  await expect(client.table(NAME, 0, AbortSignal.timeout(100))).rejects.toThrow(/timeout/);
  expect(server.calls).toHaveLength(length);
});

test('a page that is not the catalog’s, and a redirect, are errors that point at the URL', async () => {
  for (const status of [200, 302]) {
    server.fail(status, 1, { location: `${server.url}/login` });
    await expect(clientWith().table(NAME, 0)).rejects.toThrow(/^CATALOG_UNAVAILABLE.*catalog\.url/);
  }
  expect(kinds()).toEqual(['table', 'table']);
});

test('client credentials get one token for all calls, and another when it is revoked', async () => {
  const client = clientWith({ auth: { type: 'oauth', ...server.client } });
  await Promise.all([client.table(NAME, 0), client.listSchemas('main')]);
  expect(server.issued.size).toBe(1);
  server.issued.clear();
  await client.table(NAME, 0);
  expect(server.issued.size).toBe(1);
  const refused = clientWith({ auth: { type: 'token', token: 'synthetic-wrong' } }).table(NAME, 0);
  await expect(refused).rejects.toThrow(/^SIGN_IN_FAILED.*catalog\.auth/);
});

test('a table with a dot in its name is listed and found, until it is dropped', async () => {
  const name = { ...NAME, table: 'v1.2' };
  server.create(Object.values(name), { location: '/dotted' });
  const client = clientWith();
  expect(
    (await client.listTables('main', 'gold')).map((table) => [table.fullName, table.unreadable]),
  ).toEqual([
    ['main.gold.t', undefined],
    ['main.gold.`v1.2`', undefined],
  ]);
  expect((await client.table(name, 0)).location).toBe('file:///dotted');
  server.drop(Object.values(name));
  await expect(client.table(name, 0)).rejects.toThrow('CATALOG_NOT_FOUND');
});

test('a listed table that is not found by its name stays in the listing, with that reason', async () => {
  server.get = () => undefined;
  const [table] = await clientWith().listTables('main', 'gold');
  expect(table.unreadable.reason).toMatch(/^main\.gold\.t is listed, and not found by its name/);
});

test('a table of an entry is never taken for the one with its name in small letters', async () => {
  server.create('main.gold.T', { location: '/capital' });
  const [entry] = configOf(server.config, { table: 'MAIN.gold.*' }).wildcards;
  const { table, catalog, isListed } = entry.pipelineFor('T', 'p.t').source.options() as DeltaSourceOptions;
  const look = () => UnityCatalog.of(catalog).table(parseTableName(table), 0, undefined, isListed);
  expect((await look()).location).toBe('file:///capital');
  server.drop('main.gold.T');
  await expect(look()).rejects.toThrow('CATALOG_NOT_FOUND');
});
