// Each plan is judged by the run that follows it: the target is read before and after, and the difference counted.
import { check, OperationContext } from '#libs/engine/operations';
import { planPipeline } from '#libs/engine/operations/plan';
import { tellRow } from '#libs/engine/operations/why';
import { KafkaContext } from '#libs/engine/pipeline';
import { silentLogger } from '#libs/core/errors';
import { configOn, plugins } from '#services/cli';
import { customers, query, rowsUpTo, schema } from '#test/customers';
import { contentsOf, startCosmosAccount } from '#test/cosmos';
import { createProject, temporaryFolder } from '#test/project';
import { env, uniqueName } from '#test/stack';
import { Kafka, logLevel } from 'kafkajs';
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from '../../libs/connectors/delta/sink/test/lake.js';

const { signal } = new AbortController();

function operate(project, work) {
  const kafka = new KafkaContext(configOn(project.file, undefined), silentLogger);
  const context = new OperationContext(kafka, plugins);
  return work(context, kafka.config.pipelines[0]).finally(() =>
    Promise.all([context.close(), kafka.close()]),
  );
}
const plan = (project) => operate(project, (...own) => planPipeline(...own, { samples: 2, signal }));
const why = (project, key) => operate(project, (...own) => tellRow(...own, key, signal));

/** What `check` says of the source's position. */
const positionBy = (project) =>
  operate(project, async (context, pipeline) => {
    const all = [];
    for await (const { findings } of check(context, [pipeline], signal)) all.push(...findings);
    return all.find(({ subject }) => subject === 'position');
  });

function difference(before, after) {
  return {
    insert: [...after.keys()].filter((id) => !before.has(id)).length,
    update: [...after].filter(([id, row]) => before.has(id) && before.get(id) !== row).length,
    delete: [...before.keys()].filter((id) => !after.has(id)).length,
  };
}

async function rowsOf(table) {
  const [{ found }] = await query(`SELECT to_regclass('${table}') AS found`);
  const rows = found
    ? await query(`SELECT id, jsonb_strip_nulls(to_jsonb(t))::text AS row FROM ${table} t`)
    : [];
  return new Map(rows.map(({ id, row }) => [id, row]));
}

/** Plans, runs, and expects the same of both. */
async function planAndRun(project, table, expected) {
  const planned = await plan(project);
  const before = await rowsOf(table);
  const run = await project.runOnce();
  expect(difference(before, await rowsOf(table))).toEqual(expected);
  expect(planned.sinks[0]).toMatchObject({ stop: null, changes: expected });
  expect(planned.stop ? [planned.stop.message] : []).toEqual(run.errors);
  expect(planned.toVersion).toBe(run.source().version);
  return planned;
}

/** All that a plan might leave behind, read by other clients than Tailrace's. */
async function traces({ project, target }) {
  const admin = new Kafka({ brokers: [env.KAFKA_BROKERS], logLevel: logLevel.NOTHING }).admin();
  await admin.connect();
  try {
    const own = (names) => names.filter((name) => name.includes(project.prefix)).sort();
    const topics = own(await admin.listTopics());
    return {
      topics: await Promise.all(topics.map(async (name) => [name, await admin.fetchTopicOffsets(name)])),
      groups: own((await admin.listGroups()).groups.map(({ groupId }) => groupId)),
      subjects: await Promise.all(
        own(await (await fetch(`${env.SCHEMA_REGISTRY_URL}/subjects`)).json()).map(async (name) => [
          name,
          await (await fetch(`${env.SCHEMA_REGISTRY_URL}/subjects/${name}/versions`)).json(),
        ]),
      ),
      columns: await query(
        `SELECT nspname, relname, relnatts FROM pg_namespace n LEFT JOIN pg_class ON relnamespace = n.oid
         WHERE nspname = '${target.split('.')[0]}' ORDER BY 2`,
      ),
      rows: await rowsOf(target),
      files: readdirSync(project.folder, { recursive: true }).sort(),
    };
  } finally {
    await admin.disconnect();
  }
}

describe('the plan of a pipeline', () => {
  const deleteGuard = { minRows: 10 };
  let own, project, table, target;
  beforeAll(async () => {
    own = await customers({ table: { rows: rowsUpTo(100) }, pipeline: { deleteGuard } });
    ({ project, table, target } = own);
  });

  test('that is new makes no topic, subject, group, table or file, and has the DDL of each kind of sink', async () => {
    const app = { type: 'postgres', url: env.DATABASE_URL, table: target };
    own.reconfigure({
      sinks: { app, twin: { ...app, table: `${target}_twin` }, lake: { type: 'delta', path: './copy' } },
    });
    const before = await traces(own);
    const { status, stdout } = await project.cli(['plan']);
    expect(await traces(own)).toEqual(before);
    expect(before).toMatchObject({ topics: [], groups: [], subjects: [], columns: [] });
    expect(status).toBe(0);
    expect(stdout).toContain(
      'customers → lake: 100 to insert, 0 to update, 0 to delete\n  CREATE TABLE delta.',
    );
    expect(stdout.match(/CREATE TABLE \S+tailrace_offsets/g)).toHaveLength(1);
    expect(stdout).toMatch(/_twin" \(.*\n {2}And \d statements as above/);
    expect(stdout).toContain('  insert {"id":0,"name":"Customer 0","score":0}\n');

    own.reconfigure({});
    const { sinks } = await planAndRun(project, target, { insert: 100, update: 0, delete: 0 });
    const ran = project.logs.flatMap(({ statements }) => statements ?? []);
    expect(sinks[0].statements.slice(0, ran.length)).toEqual(ran);
    const made = (await traces(own)).columns.filter(({ relname }) => !relname.endsWith('_pkey'));
    expect(made.filter(({ relname }) => !sinks[0].statements.join().includes(relname))).toEqual([]);
    expect(ran.at(-1)).toMatch(/^CREATE TABLE .*customers/);
  });

  test('nets the commits that wait in the source and in the topics, and leaves out a row that the run will not touch', async () => {
    await table.commit({
      upsert: [
        { id: 1, name: 'One', score: 1 },
        { id: 200, name: 'Brief', score: 0 },
      ],
      delete: [2],
    });
    await project.runOnce({ roles: ['source'] });
    await table.commit({
      schema: { ...schema, tier: 'string' },
      upsert: [
        { id: 3, name: 'Customer 3', score: 3, tier: 'gold' },
        { id: 201, name: 'New', score: 0 },
      ],
      delete: [200],
    });
    await query(`UPDATE ${target} SET name = 'Edited' WHERE id = 99`);
    const before = await traces(own);
    await plan(project);
    expect(await traces(own)).toEqual(before);

    const { sinks, resyncs } = await planAndRun(project, target, { insert: 1, update: 2, delete: 1 });
    expect(resyncs).toEqual([]);
    expect(sinks[0].statements).toEqual([expect.stringMatching(/ADD COLUMN "?tier"? text$/)]);
    expect(sinks[0].changes.samples.map(({ action, key, columns }) => `${action} ${key} ${columns}`)).toEqual(
      ['insert {"id":201} ', 'update {"id":1} name', 'update {"id":3} tier', 'delete {"id":2} '],
    );
  });

  test('shows the hold that edited transforms lead to, and what it would delete', async () => {
    own.reconfigure({ where: 'id < 30', derive: { name: "CASE WHEN id < 5 THEN 'Hidden' ELSE name END" } });
    const checked = await project.cli(['check']);
    expect(checked.status).toBe(0);
    expect(checked.stdout).toMatch(
      /warning +position: The pipeline will resync, because its key or transforms changed/,
    );
    expect(checked.stdout).toMatch(
      /\nNot checked: the rows that a run would change.*"tailrace plan".*\nNo check failed/,
    );
    const { resyncs, held, sinks } = await planAndRun(project, target, { insert: 0, update: 0, delete: 0 });
    expect([resyncs, held]).toEqual([
      ['its key or transforms changed'],
      { id: 'resync', deletes: 71, rows: 100 },
    ]);
    const { status, stdout } = await project.cli(['plan', '--json']);
    expect([status, JSON.parse(stdout).sinks[0].ifAllowed.samples.at(-1)]).toMatchObject([
      1,
      { action: 'delete', before: { id: expect.any(Number) }, after: null },
    ]);

    await project.kafka.control.request('customers', { type: 'allow-deletes', hold: 'resync' });
    const allowed = { insert: 0, update: 4, delete: 71 };
    expect(sinks[0].ifAllowed).toMatchObject(allowed);
    await planAndRun(project, target, allowed);
  });

  test('goes up to a held commit, and past it once a later one puts the rows back', async () => {
    await table.commit({ upsert: [{ id: 10, name: 'Ten', score: 0 }] });
    const version = await table.commit({ overwrite: "SELECT 10 AS id, 'Ten' AS name, 0 AS score" });
    const { held, sinks } = await planAndRun(project, target, { insert: 0, update: 1, delete: 0 });
    expect(held).toEqual({ id: `version ${version}`, deletes: 28, rows: 29 });
    expect(sinks[0].ifAllowed).toMatchObject({ insert: 0, update: 1, delete: 28 });
    expect(await positionBy(project)).toMatchObject({
      outcome: 'warning',
      detail: expect.stringContaining('holds 28 deletes of 29 rows'),
    });

    await table.commit({ overwrite: rowsUpTo(28) });
    const { resyncs } = await planAndRun(project, target, { insert: 1, update: 2, delete: 2 });
    expect(resyncs).toEqual([expect.stringContaining('a later version puts right')]);
  });

  test('of a new sink that adopts a table counts only the rows that differ, and those that an audit prunes', async () => {
    await query(`CREATE TABLE ${target}2 (LIKE ${target} INCLUDING ALL);
      INSERT INTO ${target}2 SELECT * FROM ${target} WHERE id > 2 UNION ALL SELECT 500, 'Extra', 0, NULL;
      UPDATE ${target}2 SET score = -1 WHERE id IN (8, 9)`);
    const settings = {
      where: 'id < 30',
      derive: { name: "CASE WHEN id < 5 THEN 'Hidden' ELSE name END" },
      sinks: { other: { type: 'postgres', url: env.DATABASE_URL, table: `${target}2` } },
    };
    own.reconfigure(settings);
    expect((await plan(project)).sinks[0]).toMatchObject({ adopts: true, changes: { delete: 0, extra: 1 } });
    own.reconfigure({ ...settings, audit: { prune: true } });
    const { sinks } = await planAndRun(project, `${target}2`, { insert: 3, update: 2, delete: 1 });
    expect(sinks[0].changes.samples.at(-1)).toMatchObject({ action: 'delete', key: '{"id":500}' });
  });

  test('of a sink with consistency: commit counts the extra rows that its first version deletes', async () => {
    await query(`INSERT INTO ${target}2 (id) VALUES (501)`);
    own.reconfigure({
      where: 'id < 30',
      derive: { name: "CASE WHEN id < 5 THEN 'Hidden' ELSE name END" },
      sinks: {
        other: { type: 'postgres', url: env.DATABASE_URL, table: `${target}2`, consistency: 'commit' },
      },
    });
    await planAndRun(project, `${target}2`, { insert: 0, update: 0, delete: 1 });
    await query(`INSERT INTO ${target}2 (id) VALUES (502)`);
    await table.commit({ delete: [20, 21] });
    await planAndRun(project, `${target}2`, { insert: 0, update: 0, delete: 2 });
  });

  test('names what would stop a sink or the source', async () => {
    own.reconfigure({ derive: { extra: '1' } }, { ddl: 'never' });
    expect((await plan(project)).sinks[0]).toMatchObject({
      changes: null,
      stop: { code: 'POSTGRES_DDL_NEEDED' },
    });
    own.reconfigure({ key: ['score'] });
    expect((await plan(project)).stop.code).toBe('KEY_CHANGED');
  });
});

describe('with other connectors', () => {
  let account;
  beforeAll(async () => void (account = await startCosmosAccount()));
  afterAll(() => account.stop());

  test('files into Delta and Cosmos DB are planned as they then run, and a row of theirs has its story', async () => {
    const folder = temporaryFolder();
    const write = (name, rows) =>
      writeFileSync(join(folder, 'in', name), rows.map((row) => `${JSON.stringify(row)}\n`).join(''));
    const container = uniqueName('c');
    const sinks = {
      lake: { type: 'delta', path: './copy' },
      web: { type: 'cosmos', ...account.keysOf(container), create: true },
    };
    const source = { type: 'files', path: './in', settle: '0s' };
    const project = createProject({ pipelines: { p: { source, key: 'id', where: 'n > 0', sinks } } }, folder);
    const byId = (rows) =>
      new Map(rows.map((row) => [String(row[0]), row.filter((it) => it !== null).join()]));
    const contents = async () => [
      byId(await (await inspect(join(folder, 'copy'))).rows()),
      byId(
        (await contentsOf(account.database.container(container))).map(({ id, n, tag = null }) => [
          id,
          n,
          tag,
        ]),
      ),
    ];

    mkdirSync(join(folder, 'in'));
    write(
      'a.jsonl',
      ['a', 'b', 'c', 'c', null].map((id) => ({ id, n: 1 })),
    );
    const first = await plan(project);
    expect([first.rejected, first.sinks[1].statements]).toEqual([
      1,
      [expect.stringMatching(/^CREATE CONTAINER/)],
    ]);
    expect((await account.database.containers.readAll().fetchAll()).resources).toEqual([]);
    await project.runOnce();
    const loaded = await contents();
    expect(first.sinks).toMatchObject(loaded.map((rows) => ({ changes: difference(new Map(), rows) })));

    write('b.jsonl', [
      { id: 'a', n: 1, tag: 'x' },
      { id: 'b', n: 0 },
      { id: 'c', n: 1 },
      { id: 'd', n: 1 },
    ]);
    const second = await plan(project);
    expect(second.sinks[0].statements).toContainEqual(expect.stringMatching(/ADD COLUMN `tag` string$/));
    expect((await project.runOnce()).errors).toEqual([]);
    const effects = (await contents()).map((rows, i) => difference(loaded[i], rows));
    expect(effects).toEqual(Array(2).fill({ insert: 1, update: 1, delete: 1 }));
    expect(second.sinks).toMatchObject(effects.map((changes) => ({ changes })));
    expect((await why(project, 'a')).sinks).toMatchObject([{ state: 'equal' }, { state: 'equal' }]);
    expect((await why(project, 'b')).source).toMatchObject({ state: 'where', rowCount: 2 });
  });

  test('a Cosmos DB source is planned as it then runs, and a document has its story', async () => {
    const { id, items } = await account.createContainer();
    const table = `${uniqueName('s')}.orders`;
    const source = { type: 'cosmos', ...account.keysOf(id), softDelete: { field: 'gone' } };
    const sinks = { app: { type: 'postgres', url: env.DATABASE_URL, table } };
    const project = createProject({ pipelines: { p: { source, sinks } } });
    for (const id of ['a', 'b', 'c']) await items.create({ id, n: 1 });
    await planAndRun(project, table, { insert: 3, update: 0, delete: 0 });

    await items.upsert({ id: 'a', n: 2 });
    await items.upsert({ id: 'b', n: 1, gone: true });
    expect(await why(project, 'a')).toMatchObject({
      sinks: [{ state: 'different', columns: ['n'], cause: 'lag' }],
    });
    await planAndRun(project, table, { insert: 0, update: 1, delete: 1 });
    expect(await why(project, 'b')).toMatchObject({
      source: { state: 'absent' },
      sinks: [{ state: 'absent' }],
    });
  });
});
