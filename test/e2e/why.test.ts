import { silentLogger } from '#libs/core/errors';
import { OperationContext } from '#libs/engine/operations';
import { tellRow } from '#libs/engine/operations/why';
import { KafkaContext } from '#libs/engine/pipeline';
import { configOn, plugins } from '#services/cli';
import { startConsole } from '#services/console';
import { query } from '#test/customers';
import { DeltaTable } from '#test/delta-table';
import { createProject, temporaryFolder } from '#test/project';
import { env, uniqueName } from '#test/stack';
import { mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const { signal } = new AbortController();
const folder = temporaryFolder();
const targets = uniqueName('s');
const into = (table) => ({ app: { type: 'postgres', url: env.DATABASE_URL, table: `${targets}.${table}` } });
const lake = (name) => ({ type: 'delta', path: `./${name}` });
const pipelines = {
  people: {
    ...{ source: lake('people'), key: 'id', where: 'score >= 0', deleteWhen: "name = 'Gone'" },
    ...{ deleteGuard: { minRows: 2 }, sinks: into('people') },
  },
  orders: {
    ...{ source: lake('orders'), key: ['code', 'day'], derive: { code: 'upper(region)' }, winnerBy: 'seen' },
    sinks: into('orders'),
  },
  moved: { source: lake('moved'), key: ['id', 'n'], sinks: into('moved') },
  lines: { source: { type: 'files', path: './lines', settle: '0s' }, key: 'id', sinks: into('lines') },
};
const project = createProject({ pipelines, console: { port: 0 } }, folder);
const person = (id, name = `Person ${id}`, score = 1) => ({ id, name, score });
const pairs = (...values) => ({
  schema: { id: 'int', n: 'int', v: 'int' },
  rows: values.map((v, id) => ({ id, n: 0, v })),
});
let people;
let moving;
let open;

async function close() {
  await Promise.all([open?.close(), open?.kafka.close()]);
  open = undefined;
}
afterAll(close);

function why(name, key) {
  open ??= new OperationContext(new KafkaContext(configOn(project.file, undefined), silentLogger), plugins);
  const pipeline = open.kafka.config.pipelines.find((each) => each.name === name);
  return tellRow(open, pipeline, key, signal);
}

async function reconfigure(changes) {
  await close();
  project.configure({ pipelines: { ...pipelines, ...changes } });
}

beforeAll(async () => {
  people = await DeltaTable.create(join(folder, 'people'), {
    schema: { id: 'int', name: 'string', score: 'int' },
    rows: [1, 2, 3, 4, 5, 6, 7].map((id) => person(id)).concat(person(8, 'Low', -1), person(9, 'Gone')),
  });
  await DeltaTable.create(join(folder, 'orders'), {
    schema: { region: 'string', day: 'date', seen: 'int' },
    rows: `SELECT * FROM (VALUES ('eu', DATE '2026-01-02', 1), ('Eu', DATE '2026-01-02', 5),
      (NULL, DATE '2026-01-03', 1)) t(region, day, seen)`,
  });
  moving = await DeltaTable.create(join(folder, 'moved'), pairs(1, 2, 3));
  for (const id of [3, 4]) await moving.commit({ append: [{ id, n: 0, v: 10 + id }] });
  mkdirSync(join(folder, 'lines'));
  writeFileSync(join(folder, 'lines/a.jsonl'), '{"id":1,"n":"first"}\n{"id":1,"n":"last"}\n{"id":77,"n":\n');
  const running = await project.start();
  await running.drain();
  await query(`ALTER TABLE ${targets}.people ADD CONSTRAINT modest CHECK (score < 100);
    UPDATE ${targets}.people SET name = repeat('x', 5000) WHERE id = 5`);
  await people.commit({ upsert: [person(1, 'Renamed'), person(2, 'Big', 100)], delete: [3] });
  await people.commit({ append: [person(4, 'Again')] });
  await people.commit({ optimize: true });
  expect((await running.drain()).errors).toEqual([]);
  await running.stop();
});

test('names the commit that last changed a row, and not one that only rewrote it', async () => {
  expect(await why('people', '1')).toMatchObject({
    complete: true,
    source: {
      state: 'present',
      version: 3,
      lastChange: { version: 1, operation: 'update', columns: ['name'] },
    },
    published: { state: 'current', version: 1 },
    sinks: [{ state: 'equal', cause: null }],
  });
  expect((await why('people', '3')).source).toMatchObject({
    state: 'absent',
    lastChange: { version: 1, operation: 'delete' },
  });
});

test('tells a row that where or deleteWhen keeps out from one that never existed', async () => {
  const stories = [await why('people', '8'), await why('people', '9'), await why('people', '404')];
  expect(stories.map(({ source, sinks }) => [source.state, source.rowCount, sinks[0].state])).toEqual([
    ['where', 1, 'absent'],
    ['deleteWhen', 1, 'absent'],
    ['absent', 0, 'absent'],
  ]);
  expect(stories[0].source.explanation).toContain('score >= 0 is false');
});

test('says which duplicate won and why, and that is the row in the target', async () => {
  const newest = await why('people', '4');
  expect(newest.source.explanation).toContain('the newest wins, which version 2 added');
  expect(newest.source.explanation).toContain('which added to its rows');
  expect(newest.source.rows.map(({ fate }) => fate)).toEqual(['wins', 'loses']);
  expect([JSON.parse(newest.source.row)]).toEqual(
    await query(`SELECT * FROM ${targets}.people WHERE id = 4`),
  );

  const highest = await why('orders', '{"code":"EU","day":"2026-01-02"}');
  expect(highest.source.explanation).toContain('the highest "seen" wins: 5');
  expect(highest.sinks[0]).toMatchObject({ state: 'equal', row: expect.stringContaining('"Eu"') });

  expect(await why('lines', '1')).toMatchObject({
    source: { rowCount: 2, row: expect.stringContaining('last') },
    sinks: [{ state: 'equal' }],
  });
});

test('finds the rejected input that has the key', async () => {
  const codes = async (name, key) => (await why(name, key)).rejected.matches.map(({ code }) => code);
  expect(await codes('orders', '{"code":"US","day":"2026-01-03"}')).toEqual(['NULL_KEY']);
  expect(await codes('lines', '77')).toHaveLength(1);
  expect(await codes('lines', '7')).toEqual([]);
});

test('gives the reason of a parked row', async () => {
  expect((await why('people', '2')).sinks[0]).toMatchObject({
    ...{ state: 'different', columns: ['name', 'score'], cause: 'parked' },
    parked: { version: 1, reason: expect.stringContaining('modest') },
  });
});

test('the command blames another writer for an edited row, and folds its long value', async () => {
  const { status, stdout } = await project.cli(['why', '--pipeline', 'people', '--key', '5']);
  expect(status).toBe(0);
  expect(stdout).toContain('app: It has other values, in name. Nothing is on its way');
  expect(stdout).toMatch(/ {2}name is "x{79}… \(5,000 characters\), and should be "Person 5"\n/);
});

test("the console's look-up gives the same story, beside the fields that it had", async () => {
  const config = configOn(project.file, undefined);
  const { url, close } = await startConsole({ config, pipelines: config.pipelines, log: silentLogger });
  try {
    const response = await fetch(`${url}/api/pipelines/people/lookup`, {
      method: 'POST',
      headers: { 'content-type': 'application/json', 'x-tailrace-console': '1' },
      body: JSON.stringify({ key: '8' }),
    });
    const sides = ['source', 'app'].map((label) => ({ label, cells: null }));
    expect(await response.json()).toEqual({ ...(await why('people', '8')), key: '{"id":8}', sides });
  } finally {
    await close();
  }
});

test('follows a change from stage to stage, and up to a hold', async () => {
  const run = (role) => project.runOnce({ roles: [role], pipeline: ['people'] });
  await people.commit({ append: [person(10)] });
  expect(await why('people', '10')).toMatchObject({
    published: { state: 'behind', cause: 'lag' },
    sinks: [{ state: 'missing', cause: 'lag' }],
  });
  await people.commit({ delete: [1, 2, 4, 5, 6] });
  await run('source');
  expect((await why('people', '10')).sinks[0].explanation).toContain('waits for the compactor');
  await run('compactor');
  expect((await why('people', '10')).sinks[0].explanation).toContain('waits for the sink');
  expect((await why('people', '6')).sinks[0]).toMatchObject({ state: 'extra', cause: 'held' });
});

describe('what the next run will do by itself is blamed on no one:', () => {
  const moved = async (changes, key = '{"id":1,"n":0}') => {
    await reconfigure({ moved: { ...pipelines.moved, ...changes } });
    return why('moved', key);
  };

  test('a sink that points at another table', async () => {
    expect((await moved({ sinks: into('elsewhere') })).sinks[0]).toMatchObject({
      ...{ state: 'missing', cause: 'lag' },
      explanation: expect.stringContaining('the sink has yet to fill it'),
    });
  });

  test('a key column with a new name', async () => {
    expect(await moved({ rename: { n: 'm' } }, '{"id":1,"m":0}')).toMatchObject({
      complete: true,
      published: { version: 2 },
    });
  });

  test('the stop at another key', async () => {
    expect((await moved({ key: ['v'] }, '2')).published).toMatchObject({
      cause: 'stopped',
      explanation: expect.stringContaining('KEY_CHANGED'),
    });
  });

  test('a table that was made anew', async () => {
    rmSync(join(folder, 'moved'), { recursive: true });
    moving = await DeltaTable.create(join(folder, 'moved'), pairs(1, 20));
    expect((await moved({})).published).toMatchObject({
      cause: 'resync',
      explanation: expect.stringContaining('its table was replaced'),
    });

    await project.runOnce({ pipeline: ['moved'] });
    await moving.commit({ delete: [0] });
    expect((await moved({}, '{"id":0,"n":0}')).published).toMatchObject({
      version: 2,
      explanation: expect.stringContaining('has not read the change yet'),
    });
  });
});

test('a row that changes between the reads of its source and its topics is not called lost', async () => {
  await reconfigure({ moved: pipelines.moved });
  await why('moved', '{"id":0,"n":0}');
  const withSource = open.withSource.bind(open);
  open.withSource = async (...parts) => {
    const found = await withSource(...parts);
    await moving.commit({ append: [{ id: 7, n: 0, v: 7 }] });
    await project.runOnce({ pipeline: ['moved'] });
    return found;
  };
  expect(await why('moved', '{"id":7,"n":0}')).toMatchObject({
    published: { cause: 'lag', explanation: expect.stringContaining('Ask again') },
    sinks: [{ cause: 'lag' }],
  });
});

test('gives a partial answer without the source, its secrets or a target', async () => {
  const down = { type: 'postgres', url: env.DATABASE_URL.replace(/\/[^/?]*(\?|$)/, '/absent$1'), table: 't' };
  for (const [path, says] of [
    ['./nowhere', 'could not be read'],
    ['${UNSET_LAKE}', "lacks the source's secrets"],
  ]) {
    await reconfigure({
      people: { ...pipelines.people, source: { type: 'delta', path }, sinks: { ...into('people'), down } },
    });
    expect(await why('people', '7')).toMatchObject({
      complete: false,
      source: { state: 'unknown', explanation: expect.stringContaining(says) },
      sinks: [{ state: 'equal' }, { state: 'unknown', error: expect.stringContaining('POSTGRES_') }],
    });
  }
});

test('takes a key of every type as data, and reads no file that cannot hold it', async () => {
  const schema = {
    s: 'string',
    l: 'long',
    d: 'decimal(20,2)',
    t: 'timestamp',
    n: 'timestamp_ntz',
    b: 'binary',
    f: 'boolean',
  };
  const row = (
    text,
  ) => `SELECT '${text}' AS s, 9007199254740993 AS l, 1.50 AS d, TIMESTAMPTZ '2026-01-02 03:04:05.000006Z' AS t,
    TIMESTAMP '2026-01-02 03:04:05' AS n, '\\x00\\xFF'::BLOB AS b, true AS f`;
  const table = await DeltaTable.create(join(folder, 'typed'), {
    schema,
    partitionBy: ['s'],
    rows: row('a'),
  });
  const others = readdirSync(join(folder, 'typed'), { recursive: true }).filter((name) =>
    name.endsWith('.parquet'),
  );
  await table.commit({ append: row("o''; --") });
  for (const name of others) rmSync(join(folder, 'typed', name));
  await reconfigure({ typed: { source: lake('typed'), key: Object.keys(schema), sinks: into('typed') } });

  const key = {
    s: "o'; --",
    l: '9007199254740993',
    d: '1.5',
    t: '2026-01-02T03:04:05.000006Z',
    n: '2026-01-02T03:04:05',
    b: 'AP8=',
    f: true,
  };
  expect(await why('typed', JSON.stringify(key))).toMatchObject({
    source: { state: 'present', lastChange: { version: 1 } },
    sinks: [{ state: 'missing', cause: 'notStarted' }],
  });
  await expect(why('typed', '7')).rejects.toThrow('USAGE_BAD_KEY');
});
