import { cosmosSink } from '#libs/connectors/cosmos/sink';
import { Change, SchemaCodecs } from '#libs/contracts/sink';
import { silentLogger } from '#libs/core/errors';
import { contentsOf, DATABASE, startCosmosAccount, type CosmosAccount } from '#test/cosmos';
import { DeltaTable } from '#test/delta-table';
import { createProject, eventually, temporaryFolder } from '#test/project';
import { createDatabase } from '#test/stack';
import { withAdmin } from '#test/topics';
import { join } from 'node:path';
import type { Container } from '@azure/cosmos';
import { afterAll, afterEach, beforeAll, describe, expect, it } from '@jest/globals';

let account: CosmosAccount;
beforeAll(async () => void (account = await startCosmosAccount()));
afterEach(() => account.standIn.heal());
afterAll(() => account.stop());

const cosmos = (container: Container, keys = {}) => ({
  type: 'cosmos',
  ...account.keysOf(container.id),
  ...keys,
});
const range = (from: number, to: number) => Array.from({ length: to - from }, (_, i) => from + i);
const byId = (rows) => rows.toSorted((a, b) => (`${a.id} ${a.tenant}` < `${b.id} ${b.tenant}` ? -1 : 1));
const writesTo = (container: Container) =>
  account.standIn.requests.filter((it) => it.container === container.id && it.writes && it.status < 300)
    .length;

async function preview(project, path: string) {
  const { status, stdout, stderr } = await project.cli(['preview', path]);
  if (status !== 0) throw new Error(stderr);
  return stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
}

/** The document that a row of a Cosmos source stands for, as a reader of the target would rebuild it. */
function documentOf({ _extra, address, ...columns }) {
  const parsed = (value) => (typeof value === 'string' ? JSON.parse(value) : value);
  const present = Object.entries({ ...columns, address: parsed(address) }).filter(
    ([, value]) => value !== null,
  );
  return { ...Object.fromEntries(present), ...parsed(_extra) };
}

describe('through a split, a storm of 429s and kill -9', () => {
  it('Delta converges into Cosmos DB, and Cosmos DB into Delta, Postgres and Cosmos DB', async () => {
    const folder = temporaryFolder();
    const product = (n: number, round: number) => ({ sku: `a/${n}`, name: `Product ${n}`, round });
    const table = await DeltaTable.create(join(folder, 'products'), {
      schema: { sku: 'string', name: 'string', round: 'int' },
      rows: range(0, 100).map((n) => product(n, 0)),
    });
    const [products, orders, copy, database] = await Promise.all([
      account.createContainer(),
      account.createContainer(['/tenant']),
      account.createContainer(['/tenant']),
      createDatabase(),
    ]);
    // Each id stands under two partition keys, and `size` is a number in one document and a string in the next.
    const order = (n: number, round: number) => ({
      id: `order ${n >> 1}~2F`,
      tenant: `tenant-${n % 2}`,
      size: (n + round) % 2 ? `size ${n}` : n / 4,
      address: { city: `City ${n}`, lines: [n, null, { round }] },
      ...[{ note: null }, { note: 'Note' }, {}][n % 3],
      ...(round > 0 && { [`round${round}`]: true }),
    });
    const change = async (round: number) => {
      const [changed, gone] = [range(round * 20, round * 20 + 100), range(round * 20 - 20, round * 20 - 10)];
      await Promise.all(changed.map((n) => orders.items.upsert(order(n, round))));
      if (round === 0) return;
      await Promise.all(gone.map((n) => orders.item(order(n, 0).id, order(n, 0).tenant).delete()));
      await table.commit({
        upsert: changed.map((n) => product(n, round)),
        delete: gone.map((n) => `a/${n}`),
      });
    };
    const project = createProject(
      {
        pipelines: {
          products: {
            source: { type: 'delta', path: 'products' },
            key: ['sku'],
            sinks: { web: cosmos(products) },
          },
          orders: {
            source: cosmos(orders, { mode: 'allVersionsAndDeletes' }),
            sinks: {
              lake: { type: 'delta', path: 'orders', linger: '100ms' },
              app: { type: 'postgres', url: database.url, table: 'orders' },
              copy: cosmos(copy),
            },
          },
        },
      },
      folder,
    );
    const splitAll = () => [products, orders, copy].forEach(({ id }) => account.standIn.split(DATABASE, id));
    const startServices = () => ['source', 'compactor', 'sink'].map((service) => project.spawn([service]));

    await change(0);
    const services = startServices();
    await eventually(
      async () => (await contentsOf(products)).length >= 100 && (await contentsOf(copy)).length >= 100,
      120_000,
    );
    account.standIn.storm(0.4, 5);
    splitAll();
    // Both sinks die in the middle of a batch, with a write that has landed and is not answered.
    const held = [products, copy].map(({ id }) =>
      account.standIn.inject({
        match: ({ container, writes }) => container === id && writes,
        when: 'after',
        hold: 3_600_000,
      }),
    );
    await change(1);
    await Promise.all(held.map(({ reached }) => reached));
    const changing = change(2);
    await Promise.all(services.map((service) => service.kill('SIGKILL')));
    await changing;
    splitAll();
    await change(3);
    expect((await project.runOnce()).errors).toEqual([]);
    account.standIn.heal();

    expect(account.standIn.requests.map(({ status }) => status)).toEqual(expect.arrayContaining([410, 429]));
    const expected = byId(await contentsOf(orders));
    expect(expected).toHaveLength(130);
    expect(byId(await contentsOf(copy))).toEqual(expected);
    expect(byId((await database.query('select * from orders')).map(documentOf))).toEqual(expected);
    expect(byId((await preview(project, 'orders')).map(documentOf))).toEqual(expected);
    const documents = (await table.rows()).map((row) => ({ id: row.sku.replace('/', '~2F'), ...row }));
    expect(byId(await contentsOf(products))).toEqual(byId(documents));
    expect(await project.cli(['verify'])).toMatchObject({ status: 0 });
  }, 300_000);
});

describe('two-way loops', () => {
  it('go quiet after one edit, through Delta and between two containers', async () => {
    const [profiles, east, west] = await Promise.all(range(0, 3).map(() => account.createContainer()));
    const source = (container: Container) => cosmos(container, { skipOwnWrites: true });
    const profile = { id: 'a', name: 'Customer 1', address: { city: 'City 1' }, note: null };
    await Promise.all([profiles, east].map((container) => container.items.create(profile)));
    const out = {
      source: source(profiles),
      sinks: { lake: { type: 'delta', path: 'lake', linger: '100ms' } },
    };
    const project = createProject({ topics: { partitions: 1 }, pipelines: { out } });
    expect((await project.runOnce()).errors).toEqual([]);
    project.configure({
      topics: { partitions: 1 },
      pipelines: {
        out,
        back: {
          source: { type: 'delta', path: 'lake' },
          key: ['id'],
          derive: { greeting: "'Hello, ' || name" },
          sinks: { web: cosmos(profiles) },
        },
        eastward: { source: source(west), sinks: { east: cosmos(east) } },
        westward: { source: source(east), sinks: { west: cosmos(west) } },
      },
    });
    const running = await project.start();
    /** Each drain carries a change one hop further, so an echo would show as one more write. */
    const writesAfterDrains = async () => {
      for (let hop = 0; hop < 4; hop++) expect((await running.drain()).errors).toEqual([]);
      return [profiles, east, west].map(writesTo);
    };
    await writesAfterDrains();

    account.standIn.requests.length = 0;
    for (const container of [profiles, west]) {
      const { resource } = await container.item('a', 'a').read();
      await container.item('a', 'a').replace({ ...resource, name: 'Customer 2' });
    }
    const writes = await writesAfterDrains();
    await running.stop();

    // Each edit, and one write at the far end of its way.
    expect(writes).toEqual([2, 1, 1]);
    expect(await contentsOf(east)).toEqual([{ ...profile, name: 'Customer 2' }]);
    expect(await contentsOf(profiles)).toEqual([
      { ...profile, name: 'Customer 2', greeting: 'Hello, Customer 2' },
    ]);
  }, 300_000);
});

describe('a repair', () => {
  it('repairs a copy of a container, and prunes both a stray document and a hidden delete', async () => {
    const [orders, copy] = await Promise.all([account.createContainer(), account.createContainer()]);
    await Promise.all(range(0, 12).map((n) => orders.items.create({ id: `o${n}`, n, lines: [{ n }] })));
    const project = createProject({
      topics: { partitions: 1 },
      pipelines: { orders: { source: cosmos(orders), sinks: { copy: cosmos(copy) } } },
    });
    const running = await project.start();
    expect((await running.drain()).errors).toEqual([]);
    await orders.item('o0', 'o0').delete();
    await copy.item('o1', 'o1').delete();
    await copy.item('o2', 'o2').patch([{ op: 'set', path: '/n', value: -1 }]);
    await copy.items.create({ id: 'stray', n: 0 });

    expect(await project.cli(['verify', '--repair', '--prune'])).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(/1 missing, 1 different, 2 extra[^]*: equal/),
    });
    // A feed range's own versions may be lower than those of the repair.
    await Promise.all(['o0', 'o1', 'o2', 'stray'].map((id) => orders.items.upsert({ id, n: 100 })));
    expect((await running.drain()).errors).toEqual([]);
    await running.stop();
    expect(await contentsOf(copy)).toEqual(await contentsOf(orders));
  }, 300_000);
});

describe('a resync', () => {
  it('finds the hard deletes that latest-version mode hides, and lets a key come back after its tombstone', async () => {
    const [orders, copy] = await Promise.all([
      account.createContainer(),
      account.createContainer(['/id'], { defaultTtl: -1 }),
    ]);
    await Promise.all(range(0, 20).map((n) => orders.items.create({ id: `o${n}`, n })));
    const sinks = { copy: cosmos(copy, { deletes: 'tombstone' }) };
    const project = createProject({
      topics: { partitions: 1 },
      pipelines: { orders: { source: cosmos(orders), sinks } },
    });
    const running = await project.start();
    const expectEqualAfterDrain = async () => {
      expect((await running.drain()).errors).toEqual([]);
      expect((await contentsOf(copy)).filter(({ _deleted }) => !_deleted)).toEqual(await contentsOf(orders));
    };
    await expectEqualAfterDrain();

    await Promise.all(range(0, 4).map((n) => orders.item(`o${n}`, `o${n}`).delete()));
    account.standIn.requests.length = 0;
    await project.kafka.control.request('orders', { type: 'resync', reason: 'asked', byOperator: true });
    await eventually(expectEqualAfterDrain);
    expect(account.standIn.requests.filter(({ kind }) => kind === 'replace')).toHaveLength(4);

    await Promise.all(range(0, 4).map((n) => orders.items.create({ id: `o${n}`, n: -n - 1 })));
    await expectEqualAfterDrain();
    await running.stop();
  });
});

describe('a sink and its container', () => {
  const rows = range(0, 5).map((n) => ({ sku: `s${n}` }));
  const skusIn = async (container: Container) => (await contentsOf(container)).map(({ sku }) => sku);
  async function projectFor(container: Container) {
    const folder = temporaryFolder();
    const table = await DeltaTable.create(join(folder, 'products'), { schema: { sku: 'string' }, rows });
    const source = { type: 'delta', path: './products' };
    const settings = (target: Container) => ({
      topics: { partitions: 1 },
      pipelines: { products: { source, key: ['sku'], sinks: { app: cosmos(target) } } },
    });
    const project = createProject(settings(container), folder);
    return { project, table, name: (target: Container) => project.configure(settings(target)) };
  }

  // Where documents expire, missing ones prove nothing. Only the container's identity tells.
  it('fills one that is made again while it runs, and another that the config names, once', async () => {
    const expiring = { defaultTtl: 3600 };
    const [first, second] = await Promise.all(
      range(0, 2).map(() => account.createContainer(['/id'], expiring)),
    );
    const { project, name } = await projectFor(first);
    const skus = rows.map(({ sku }) => sku);
    const running = await project.start();
    await running.drain();
    await first.delete();
    await account.createContainer(['/id'], { ...expiring, id: first.id });
    await running.drain();
    await eventually(async () => expect(await skusIn(first)).toEqual(skus));
    await running.stop();

    name(second);
    expect((await project.runOnce()).errors).toEqual([]);
    expect(await skusIn(second)).toEqual(skus);
    const writes = writesTo(second);
    await project.runOnce();
    expect(writesTo(second)).toBe(writes);
  });

  it("deletes its own rows that the topic has dropped when its offsets are lost, and not the application's", async () => {
    const container = await account.createContainer();
    const { project } = await projectFor(container);
    await project.runOnce();
    // As after a delete that was compacted away: the sink wrote the row, and the topic has no record of its key.
    const context = {
      pipeline: 'products',
      folder: '.',
      log: silentLogger,
      signal: new AbortController().signal,
    };
    const sink = await cosmosSink.open(cosmosSink.options.parse(account.keysOf(container.id)), context);
    const schema = { columns: [{ name: 'sku', type: { kind: 'string' } }], key: [0] };
    const stamp = { order: { epoch: 2 ** 31, version: 9 }, time: 0 };
    await sink.prepare(schema);
    await sink.apply({ changes: [Change.of(new SchemaCodecs(schema), stamp, ['gone'], ['gone'])] });
    await sink.close();
    await container.items.create({ id: 'theirs', sku: 'theirs' });
    const group = project.kafka.names.sinkGroup('products', 'app');
    await eventually(() => withAdmin((admin) => admin.deleteGroups([group])));

    await project.runOnce();
    expect(await skusIn(container)).toEqual([...rows.map(({ sku }) => sku), 'theirs']);
  });
});

it('gives every document the new name of a renamed column, once', async () => {
  const folder = temporaryFolder();
  const rows = range(0, 5).map((n) => ({ sku: `s${n}`, name: `Product ${n}` }));
  await DeltaTable.create(join(folder, 'products'), { schema: { sku: 'string', name: 'string' }, rows });
  const container = await account.createContainer();
  const settings = (rename?) => ({
    pipelines: {
      products: {
        source: { type: 'delta', path: './products' },
        key: ['sku'],
        rename,
        sinks: { app: cosmos(container) },
      },
    },
  });
  const project = createProject(settings(), folder);
  await project.runOnce();
  project.configure(settings({ name: 'title' }));
  expect((await project.runOnce()).errors).toEqual([]);
  const { resources } = await container.items.readAll().fetchAll();
  expect(byId(resources).map(({ name, title }) => [name, title])).toEqual(
    rows.map(({ name }) => [undefined, name]),
  );
  const writes = writesTo(container);
  await project.runOnce();
  expect(writesTo(container)).toBe(writes);
});
