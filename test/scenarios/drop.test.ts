// Topics and groups are listed by kafkajs's own admin client. The tests build on each other.
import { exitStatusFor } from '../../libs/engine/host/process/src/summary.js';
import { OperationContext } from '#libs/engine/operations';
import { KafkaContext } from '#libs/engine/pipeline';
import { silentLogger } from '#libs/core/errors';
import { loadConfig } from '#libs/core/config';
import { plugins, select } from '#services/cli';
import { rowsUpTo, schema } from '#test/customers';
import { DeltaTable } from '#test/delta-table';
import { createProject, temporaryFolder } from '#test/project';
import { DENIED, guardedRegistry } from '#test/servers/guarded-registry';
import { createDatabase, env, uniqueName } from '#test/stack';
import { jest } from '@jest/globals';
import { Kafka, logLevel } from 'kafkajs';
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { drop } from '../../services/cli/src/operate/drop.js';
import { status } from '../../services/cli/src/operate/status.js';

const admin = new Kafka({ brokers: [env.KAFKA_BROKERS], logLevel: logLevel.NOTHING }).admin();
const folder = temporaryFolder();
const prefix = uniqueName('p');
let database, registry, table, project;

const sink = (name) => ({ type: 'postgres', url: database.url, table: name });
const pipeline = (sinks) => ({ source: { type: 'delta', path: './lake' }, key: ['id'], sinks });
const settings = (pipelines) => ({
  schemaRegistry: { url: registry.url },
  topics: { prefix, partitions: 1 },
  pipelines,
});
const orders = () => pipeline({ app: sink('a'), app2: sink('b') });
const lookalike = () => pipeline({ app: sink('c') });

/** Runs a command in this process, on the config as it is now. */
async function run(command, flags) {
  const kafka = new KafkaContext(loadConfig(project.file, plugins, { mayBeEmpty: true }), silentLogger);
  const context = new OperationContext(kafka, plugins);
  let output = '';
  const write = jest
    .spyOn(process.stdout, 'write')
    .mockImplementation((text, done) => ((output += text), done?.(), true));
  try {
    const { signal } = new AbortController();
    return {
      exit: await command({ kafka, context, signal, selection: select(kafka.config, {}) }, flags),
      output,
    };
  } finally {
    write.mockRestore();
    await Promise.all([context.close(), kafka.close()]);
  }
}

const leftovers = async () =>
  JSON.parse((await run(status, { json: true })).output).leftovers.map(({ pipeline, sink, partlyDropped }) =>
    [pipeline, sink, partlyDropped && 'partly'].filter(Boolean).join(' '),
  );

/** Every topic, group, subject and row of state, by a short name. */
async function things() {
  const own = (kind, names) =>
    names
      .filter((name) => name.startsWith(`${prefix}.`))
      .map((name) => `${kind} ${name.slice(prefix.length + 1)}`);
  const rows = await database.query(
    `SELECT 'offsets ' || pipeline || '.' || sink AS name FROM tailrace_offsets
    UNION SELECT 'columns ' || pipeline || '.' || sink FROM tailrace_columns`,
  );
  return [
    ...own('topic', await admin.listTopics()),
    ...own(
      'group',
      (await admin.listGroups()).groups.map(({ groupId }) => groupId),
    ),
    ...own('subject', await (await fetch(`${env.SCHEMA_REGISTRY_URL}/subjects`)).json()),
    ...rows.map(({ name }) => name),
  ].sort();
}

beforeAll(async () => {
  [database, registry] = await Promise.all([createDatabase(), guardedRegistry(), admin.connect()]);
  table = await DeltaTable.create(join(folder, 'lake'), { schema, rows: rowsUpTo(10) });
  project = createProject(settings({ orders: orders(), 'orders-2': lookalike() }), folder);
});
afterAll(() => admin.disconnect());

test('what another config runs is no leftover, and is not dropped', async () => {
  const running = await project.start();
  expect((await running.drain()).errors).toEqual([]);
  project.configure(settings({ 'orders-2': lookalike() }));
  expect(await leftovers()).toEqual([]);
  await expect(run(drop, { pipeline: ['orders'], yes: true })).rejects.toThrow(
    /DROP_RUNNING.*source.*compactor.*another config/,
  );
  await expect(run(drop, { pipeline: ['orders-2'], sink: ['app'], yes: true })).rejects.toThrow(
    /DROP_RUNNING.*\(sink app\)/,
  );
  await running.stop();
  expect(await leftovers()).toEqual(['orders']);
});

test('removes nothing without a yes, or on a name that it does not know', async () => {
  const before = await things();
  await expect(run(drop, { pipeline: ['orders'] })).rejects.toThrow(/USAGE_NOT_CONFIRMED.*--yes/);
  await expect(run(drop, { pipeline: ['order'], yes: true })).rejects.toThrow('Did you mean "orders"?');
  for (const flags of [{}, { sink: ['app'] }])
    await expect(run(drop, { ...flags, yes: true })).rejects.toThrow('USAGE_NAME_PIPELINE');
  expect(await things()).toEqual(before);
});

test('a sink that has left the config goes alone, and a subject that may not be deleted is named', async () => {
  project.configure(settings({ orders: pipeline({ app2: sink('b') }), 'orders-2': lookalike() }));
  expect(await leftovers()).toEqual(['orders app']);
  const before = await things();
  registry.answer = ({ method, url }) => (method === 'DELETE' && url.endsWith('-key') ? DENIED : undefined);
  const { exit, output } = await run(drop, { pipeline: ['orders'], sink: ['app'], yes: true });
  expect(exit).toBe(0);
  expect(output).toMatch(/Could not remove the subject \S+\.orders\.app\.parked-key\..*403/);
  const after = await things();
  expect(before.filter((thing) => !after.includes(thing))).toEqual([
    'columns orders.app',
    'group orders.app',
    'offsets orders.app',
    'subject orders.app.parked-value',
    'topic orders.app.parked',
  ]);
  expect(await leftovers()).toEqual([]);
});

test("a pipeline goes in two tries, and the targets' rows, a namesake's offsets and a subscriber's group stay", async () => {
  project.configure(settings({ 'orders-2': lookalike() }));
  await admin.setOffsets({
    groupId: `${prefix}.orders.mine`,
    topic: `${prefix}.orders-2.latest`,
    partitions: [{ partition: 0, offset: '1' }],
  });
  await database.query(
    `INSERT INTO tailrace_offsets VALUES ('orders', 'app', 'of another cluster', 0, 'c', 5, gen_random_uuid(), 1);
    CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''not now''; END';
    CREATE TRIGGER refuse BEFORE DELETE ON tailrace_offsets EXECUTE FUNCTION refuse()`,
  );
  await project.kafka.control.setPaused('orders', undefined, true);
  const others = (await things()).filter((thing) => !thing.includes(' orders.'));
  registry.answer = ({ method }) => (method === 'DELETE' ? [500, {}] : undefined);
  const first = await run(drop, { pipeline: ['orders'], yes: true });
  expect(first).toMatchObject({
    exit: 1,
    output: expect.stringMatching(/Could not remove the offsets of app2.*not now/),
  });
  expect(await leftovers()).toEqual(['orders partly']);

  registry.answer = undefined;
  await database.query('DROP TRIGGER refuse ON tailrace_offsets');
  expect((await run(drop, { pipeline: ['orders'], yes: true })).exit).toBe(0);
  expect(await things()).toEqual([...others, 'group orders.mine', 'offsets orders.app'].sort());
  const { checkpoints, control, status: reports } = project.kafka;
  for (const state of [checkpoints.table, control.table, reports]) {
    await state.sync();
    expect(state.pipelines()).not.toContain('orders');
  }
  expect(await database.query('SELECT count(*)::int FROM a UNION ALL SELECT count(*)::int FROM b')).toEqual([
    { count: 10 },
    { count: 10 },
  ]);
});

test('the name starts anew, and a sink whose offsets outlive a drop gets the row that it had parked', async () => {
  const rowsOf = (name) => database.query(`SELECT id, name FROM ${name} ORDER BY id`);
  const expected = Array.from({ length: 11 }, (_, id) => ({ id, name: `Customer ${id}` }));
  await table.commit({ append: [{ id: 10, name: 'Customer 10', score: 1 }] });
  await database.query('ALTER TABLE b ADD CONSTRAINT small CHECK (id < 10)');
  project.configure(settings({ orders: orders() }));
  expect((await project.runOnce()).sink('app2')).toMatchObject({ parked: 1 });
  expect(await rowsOf('a')).toEqual(expected);

  project.configure(settings({}));
  const { output } = await run(drop, { pipeline: ['orders'], sink: ['app2'], yes: true });
  expect(output).toContain('Any offsets of app2 stay in b');
  await database.query('ALTER TABLE b DROP CONSTRAINT small');
  project.configure(settings({ orders: orders() }));
  expect((await project.runOnce({ roles: ['sink'], sink: ['app2'] })).errors).toEqual([]);
  expect(await rowsOf('b')).toEqual(expected);
});

test('a table that has left its entry is dropped alone, and the name of an entry stands for all that is left', async () => {
  for (const name of ['x', 'y'])
    cpSync(join(folder, 'lake'), join(folder, 'gold', name), { recursive: true });
  const gold = {
    source: { type: 'delta', path: './gold/*' },
    key: ['id'],
    sinks: { app: sink('gold_{table}') },
  };
  project.configure(settings({ gold }));
  const ofGold = async () => (await things()).filter((thing) => thing.includes(' gold.'));
  const leftoversOfGold = async () => (await leftovers()).filter((name) => name.startsWith('gold'));
  expect((await project.runOnce()).errors).toEqual([]);
  const before = await ofGold();
  rmSync(join(folder, 'gold/x'), { recursive: true });
  await project.runOnce({ roles: ['source'] });
  expect(await leftoversOfGold()).toEqual(['gold.x']);
  expect((await run(drop, { pipeline: ['gold.x'], yes: true })).exit).toBe(0);
  expect(await ofGold()).toEqual(before.filter((thing) => thing.includes('gold.y.')));
  expect((await run(status, {})).output).not.toContain('TABLE_GONE');

  project.configure(settings({ orders: orders() }));
  expect((await run(drop, { pipeline: ['gold'], yes: true })).exit).toBe(0);
  expect([await ofGold(), await leftoversOfGold()]).toEqual([[], []]);
  expect(await database.query('SELECT FROM gold_x UNION ALL SELECT FROM gold_y')).toHaveLength(22);
});

test('rows that the source deleted after a drop are held, until they are pruned or accepted', async () => {
  const sinks = { pruned: sink('pruned'), allowed: sink('allowed'), kept: sink('kept') };
  project.configure(settings({ late: pipeline(sinks) }));
  await project.runOnce();
  const { output } = await run(drop, { pipeline: ['late'], yes: true });
  expect(output).toMatch(/Warning: a target keeps the rows that its source deletes/);
  await table.commit({ delete: [3] });

  const again = await project.runOnce();
  expect(Object.keys(sinks).map((name) => again.sink(name).audit.held)).toEqual([1, 1, 1]);
  expect(exitStatusFor(again.reports)).toBe(1);
  expect(await run(status, { check: true })).toEqual({
    exit: 1,
    output: expect.stringMatching(/missed deletes.*--prune --pipeline late --sink pruned.*--accept-gap/),
  });

  await database.query('DELETE FROM pruned WHERE id = 3');
  const resume = (name, flag) => project.cli(['resume', flag, '--pipeline', 'late', '--sink', name]);
  await Promise.all([resume('allowed', '--allow-deletes'), resume('kept', '--accept-gap')]);
  expect(exitStatusFor((await project.runOnce()).reports)).toBe(0);
  expect((await run(status, { check: true })).exit).toBe(0);
  const holders = Object.keys(sinks).map((name) => `SELECT '${name}' AS name FROM ${name} WHERE id = 3`);
  expect(await database.query(holders.join(' UNION ALL '))).toEqual([{ name: 'kept' }]);
});
