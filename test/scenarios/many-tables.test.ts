// Wildcard entries, whose tables come and go while the services run.
import { query, rowsUpTo, schema } from '#test/customers';
import { DeltaTable } from '#test/delta-table';
import { createProject, eventually, temporaryFolder } from '#test/project';
import { env, uniqueName } from '#test/stack';
import { renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { startUnityCatalog } from '../support/servers/unity-catalog.js';

function setUp(entry, { sink = {}, ...top } = {}) {
  const [folder, target] = [temporaryFolder(), uniqueName('s')];
  const sinks = { app: { type: 'postgres', url: env.DATABASE_URL, table: `${target}.{table}`, ...sink } };
  const settings = (changes = {}, others = {}) => ({
    topics: { partitions: 1 },
    ...top,
    pipelines: { ...others, gold: { sinks, pollInterval: '50ms', ...entry, ...changes } },
  });
  const project = createProject(settings(), folder);
  return {
    project,
    target,
    lake: join(folder, 'lake'),
    reconfigure: (changes, others?) => project.configure(settings(changes, others)),
    create: (name, options = {}) =>
      DeltaTable.create(join(folder, 'lake', name), { schema, rows: rowsUpTo(3), ...options }),
    rowsOf: (name) => query(`SELECT * FROM ${target}.${pg.escapeIdentifier(name)} ORDER BY 1`),
  };
}

const FOLDERS = { source: { type: 'delta', path: './lake/*' }, key: 'id' };
const warningsOf = ({ source }) => source('gold').warnings.map(({ message }) => message);
const pipelinesOf = ({ reports }, role) =>
  reports.filter((each) => each.role === role).map(({ pipeline }) => pipeline);

it('follows the tables of a folder as they come and go, and never empties a target', async () => {
  const overrides = { orders: { key: 'order_id', where: 'order_id > 0' } };
  const { project, lake, create, rowsOf, reconfigure } = setUp({ ...FOLDERS, exclude: 'tmp_*', overrides });
  const odd = 'Größe "a.b"; --';
  const [customers] = [await create('customers'), await create('tmp_load')];
  await create('orders', { schema: { order_id: 'int' }, rows: [{ order_id: 0 }, { order_id: 1 }] });
  await create('events', { schema: { at: 'int' }, rows: [{ at: 1 }] });
  const sources = await project.start({ roles: ['source'] });
  reconfigure({ source: { type: 'delta', path: '${NO_LAKE_HERE}/*' } });
  const others = await project.start({ roles: ['compactor', 'sink'] });
  reconfigure({});

  const added = await create(odd);
  await customers.commit({ delete: [1] });
  await eventually(async () => expect(await rowsOf(odd)).toEqual(await added.rows()));
  expect(warningsOf(await sources.drain())).toEqual([
    expect.stringMatching(/SKIPPED.*"events".*column "id"/),
  ]);
  expect(pipelinesOf(await others.drain(), 'sink')).toHaveLength(3);
  expect(await rowsOf('customers')).toEqual(await customers.rows());
  expect(await rowsOf('orders')).toEqual([{ order_id: 1 }]);

  renameSync(lake, `${lake}-unmounted`);
  await eventually(() => sources.now().source('gold').state === 'stopped');
  expect(pipelinesOf(await others.drain(), 'sink')).toHaveLength(3);
  rmSync(`${lake}-unmounted/customers`, { recursive: true });
  renameSync(`${lake}-unmounted`, lake);
  await eventually(() => expect(warningsOf(sources.now()).join()).toMatch(/TABLE_GONE: Table "customers"/));
  expect(pipelinesOf(await others.drain(), 'sink')).not.toContain('gold.customers');
  expect(await rowsOf('customers')).toEqual(await customers.rows());
  await Promise.all([sources.stop(), others.stop()]);

  reconfigure({ exclude: ['tmp_*', 'orders'] });
  for (const { status, stdout } of await Promise.all([project.cli(['status']), project.cli(['check'])])) {
    for (const warning of ['"events" is skipped', '"customers" is no longer', '"orders" has left'])
      expect(stdout).toContain(warning);
    expect(status).toBe(0);
  }
  expect(await rowsOf('orders')).toEqual([{ order_id: 1 }]);

  await create('unseen');
  const { status, stdout, stderr } = await project.cli(['verify']);
  expect([status, stdout + stderr]).toEqual([1, expect.stringContaining('gold.unseen')]);
});

it('follows a schema by its primary keys, and takes no listing that fails for a loss of tables', async () => {
  const catalog = await startUnityCatalog({ pageSize: 1 });
  const { project, create, rowsOf } = setUp({ source: { type: 'delta', table: 'main.gold.*' } }, {
    catalog: catalog.config,
  } as never);
  const [customers, events] = [await create('one'), await create('two')];
  catalog.create('main.gold.customers', { location: customers.path, primaryKey: ['id'] });
  catalog.create('main.gold.events', { location: events.path });
  catalog.createView('main.gold.report');
  const running = await project.start();
  try {
    expect(warningsOf(await running.drain())).toEqual([
      expect.stringMatching(/"events" is skipped. It has no primary key/),
      expect.stringMatching(/"report" is skipped.*view/),
    ]);
    catalog.alter('main.gold.events', { primaryKey: ['id'] });
    expect((await running.drain()).errors).toEqual([]);
    expect(await rowsOf('events')).toEqual(await events.rows());

    catalog.alter('main.gold.events', { primaryKey: undefined });
    const keyless = await running.drain();
    expect(warningsOf(keyless)[0]).toMatch(/"events" is skipped/);
    expect(keyless.errors).toEqual([
      expect.stringMatching(/^TABLE_SKIPPED: The targets of gold\.events are not/),
    ]);
    expect(await rowsOf('events')).toEqual(await events.rows());
    const { status, stdout } = await project.cli(['status', '--check']);
    expect([status, stdout.includes('Leftovers')]).toEqual([1, false]);

    catalog.createView('main.gold.events');
    catalog.create('main.gold.Customers', { location: events.path, primaryKey: ['id'] });
    expect((await running.drain()).errors).toEqual([]);
    catalog.drop('main.gold.Customers');
    await customers.commit({ delete: [1] });
    await eventually(async () =>
      expect(warningsOf(await running.drain()).join()).toMatch(/GONE: Table "Customers"/),
    );
    expect(await rowsOf('Customers')).toEqual(await events.rows());

    catalog.deny = 'all';
    const denied = await running.drain();
    expect(denied.source('gold').error.message).toMatch(/CATALOG_DENIED.*cannot be listed/);
    expect(pipelinesOf(denied, 'sink')).toEqual(['gold.customers']);
    expect(await rowsOf('customers')).toEqual(await customers.rows());
  } finally {
    await running.stop();
    await catalog.close();
  }
});

it('keeps to one throttle across tables and replicas', async () => {
  const { project, create, rowsOf } = setUp(FOLDERS, { sink: { throttle: { rowsPerSecond: 400 } } });
  const tables = [await create('a'), await create('b'), await create('c')];
  const feeding = await project.start({ roles: ['source', 'compactor'] });
  await feeding.drain();
  const replicas = await Promise.all(
    [['gold.a'], ['gold.b', 'gold.c']].map((pipeline) => project.start({ roles: ['sink'], pipeline })),
  );
  const drain = () => Promise.all(replicas.map((replica) => replica.drain()));
  expect((await drain()).map((each) => pipelinesOf(each, 'sink').length)).toEqual([1, 2]);

  const began = Date.now();
  for (const table of tables.slice(1)) await table.commit({ upsert: rowsUpTo(250) });
  await feeding.drain();
  await drain();
  // The second replica has half of the budget, for both its tables. A slow machine only takes longer.
  expect(Date.now() - began).toBeGreaterThan(2000);
  expect(await rowsOf('c')).toEqual(await tables[2].rows());
  await Promise.all([feeding, ...replicas].map((each) => each.stop()));
});

it('lets a new table write to no target that another pipeline has, and starts it paused in a paused entry', async () => {
  const { project, target, create, rowsOf, reconfigure } = setUp(FOLDERS);
  const [own] = [await create('../own', { rows: rowsUpTo(1) }), await create('a')];
  const sinks = { app: { type: 'postgres', url: env.DATABASE_URL, table: `${target}.a` } };
  reconfigure({}, { gold_a: { source: { type: 'delta', path: own.path }, key: 'id', sinks } });
  const running = await project.start();
  expect((await running.drain()).errors).toEqual([expect.stringMatching(/^TARGET_TAKEN: gold\.a-\w+ → app/)]);
  expect(await rowsOf('a')).toEqual(await own.rows());

  expect((await project.cli(['pause', '--pipeline', 'gold'])).status).toBe(0);
  await create('b');
  expect((await running.drain()).source('gold.b').state).toBe('paused');
  await running.stop();
});
