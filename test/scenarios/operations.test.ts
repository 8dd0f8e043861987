import {
  awaitApplied,
  awaitRequests,
  check,
  discardParked,
  listParked,
  lookUpKey,
  requestRepair,
  requestResync,
  statusOf,
  verifySink,
  OperationContext,
} from '#libs/engine/operations';
import { plugins } from '#services/cli';
import { customers, query, rowsUpTo } from '#test/customers';
import { createProject, eventually } from '#test/project';
import { env, uniqueName } from '#test/stack';
import { CosmosClient } from '@azure/cosmos';
import { DuckDBInstance } from '@duckdb/node-api';
import { setMaxListeners } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { resume } from '../../services/cli/src/operate/requests.js';

const { signal } = new AbortController();
// Comparisons that run side by side share it.
setMaxListeners(50, signal);
const benches = [];
afterAll(() => Promise.all(benches.map((context) => context.close())));

function operating(project) {
  const context = new OperationContext(project.kafka, plugins);
  benches.push(context);
  const [pipeline] = project.kafka.config.pipelines;
  return {
    context,
    pipeline,
    verify: (sink = pipeline.sinks[0]) => verifySink(context, pipeline, sink, { samples: 10, signal }),
    status: async () => (await statusOf(context, [pipeline]))[0],
  };
}

async function all(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

const found = ({ verification }) =>
  verification.samples.map(({ kind, key, columns }) => `${kind} ${key} ${columns}`.trim()).sort();

/** Rewrites a Delta table as another writer would, with the rows of a query over `rows`. */
async function tamperWithDelta(path, sql) {
  const log = join(path, '_delta_log');
  const commits = readdirSync(log)
    .filter((name) => /^\d{20}\.json$/.test(name))
    .sort();
  const live = new Set();
  for (const line of commits.flatMap((name) => readFileSync(join(log, name), 'utf8').trim().split('\n'))) {
    const { add, remove } = JSON.parse(line);
    if (add) live.add(add.path);
    if (remove) live.delete(remove.path);
  }
  const database = await DuckDBInstance.create();
  const files = [...live].map((name) => `'${join(path, decodeURIComponent(name))}'`);
  await (
    await database.connect()
  ).run(`COPY (WITH rows AS (FROM read_parquet([${files}])) ${sql}) TO '${join(path, 'other.parquet')}'`);
  database.closeSync();
  const actions = [
    ...[...live].map((name) => ({ remove: { path: name, dataChange: true, deletionTimestamp: Date.now() } })),
    {
      add: {
        path: 'other.parquet',
        partitionValues: {},
        size: statSync(join(path, 'other.parquet')).size,
        modificationTime: 1,
        dataChange: true,
      },
    },
  ];
  writeFileSync(
    join(log, `${String(commits.length).padStart(20, '0')}.json`),
    actions.map((action) => `${JSON.stringify(action)}\n`).join(''),
  );
}

describe('verify', () => {
  test('finds exactly the rows changed in each kind of sink while the source is written, and a repair repairs them', async () => {
    const [target, database] = [`${uniqueName('s')}.customers`, uniqueName('db')];
    const cosmos = {
      endpoint: env.COSMOS_ENDPOINT,
      auth: { type: 'key', key: env.COSMOS_KEY },
      database,
      container: 'customers',
    };
    const { project, table } = await customers({
      table: { rows: rowsUpTo(200), changeFeed: false },
      pipeline: {
        sinks: {
          app: { type: 'postgres', url: env.DATABASE_URL, table: target },
          web: { type: 'cosmos', ...cosmos, create: { throughput: 10_000 } },
          lake: { type: 'delta', path: './copy', linger: '200ms' },
        },
      },
    });
    const running = await project.start();
    expect((await running.drain()).errors).toEqual([]);

    await query(
      `UPDATE ${target} SET name = 'Wrong' WHERE id = 1; DELETE FROM ${target} WHERE id = 2; INSERT INTO ${target} VALUES (-3, 'Stray', 0)`,
    );
    const client = new CosmosClient({ endpoint: env.COSMOS_ENDPOINT, key: env.COSMOS_KEY });
    const container = client.database(database).container('customers');
    const { resource } = await container.item('1', '1').read();
    await container.items.upsert({ ...resource, name: 'Wrong' });
    await container.item('2', '2').delete();
    await container.items.create({ id: '-3', name: 'Stray', score: 0 });
    client.dispose();
    await tamperWithDelta(
      join(project.folder, 'copy'),
      `SELECT id, if(id = 1, 'Wrong', name) AS name, score FROM rows WHERE id <> 2 UNION ALL SELECT -3, 'Stray', 0`,
    );

    let writing = true;
    const writer = (async () => {
      for (let i = 0; writing; i++) {
        await table.commit({
          upsert: [100 + (i % 50), 1000 + i].map((id) => ({ id, name: `Change ${i}`, score: i })),
          delete: [150 + (i % 50)],
        });
        await new Promise((resolve) => setTimeout(resolve, 100));
      }
    })();
    try {
      const { context, pipeline, verify } = operating(project);
      const compareAll = () => Promise.all(pipeline.sinks.map((sink) => verify(sink)));
      const askRepair = async (findings, prune) => {
        expect(
          await awaitRequests(
            project.kafka,
            'customers',
            await requestRepair(project.kafka, 'customers', findings, prune),
            signal,
          ),
        ).toBe(true);
        for (const sink of pipeline.sinks)
          expect(await awaitApplied(context, pipeline, sink, signal)).toBe(true);
        return compareAll();
      };
      const before = await compareAll();
      expect(before.map(found)).toEqual(
        Array(3).fill(['different {"id":1} name', 'extra {"id":-3}', 'missing {"id":2}']),
      );
      const repaired = await askRepair(before, false);
      expect(repaired.map(found)).toEqual(Array(3).fill(['extra {"id":-3}']));
      expect((await askRepair(repaired, true)).map(found)).toEqual([[], [], []]);
    } finally {
      writing = false;
      await writer;
    }
    await running.drain();
    await running.stop();
    expect(await query(`SELECT * FROM ${target} ORDER BY id`)).toEqual(await table.rows());
  });

  test('does not judge a change that waits at any stage, and the next run applies a repair', async () => {
    const { project, table, target, targetRows } = await customers();
    await project.runOnce();
    await table.commit({ delete: [0] });
    await project.runOnce({ roles: ['source', 'compactor'] });
    await table.commit({ upsert: [{ id: 1, name: 'Changed' }] });
    await project.runOnce({ roles: ['source'] });
    await table.commit({ upsert: [{ id: 50, name: 'New' }] });
    await query(`UPDATE ${target} SET score = 99 WHERE id = 5`);

    const { status, stdout } = await project.cli(['verify', '--repair', '--json']);
    expect([status, JSON.parse(stdout)]).toMatchObject([
      1,
      {
        missing: 0,
        different: 1,
        extra: 0,
        inFlight: 3,
        samples: [{ key: { id: 5 }, columns: ['score'], source: { score: 5 }, sink: { score: 99 } }],
      },
    ]);
    await project.runOnce();
    expect(await targetRows()).toEqual(await table.rows());
    expect(await project.cli(['verify'])).toMatchObject({
      status: 0,
      stdout: 'customers → app: equal (10 rows at version 3)\n',
    });
  });

  test('knows a change in flight by its key as the target spells it', async () => {
    const ids = ['A', 'B'].map((digit) => `0000000${digit}-0000-0000-0000-000000000000`);
    const { project, table, target } = await customers({
      table: { schema: { id: 'string', name: 'string' }, rows: ids.map((id) => ({ id, name: '1' })) },
    });
    await query(
      `CREATE SCHEMA ${target.split('.')[0]}; CREATE TABLE ${target} (id uuid PRIMARY KEY, name jsonb NOT NULL)`,
    );
    await project.runOnce();
    expect(await all(listParked(project.kafka, 'customers', 'app'))).toEqual([]);
    await table.commit({ delete: [ids[0]] });
    expect((await operating(project).verify()).verification).toMatchObject({ extra: 0, inFlight: 1 });
  });

  test('does not call a sink equal to a source that has gained a second row for a key', async () => {
    const { project, table } = await customers();
    await project.runOnce();
    await table.commit({ append: [{ id: 3, name: 'Again' }] });
    await project.runOnce();
    await expect(operating(project).verify()).rejects.toThrow(/^DUPLICATE_KEY: .*\{"id":3\}/);
  });
});

test('the wait for a resync ends when the running sources serve only other pipelines', async () => {
  const { project } = await customers();
  const running = await project.start({ roles: ['source'] });
  await running.drain();
  const id = await requestResync(project.kafka, 'other');
  expect(await awaitRequests(project.kafka, 'other', [id], signal, 500)).toBe(false);
  await running.stop();
});

test('a pause lasts through restarts, and status shows the lag behind it', async () => {
  const { project, table, targetRows } = await customers();
  const { status } = operating(project);
  const { control } = project.kafka;
  let running = await project.start();
  await running.drain();
  await control.setPaused('customers', 'app', true);
  await eventually(() => running.now().sink().state === 'paused');
  await running.stop();

  await table.commit({ delete: [0, 1, 2] });
  running = await project.start();
  await running.drain();
  expect(await targetRows()).toHaveLength(10);
  const paused = await eventually(async () => {
    const now = await status();
    return now.source.state === 'running' && now;
  });
  expect(paused).toMatchObject({
    source: { version: 1, replicas: 1 },
    sinks: [{ name: 'app', state: 'paused' }],
  });
  expect(paused.sinks[0].lagRows).toBeGreaterThanOrEqual(3);

  await control.setPaused('customers', 'app', false);
  await eventually(async () =>
    expect((await status()).sinks).toMatchObject([
      { state: 'running', version: 1, lagRows: 0, lagSeconds: 0 },
    ]),
  );
  expect(await targetRows()).toHaveLength(7);
  await running.stop();
  expect((await project.cli(['status'])).stdout).toMatch(/customers +app \(postgres\) +down +0 +1 +0 /);
});

test('parked rows are listed, retried, replaced by newer events and discarded', async () => {
  const { project, table, target, targetRows } = await customers({
    table: { rows: rowsUpTo(1) },
    sink: { parked: { retryEvery: '1h' } },
  });
  const { context, pipeline, status } = operating(project);
  const parked = async () =>
    (await all(listParked(project.kafka, 'customers', 'app'))).map(({ key }) => key).sort();
  const running = await project.start();
  await running.drain();
  await query(`ALTER TABLE ${target} ADD CONSTRAINT modest CHECK (score < 100)`);
  await table.commit({
    upsert: [1, 2, 3, 4].map((id) => ({ id, name: `Big ${id}`, score: id < 4 ? 100 + id : 4 })),
  });
  expect((await running.drain()).sink()).toMatchObject({ written: 2, parked: 3 });
  await eventually(async () => (await status()).sinks[0].parkedRows === 3);
  expect(await lookUpKey(context, pipeline, '1', signal)).toEqual({
    key: '{"id":1}',
    source: { row: '{"id":1,"name":"Big 1","score":101}' },
    sinks: [{ name: 'app', row: null }],
  });
  const listed = (await project.cli(['parked', '--json'])).stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(listed).toContainEqual(
    expect.objectContaining({
      key: { id: 3 },
      row: { id: 3, name: 'Big 3', score: 103 },
      reason: expect.stringContaining('modest'),
    }),
  );

  await table.commit({ upsert: [{ id: 1, name: 'Newer', score: 1 }] });
  await running.drain();
  expect(await discardParked(project.kafka, 'customers', 'app', ['{"id":2}'])).toBe(1);
  expect(await parked()).toEqual(['{"id":3}']);
  await eventually(() => running.now().sink().parked === 1);

  await query(`ALTER TABLE ${target} DROP CONSTRAINT modest`);
  await project.kafka.control.askRetry('customers', 'app');
  await eventually(async () => (await parked()).length === 0);
  expect((await targetRows()).map(({ name }) => name)).toEqual(['Customer 0', 'Newer', 'Big 3', 'Big 4']);
  await running.stop();
});

test('one failing sink stops neither its neighbour nor the source', async () => {
  const target = `${uniqueName('s')}.customers`;
  const { project } = await customers({
    limits: { giveUpAfter: '500ms' },
    pipeline: {
      sinks: {
        good: { type: 'postgres', url: env.DATABASE_URL, table: target },
        bad: {
          type: 'postgres',
          url: Object.assign(new URL(env.DATABASE_URL), { pathname: 'no_such_database' }).href,
          table: target,
        },
      },
    },
  });
  const run = await project.runOnce();
  expect([run.sink('good').written, run.errors]).toEqual([10, [expect.stringContaining('no_such_database')]]);
});

test('check names each failure with its fix, and creates nothing', async () => {
  const { project, table, target } = await customers();
  await table.commit({ append: [{ id: 3, name: 'Again' }] });
  await query(`CREATE SCHEMA ${target.split('.')[0]}; CREATE TABLE ${target} (id int, name text, score int)`);
  const { context, pipeline } = operating(project);
  const groups = await all(check(context, [pipeline], signal));
  expect(
    groups.map(({ name, findings }) => [
      name,
      findings.filter(({ outcome }) => outcome === 'failed').map(({ detail }) => detail),
    ]),
  ).toEqual([
    ['kafka', []],
    ['customers source', [expect.stringMatching(/^DUPLICATE_KEY.*winnerBy/)]],
    ['customers → app', [expect.stringMatching(/unique index/i)]],
  ]);
  const { names, cluster } = project.kafka;
  expect((await cluster.metadata([names.checkpoints, names.changes('customers')])).topics.size).toBe(0);
  expect(await query(`SELECT tablename FROM pg_tables WHERE schemaname = '${target.split('.')[0]}'`)).toEqual(
    [{ tablename: 'customers' }],
  );
});

test('check warns that winnerBy does not reach across files that arrive apart', async () => {
  const source = { type: 'files', path: './rows.csv', settle: '0s' };
  const project = createProject({ pipelines: { rows: { source, key: ['id'], winnerBy: 'at' } } });
  writeFileSync(join(project.folder, 'rows.csv'), 'id,at\n1,10\n');
  const { context, pipeline } = operating(project);
  const [, { findings }] = await all(check(context, [pipeline], signal));
  expect(findings).toContainEqual(expect.objectContaining({ subject: 'winnerBy', outcome: 'warning' }));
});

test('allowing deletes asks which pipeline is meant when several hold some', async () => {
  const { project, table } = await customers();
  const guarded = { source: { type: 'delta', path: './lake' }, key: ['id'], deleteGuard: { minRows: 1 } };
  project.configure({ pipelines: { first: guarded, second: guarded } });
  const running = await project.start({ roles: ['source'] });
  await running.drain();
  await table.commit({ overwrite: [] });
  expect((await running.drain()).errors).toHaveLength(2);
  await running.stop();
  const { kafka } = project;
  const operation = { ...operating(project), kafka, pipelines: kafka.config.pipelines, signal };
  await expect(resume(operation, { allowDeletes: true })).rejects.toThrow(
    /^USAGE_NAME_PIPELINE.*first, second/,
  );
});
