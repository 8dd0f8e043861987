import { loadConfig } from '#libs/core/config';
import { plugins } from '#services/cli';
import { DeltaTable } from '#test/delta-table';
import { temporaryFolder } from '#test/project';
import { startUnityCatalog } from '../../../test/support/servers/unity-catalog.js';
import { env, uniqueName } from '#test/stack';
import { CosmosClient } from '@azure/cosmos';
import { jest } from '@jest/globals';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { ConfigFile } from '../src/init/config-file.js';
import { init } from '../src/init/init.js';

const lake = temporaryFolder();
const ENV = { DATABASE_URL: 'postgres://db/app', SHOP_URL: 'postgres://db/shop', COSMOS_KEY: 'a2V5' };
const load = (file, more = {}) => loadConfig(file, plugins, { env: { ...ENV, ...more } });

function configWith(text?) {
  const output = join(temporaryFolder(), 'tailrace.yaml');
  if (text !== undefined) fs.writeFileSync(output, text);
  return output;
}

beforeAll(async () => {
  jest.spyOn(process.stdout, 'write').mockReturnValue(true);
  const make = async (path, schema, rows) =>
    (await DeltaTable.create(join(lake, path), { schema, rows })).close();
  await make('gold/customers', { id: 'int' }, [{ id: 1 }, { id: 2 }]);
  await make(
    'gold/orders',
    { id: 'int', order_no: 'int' },
    [1, 2].map((order_no) => ({ id: 1, order_no })),
  );
  await make('gold/clicks', { id: 'int' }, [{ id: 1 }, { id: 1 }]);
  fs.cpSync(join(lake, 'gold/customers'), join(lake, 'gold/odd: name'), { recursive: true });
  fs.cpSync(join(lake, 'gold/customers'), join(lake, 'silver/customers'), { recursive: true });
});
afterAll(() => jest.restoreAllMocks());

describe('adding to a config', () => {
  const OLD = 'a: { source: { type: delta, path: a } }';
  const NEW = ['b:', '  source:', '    type: delta', '    path: b'];

  test.each([
    [
      'a last line with no break',
      `pipelines:\n  ${OLD}`,
      '\n  b:\n    source:\n      type: delta\n      path: b\n',
      '',
    ],
    [
      'CRLF, four spaces, and the comment of the next block',
      `pipelines:\r\n    ${OLD}\r\n# a note\r\n        # its own\r\n`,
      '    b:\r\n        source:\r\n            type: delta\r\n            path: b\r\n',
      '\r\n# Topics\r\ntopics: { partitions: 1 }\r\n',
    ],
    [
      'an end marker',
      `---\npipelines:\n  ${OLD}\n`,
      '  b:\n    source:\n      type: delta\n      path: b\n',
      '...\n',
    ],
    [
      'no pipeline yet',
      'pipelines: # none\n',
      '  b:\n    source:\n      type: delta\n      path: b\n',
      'limits:\n',
    ],
    ['only comments', '# to do\n', 'pipelines:\n  b:\n    source:\n      type: delta\n      path: b\n', ''],
    [
      'flow style',
      `{ "pipelines": { ${OLD}`,
      ', "b":{"source":{"type":"delta","path":"b"}}',
      ' } } # JSON\n',
    ],
  ])('only inserts text, with %s', (_, before, inserted, after) => {
    const file = ConfigFile.read(configWith(before + after));
    file.add('pipelines', NEW);
    file.save();
    expect(fs.readFileSync(file.path, 'utf8')).toBe(before + inserted + after);
  });

  test('keeps the encoding, the permissions and a link', () => {
    const real = configWith(Buffer.from(`\ufeff# é\r\npipelines:\r\n  ${OLD}\r\n`, 'utf16le'));
    const [link, before] = [configWith(), fs.readFileSync(real)];
    fs.chmodSync(real, 0o640);
    fs.symlinkSync(real, link);
    const file = ConfigFile.read(link);
    file.add('pipelines', NEW);
    file.save();
    expect(fs.readFileSync(real).subarray(0, before.length)).toEqual(before);
    expect(load(real).pipelines.map(({ name }) => name)).toEqual(['a', 'b']);
    expect([fs.statSync(real).mode & 0o777, fs.lstatSync(link).isSymbolicLink()]).toEqual([0o640, true]);
  });

  const SHOP = `x-shop: &shop { type: postgres, url: '\${SHOP_URL}', throttle: { rowsPerSecond: 9 } }
kafka: { brokers: '\${BROKERS_THAT_INIT_LACKS}' }
schemaRegistry: { url: 'http://registry' }
pipelines:
  customers:
    source: { type: delta, path: ${lake}/gold/customers }
    sinks:
      app: { <<: *shop, table: shop.customers }
`;

  test("uses the config's database, and takes neither the name nor the table of another pipeline", async () => {
    const output = configWith(SHOP);
    await init(join(lake, 'silver/customers'), undefined, { output });
    expect(fs.readFileSync(output, 'utf8').startsWith(SHOP)).toBe(true);
    const [, added] = load(output, { BROKERS_THAT_INIT_LACKS: 'k:1' }).pipelines;
    expect(added).toMatchObject({
      name: 'customers_2',
      key: ['id'],
      sinks: [{ name: 'app', throttle: { rowsPerSecond: 9 } }],
    });
    expect(added.sinks[0].options()).toMatchObject({
      url: { database: 'shop' },
      table: { schema: 'shop', name: 'customers_2' },
    });
  });

  test.each([
    ['the same source', SHOP, 'gold/customers', /USAGE_FILE_EXISTS.*this source, in customers/],
    ['a table with no key', SHOP, 'gold/clicks', /USAGE_NO_KEY/],
    [
      'a file that is no config',
      'name: x\n',
      'gold/orders',
      /USAGE_FILE_EXISTS.*--force.*:1: name: unknown key/s,
    ],
    ['tables further down', SHOP, '', /USAGE_SOURCE.*further down/],
    ['a path with nothing', SHOP, 'nothing', /DELTA_TABLE_NOT_FOUND/],
  ])('leaves the folder as it was for %s', async (_, text, source, error) => {
    const output = configWith(text);
    await expect(init(join(lake, source), 'postgres://u:secret@db/x', { output })).rejects.toThrow(error);
    expect([fs.readFileSync(output, 'utf8'), fs.readdirSync(join(output, '..'))]).toEqual([
      text,
      ['tailrace.yaml'],
    ]);
  });
});

describe('sources', () => {
  test('a folder of tables is one entry, with a key for each table and without those that have none', async () => {
    const output = configWith();
    await init(join(lake, 'gold'), 'postgres', { output });
    const [entry] = load(output).wildcards;
    const tables = ['customers', 'orders', 'odd: name', 'clicks'].filter(entry.admits);
    expect(tables.map((table) => entry.pipelineFor(table, 'p').key.join())).toEqual(['id', 'order_no', 'id']);
    expect(entry.pipelineFor('orders', 'p').sinks[0].options().table).toEqual({
      schema: 'public',
      name: 'orders',
    });
  });

  test('files are keyed by a column only if its name says that it is a key', async () => {
    const folder = temporaryFolder();
    fs.writeFileSync(join(folder, 'people.csv'), 'name,person_id\nAda,1\nBo,2\n');
    fs.mkdirSync(join(folder, 'plays'));
    fs.writeFileSync(join(folder, 'plays/1.jsonl'), '{"song":"a"}\n{"song":"b"}\n');
    const output = configWith();
    for (const source of ['people.csv', 'plays']) await init(join(folder, source), undefined, { output });
    expect(load(output).pipelines.map(({ name, key, source }) => [name, key, source.type])).toEqual([
      ['people', ['person_id'], 'files'],
      ['plays', undefined, 'files'],
    ]);
  });

  test('a container keeps its own key, and a Synapse sink loads every ten minutes', async () => {
    const client = new CosmosClient({ endpoint: env.COSMOS_ENDPOINT, key: env.COSMOS_KEY });
    const { database } = await client.databases.create({ id: uniqueName('db') });
    await database.containers.create({ id: 'carts', partitionKey: '/user' }).finally(() => client.dispose());
    const output = configWith();
    await init(
      new URL(`${database.id}/carts`, env.COSMOS_ENDPOINT).href,
      'synapse://w.sql.azuresynapse.net/pool',
      { output },
    );
    const [{ key, source, sinks }] = load(output, {
      ...{ SYNAPSE_USER: 'loader', SYNAPSE_PASSWORD: 'a-test-password' },
      ...{ SYNAPSE_STAGING_PATH: 'az://box/tmp', SYNAPSE_STAGING_KEY: 'a2V5' },
    }).pipelines;
    expect([key, source.options()]).toMatchObject([undefined, { database: database.id, container: 'carts' }]);
    expect(sinks[0].options()).toMatchObject({ database: 'pool', table: { name: 'carts' }, linger: 600_000 });
  });

  test("a catalog's tables keep their primary keys, and its token stays out of the config", async () => {
    const catalog = await startUnityCatalog();
    try {
      catalog.create('main.gold.customers', { location: join(lake, 'gold/customers'), primaryKey: ['id'] });
      catalog.create('main.gold.items', { location: join(lake, 'gold/odd: name'), primaryKey: ['id'] });
      catalog.create('main.gold.orders', { location: join(lake, 'gold/orders') });
      catalog.createView('main.gold.totals');
      const output = configWith();
      await expect(init('main.gold.customers', undefined, { output })).rejects.toThrow(
        /USAGE_SOURCE.*DATABRICKS_HOST/,
      );
      fs.writeFileSync(
        join(output, '../.env'),
        `DATABRICKS_HOST=${catalog.url}\nDATABRICKS_TOKEN=dapi-test\n`,
      );
      for (const name of ['main.gold.customers', 'main.gold.*']) await init(name, undefined, { output });
      const { pipelines, wildcards } = load(output);
      expect(pipelines).toMatchObject([{ name: 'customers' }]);
      const tables = ['customers', 'items', 'orders', 'totals'].filter(wildcards[0].admits);
      expect(tables.map((table) => [table, wildcards[0].pipelineFor(table, 'p').key])).toEqual([
        ['items', undefined],
        ['orders', ['order_no']],
      ]);
      expect(fs.readFileSync(output, 'utf8')).not.toContain('dapi-test');
    } finally {
      await catalog.close();
    }
  });
});
