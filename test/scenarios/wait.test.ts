import { consoleSettings } from '#libs/core/config';
import { OperationContext, statusOf, waitForVersion } from '#libs/engine/operations';
import { plugins, select } from '#services/cli';
import { startConsole } from '#services/console';
import { DeltaTable } from '#test/delta-table';
import { load, tagged } from '#test/lakes';
import { startCosmosAccount } from '#test/cosmos';
import { createProject, eventually, temporaryFolder } from '#test/project';
import { createDatabase } from '#test/stack';
import { execFile, spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';

const TOKEN = 'a token of some length';
const LAKES = ['plain', 'slow', 'parked', 'wiped', 'emptied', 'remade', 'served', 'atomic', 'fixed'];
const folder = temporaryFolder();
const tables = {};
let database, account, container, project, context, running, web;

const createTable = async (name, rows) =>
  (tables[name] = await DeltaTable.create(join(folder, name), { schema: tagged, rows }));
const pipeline = (name) => project.kafka.config.pipelines.find((each) => each.name === name);
const wait = (name, options = {}) =>
  waitForVersion(context, [pipeline(name)], {
    timeoutMs: 90_000,
    signal: new AbortController().signal,
    ...options,
  });
const ready = async (name, options?) => expect(await wait(name, options)).toMatchObject({ outcome: 'ready' });
const rowsOf = (name) => database.query(`SELECT * FROM ${name} ORDER BY id`);
const expectEqual = async (name) =>
  expect(await rowsOf(name)).toEqual(await tables[name].query('FROM live ORDER BY id'));
const inView = async (name) =>
  (await database.query(`SELECT version::int FROM tailrace_versions WHERE pipeline = '${name}'`))[0]?.version;
const inStatus = async (name) => (await statusOf(context, [pipeline(name)]))[0].sinks[0].version;

beforeAll(async () => {
  [database, account] = await Promise.all([createDatabase(), startCosmosAccount()]);
  container = await account.createContainer();
  await container.items.create({ id: 'first' });
  mkdirSync(join(folder, 'landing'));
  writeFileSync(join(folder, 'landing/a.csv'), 'id\n1\n');
  const sinks = (table, more = {}) => ({ app: { type: 'postgres', url: database.url, table, ...more } });
  const pipelines = {
    documents: { source: { type: 'cosmos', ...account.keysOf(container.id) }, sinks: sinks('documents') },
    landed: {
      source: { type: 'files', path: './landing', settle: '200ms' },
      key: ['id'],
      sinks: sinks('landed'),
    },
  };
  for (const name of LAKES) {
    await createTable(name, load(1, 20));
    const source = { type: 'delta', path: `./${name}` };
    pipelines[name] = { source, key: ['id'], deleteGuard: { minRows: 5 }, sinks: sinks(name) };
  }
  pipelines.plain.sinks.copy = { type: 'delta', path: './copy', linger: '200ms' };
  pipelines.atomic.sinks = sinks('atomic', { consistency: 'commit' });
  pipelines.fixed.sinks = sinks('fixed', { consistency: 'commit', throttle: { rowsPerSecond: 200 } });
  pipelines.slow.sinks = sinks('slow', { throttle: { rowsPerSecond: 200 } });
  await createTable('gold/first', load(1, 3));
  pipelines.gold = {
    source: { type: 'delta', path: './gold/*' },
    key: ['id'],
    pollInterval: '100ms',
    sinks: sinks('gold_{table}'),
  };
  project = createProject({ pipelines }, folder);
  context = new OperationContext(project.kafka, plugins);
  running = [
    await project.start(),
    await project.start({ roles: ['compactor', 'sink'], pipeline: ['slow'] }),
  ];
  const { config, log } = project.kafka;
  web = await startConsole(
    { config, pipelines: select(config, {}), log },
    consoleSettings.parse({ token: TOKEN }),
  );
});

afterAll(async () => {
  await Promise.all([web.close(), ...running.map((each) => each.stop())]);
  await Promise.all([context.close(), account.stop(), database.drop()]);
});

test('returns once every target has the commit, and follows commits that change no row', async () => {
  await tables.plain.commit({ append: load(2, 10, 100) });
  const { targets } = await wait('plain');
  expect(targets).toMatchObject(
    ['app', 'copy'].map((sink) => ({ sink, state: 'ready', wanted: 1, version: 1 })),
  );
  await expectEqual('plain');

  await tables.plain.commit({ append: [] });
  await eventually(async () => (await inStatus('plain')) === 2);
  expect(await inView('plain')).toBe(2);
  await tables.plain.commit({ schema: { ...tagged, note: 'string' } });
  await ready('plain');
  await expectEqual('plain');
});

test('the view is never ahead of the rows, and moves under a throttle with two replicas while commits keep coming', async () => {
  await ready('slow');
  const seen = new Set();
  for (let version = 1; seen.size < 3; version++) {
    await tables.slow.commit({ append: load(version + 1, 30, version * 100) });
    const [now] = await database.query(
      `SELECT version::int, (SELECT count(*)::int FROM slow WHERE batch <= version + 1) AS rows
      FROM tailrace_versions WHERE pipeline = 'slow'`,
    );
    expect(now.rows).toBe(20 + 30 * now.version);
    seen.add(now.version);
    await eventually(async () => (await rowsOf('slow')).length >= 30 * (version - 3));
  }
  await ready('slow');
  await expectEqual('slow');
});

test('a version with a parked row is not whole, until the cause is gone', async () => {
  await ready('parked');
  await database.query('ALTER TABLE parked ADD CONSTRAINT small CHECK (id < 100)');
  await tables.parked.commit({ append: load(2, 2, 99) });
  expect(await wait('parked')).toMatchObject({
    outcome: 'blocked',
    targets: [{ state: 'parked', version: 0 }],
  });
  expect([await inStatus('parked'), await inView('parked')]).toEqual([0, 0]);
  await ready('parked', { version: 0 });

  await database.query('ALTER TABLE parked DROP CONSTRAINT small');
  await eventually(async () => (await wait('parked')).outcome === 'ready');
  await expectEqual('parked');
});

test('a hold or a pause is in the way at once, and no longer once it has been lifted', async () => {
  await ready('wiped');
  await tables.wiped.commit({ overwrite: [] });
  expect(await wait('wiped')).toMatchObject({
    outcome: 'blocked',
    targets: [{ state: 'held', code: 'MASS_DELETE_HELD' }],
  });
  await ready('wiped', { version: 0 });
  await tables.wiped.commit({ append: load(2, 20) });
  await ready('wiped');
  await expectEqual('wiped');

  await project.kafka.control.setPaused('wiped', 'app', true);
  await eventually(() => running[0].now().sink('app', 'wiped').state === 'paused');
  await tables.wiped.commit({ append: load(3, 1, 50) });
  expect(await wait('wiped')).toMatchObject({
    outcome: 'blocked',
    targets: [{ state: 'paused', version: 2 }],
  });
  await project.kafka.control.setPaused('wiped', 'app', false);
  await ready('wiped');
});

test.each(['TRUNCATE emptied', 'DROP TABLE emptied'])('waits for the refill after %s', async (statement) => {
  await ready('emptied');
  await database.query(statement);
  await ready('emptied');
  await expectEqual('emptied');
  expect(await inView('emptied')).toBe(0);
});

test('with consistency: commit the view changes in the transaction of the rows, and a refused row holds the wait', async () => {
  await ready('atomic');
  await tables.atomic.commit({ append: load(2, 5, 50) });
  await ready('atomic');
  const writers = `SELECT xmin::text FROM atomic WHERE batch = 2
    UNION SELECT xmin::text FROM tailrace_version_parts WHERE pipeline = 'atomic'`;
  expect([(await database.query(writers)).length, await inView('atomic')]).toEqual([1, 1]);

  await database.query('TRUNCATE atomic; ALTER TABLE atomic ADD CONSTRAINT small CHECK (id < 100)');
  await tables.atomic.commit({ append: [] });
  await ready('atomic');
  await expectEqual('atomic');
  await tables.atomic.commit({ append: load(3, 2, 99) });
  expect(await wait('atomic')).toMatchObject({
    outcome: 'blocked',
    targets: [{ state: 'held', code: 'COMMIT_HELD', version: 2 }],
  });
  await database.query('ALTER TABLE atomic DROP CONSTRAINT small');
  await ready('atomic');
  expect([await inStatus('atomic'), await inView('atomic')]).toEqual([3, 3]);
});

test('a held commit is not in the way of the later one that fixes it, however long that takes to apply', async () => {
  await ready('fixed');
  await database.query('ALTER TABLE fixed ADD CONSTRAINT small CHECK (id < 100)');
  await tables.fixed.commit({ append: load(2, 1, 100) });
  expect((await wait('fixed')).targets).toMatchObject([{ state: 'held', code: 'COMMIT_HELD' }]);
  await tables.fixed.commit({ overwrite: load(3, 90) });
  await ready('fixed');
  await expectEqual('fixed');
});

test("a sink's stop is not in the way while the source is publishing what may remove its cause", async () => {
  await ready('fixed');
  await database.query('CREATE VIEW batches AS SELECT batch FROM fixed');
  const retyped = `SELECT * REPLACE ('b' AS batch) FROM (${load(3, 90)})`;
  await tables.fixed.commit({ schema: { ...tagged, batch: 'string' }, overwrite: retyped });
  expect((await wait('fixed')).targets).toMatchObject([{ state: 'stopped', code: 'POSTGRES_DDL_NEEDED' }]);
  // With other transforms the goal stays unpublished, as a commit is for a while.
  const edited = [{ ...pipeline('fixed'), where: 'true' }];
  const { targets } = await waitForVersion(context, edited, {
    timeoutMs: 1000,
    signal: new AbortController().signal,
  });
  expect(targets).toMatchObject([{ state: 'behind' }]);
  await tables.fixed.commit({ schema: tagged, overwrite: load(4, 90) });
  await eventually(async () => (await wait('fixed')).outcome === 'ready');
  await expectEqual('fixed');
});

test('does not take a version of a table for that of the one made in its place', async () => {
  await tables.remade.commit({ append: load(2, 1, 50) });
  await ready('remade');
  rmSync(join(folder, 'remade'), { recursive: true });
  await createTable('remade', load(3, 20));
  for (const append of [load(4, 1, 60), []]) await tables.remade.commit({ append });
  await ready('remade', { version: 1 });
  await expectEqual('remade');
  await ready('remade');
  expect([await inStatus('remade'), await inView('remade')]).toEqual([2, 2]);
});

test('waits for all that a container or a folder holds, and takes no version for them', async () => {
  await container.items.create({ id: 'second' });
  writeFileSync(join(folder, 'landing/b.csv'), 'id\n2\n');
  for (const name of ['documents', 'landed']) {
    await ready(name);
    expect(await rowsOf(name)).toHaveLength(2);
  }
  await expect(wait('landed', { version: 1 })).rejects.toThrow('USAGE_NO_VERSIONS');
});

const call = (name, body, options = {}) =>
  fetch(`${web.url}/api/pipelines/${name}/wait`, {
    method: 'POST',
    headers: {
      'x-tailrace-console': '1',
      authorization: `Bearer ${TOKEN}`,
      'content-type': 'application/json',
    },
    body: JSON.stringify(body),
    ...options,
  });

test('the console answers with the outcome, refuses what is wrong, and frees the wait of a client that hangs up', async () => {
  await ready('served');
  const late = await call('served', { version: 7, timeout: '0s' });
  expect([late.status, await late.json()]).toMatchObject([
    504,
    { targets: [{ state: 'unwritten', version: 0 }] },
  ]);
  const refused = [
    call('served', {}, { headers: { 'x-tailrace-console': '1' } }),
    call('nothing', {}),
    call('served', { sink: 'nothing' }),
    call('served', { version: -1 }),
    call('served', { timeout: '2h' }),
  ];
  expect((await Promise.all(refused)).map(({ status }) => status)).toEqual([401, 404, 404, 400, 400]);

  const clients = new AbortController();
  const waits = Array.from({ length: 33 }, () =>
    call('served', { version: 7, timeout: '1h' }, { signal: clients.signal }),
  );
  expect((await Promise.race(waits)).status).toBe(429);
  clients.abort();
  await Promise.allSettled(waits);
  await eventually(async () => (await call('served', { sink: 'app' })).status === 200);
});

test('the name of an entry stands for all its tables, and for one that was made a moment ago', async () => {
  await createTable('gold/second', load(1, 4));
  await tables['gold/first'].commit({ append: load(2, 2, 10) });
  const { targets } = await (await call('gold', { timeout: '90s' })).json();
  expect(targets).toMatchObject([
    { pipeline: 'gold.first', state: 'ready', version: 1 },
    { pipeline: 'gold.second', state: 'ready', version: 0 },
  ]);
  expect([(await rowsOf('gold_first')).length, (await rowsOf('gold_second')).length]).toEqual([5, 4]);
  expect((await call('gold', { version: 1 })).status).toBe(400);
});

const guide = readFileSync(new URL('../../docs/guides/write-wait-read.md', import.meta.url), 'utf8');
const sample = (word) =>
  [...guide.matchAll(/^```\w+\n(.*?)^```/gms)]
    .map(([, code]) => code.replaceAll('customers', 'served'))
    .find((code) => code.includes(word));
const withTools = ['python3', 'curl'].every((tool) => spawnSync(tool, ['--version']).status === 0)
  ? test
  : test.skip;

withTools(
  "the guide's samples return once the rows are there (skipped without python3 and curl)",
  async () => {
    writeFileSync(join(folder, 'tailrace_wait.py'), sample('def wait_for'));
    const env = { ...process.env, TAILRACE_URL: web.url, TAILRACE_TOKEN: TOKEN, no_proxy: '*' };
    for (const script of [
      sample('curl '),
      `dbt() { :; }; ${sample('dbt build').replace('"gold"', '"served"')}`,
    ]) {
      await tables.served.commit({ append: load(2, 5, 100 * (tables.served.version + 1)) });
      await promisify(execFile)('sh', ['-c', script], { cwd: folder, env });
      await expectEqual('served');
    }
    await database.query(sample('GRANT SELECT').replace('shop', 'PUBLIC'));
  },
);

test('with nothing running, the command succeeds for what the target has, and says why it lacks the rest', async () => {
  await ready('served');
  await running[0].stop();
  const { version } = tables.served;
  await tables.served.commit({ append: load(9, 1, 9000) });
  const [had, lacked] = await Promise.all([
    project.cli(['wait', '--pipeline', 'served', '--version', String(version), '--json']),
    project.cli(['wait', '--pipeline', 'served', '--timeout', '0']),
  ]);
  expect([had.status, JSON.parse(had.stdout).outcome]).toEqual([0, 'ready']);
  expect(lacked.status).toBe(1);
  expect(lacked.stdout).toMatch(
    new RegExp(
      `^served → app: timed out waiting for version ${version + 1} \\(it holds ${version}\\)\\. .* is not running`,
    ),
  );
});
