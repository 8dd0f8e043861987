import { driveCommits } from '#test/conformance/commit-driver';
import { schemaOf } from '#test/conformance/sink-worker';
import { hasPgBouncer, startPgBouncer } from './pgbouncer.js';
import { range, trigger, useTargets } from './targets.js';

const { database, createTarget } = await useTargets();
const numbers = schemaOf({ id: 'int', n: 'int' });
const wider = schemaOf({ id: 'int', n: 'int', note: 'string' });
const ALL = 'SELECT * FROM t ORDER BY id';
const rowsOf = (count, valueOf) => range(count).map((id) => [id, valueOf(id)]);

async function start(ddl = '', options = {}) {
  const target = await createTarget(ddl, options);
  return { ...target, writer: await driveCommits(await target.open(), numbers) };
}

it('shows no table until the first load is whole, and the old rows until a later commit is', async () => {
  const { writer, values, schema } = await start();
  const seen = [];
  const exists = async () =>
    seen.push(await values(`SELECT FROM pg_tables WHERE schemaname = '${schema}' AND tablename = 't'`));
  await writer.apply({ rows: rowsOf(1200, () => 1), batchRows: 600, between: exists });
  const total = async () => seen.push(await values('SELECT count(*)::int, sum(n)::int FROM t'));
  await writer.apply({ rows: rowsOf(4, () => 2), deletes: [5], batchRows: 3, between: total });
  await total();
  expect(seen).toEqual([[], [], [[1200, 1200]], [[1200, 1200]], [[1199, 1203]]]);
});

it('adds a column only together with its rows, and keeps views and grants', async () => {
  const { writer, values, columns, sql } =
    await start(`CREATE TABLE t (id int PRIMARY KEY, n int CHECK (n > 0));
    CREATE VIEW v AS SELECT sum(n)::int FROM t; GRANT SELECT ON t TO PUBLIC`);
  await writer.apply({ rows: [[1, 1]] });
  const rows = [
    [1, 2, 'a'],
    [2, -1, 'b'],
  ];
  const refusal = await writer.apply({ schema: wider, rows, batchRows: 1 });
  expect([refusal.change.key, refusal.reason]).toEqual([[2], expect.stringContaining('t_n_check')]);
  expect([await columns(), await values(ALL), writer.version]).toEqual([
    ['id integer', 'n integer'],
    [[1, 1]],
    1,
  ]);

  await sql('ALTER TABLE t DROP CONSTRAINT t_n_check');
  expect(await writer.apply({ schema: wider, rows })).toBeUndefined();
  expect(await values(ALL)).toEqual(rows);
  expect(await values("SELECT sum, has_table_privilege('public', 't', 'SELECT') FROM v")).toEqual([
    [1, true],
  ]);
});

it.each(['UNIQUE', 'NOT NULL UNIQUE', 'NOT NULL UNIQUE DEFERRABLE'])(
  'lets values of a column that is %s move between rows of different batches',
  async (constraint) => {
    const { writer, values } = await start(`CREATE TABLE t (id int PRIMARY KEY, n int ${constraint})`);
    for (const valueOf of [(id) => id, (id) => 11 - id, (id) => 15 - id, (id) => 4 + id]) {
      expect(await writer.apply({ rows: rowsOf(12, valueOf), batchRows: 3 })).toBeUndefined();
      expect(await values(ALL)).toEqual(rowsOf(12, valueOf));
    }
  },
);

it.each(['UNIQUE', 'UNIQUE DEFERRABLE INITIALLY DEFERRED'])(
  'names a row that repeats a value which is %s, and leaves no placeholder',
  async (constraint) => {
    const { writer, values } = await start(
      `CREATE TABLE t (id int PRIMARY KEY, n int NOT NULL ${constraint})`,
    );
    await writer.apply({ rows: rowsOf(3, (id) => id) });
    const refusal = await writer.apply({
      rows: [
        [0, 1],
        [1, 0],
        [7, 2],
      ],
      batchRows: 1,
    });
    expect([refusal.change.key, refusal.reason]).toEqual([[7], expect.stringContaining('t_n_key')]);
    expect(await values(ALL)).toEqual(rowsOf(3, (id) => id));
  },
);

it('writes children that come before their parents, and moves them before a delete could cascade', async () => {
  const { writer, values } = await start(
    'CREATE TABLE t (id int PRIMARY KEY, n int REFERENCES t ON DELETE CASCADE)',
  );
  await writer.apply({
    rows: [
      [1, 2],
      [2, 3],
      [3, null],
    ],
    batchRows: 1,
  });
  await writer.apply({
    deletes: [3],
    rows: [
      [2, 4],
      [4, null],
    ],
    batchRows: 1,
  });
  expect(await values(ALL)).toEqual([
    [1, 2],
    [2, 4],
    [4, null],
  ]);
});

it('returns the refusal of a trigger, and of a value that its column cannot hold', async () => {
  const { writer, values } = await start(`CREATE TABLE t (id int PRIMARY KEY, n smallint);
    ${trigger('BEFORE INSERT', "IF NEW.n = 13 THEN RAISE 'unlucky'; END IF; RETURN NEW")}`);
  expect(
    (
      await writer.apply({
        rows: [
          [1, 1],
          [2, 13],
        ],
      })
    ).reason,
  ).toContain('unlucky');
  expect(
    (
      await writer.apply({
        rows: [
          [1, 1],
          [2, 70_000],
        ],
      })
    ).code,
  ).toBe('POSTGRES_VALUE_UNFIT');
  expect(await values(ALL)).toEqual([]);
});

it.each(['', 'CREATE TABLE t (id int PRIMARY KEY, n int)'])(
  'lets a worker that was replaced write nothing: %s',
  async (ddl) => {
    const { writer: stale, open, values } = await start(ddl);
    const next = await driveCommits(await open(), numbers);
    await next.apply({ rows: [[1, 2]] });
    await expect(stale.apply({ rows: [[1, 1, 'old']], schema: wider })).rejects.toMatchObject({
      code: 'SINK_FENCED',
    });
    expect(await values(ALL)).toEqual([[1, 2]]);
  },
);

it('takes over from a worker that is frozen in the middle of a first load', async () => {
  const { writer: frozen, open, values } = await start();
  const takeOver = async () => (await driveCommits(await open(), numbers)).apply({ rows: [[1, 2]] });
  await expect(frozen.apply({ rows: [[1, 1]], between: takeOver })).rejects.toMatchObject({
    action: 'retry',
  });
  expect(await values(ALL)).toEqual([[1, 2]]);
});

it('adds nothing to a table that was emptied', async () => {
  const { writer, sql, values } = await start();
  await writer.apply({ rows: [[1, 1]] });
  await sql('TRUNCATE t');
  await expect(writer.apply({ rows: [[2, 2]], expectsRows: true })).rejects.toMatchObject({
    code: 'TARGET_CHANGED',
  });
  expect(await values(ALL)).toEqual([]);
});

it('reports whether a commit has left rows', async () => {
  const { writer } = await start();
  const reports = [];
  await writer.apply({ rows: rowsOf(2, () => 1) });
  for (const id of [0, 1]) await writer.apply({ deletes: [id], reportRows: (has) => reports.push(has) });
  expect(reports).toEqual([true, false]);
});

it.each([
  ['t', ''],
  [
    'part',
    'CREATE TABLE t (id int PRIMARY KEY, n int) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF t DEFAULT',
  ],
])('has another generation after TRUNCATE %s, and none once the table is gone', async (table, ddl) => {
  const { writer, sql } = await start(ddl);
  await writer.apply({ rows: [[1, 1]] });
  const first = await writer.generation();
  await writer.apply({ rows: [[2, 2]] });
  expect(await writer.generation()).toBe(first);
  await sql(`TRUNCATE ${table}`);
  expect([first, undefined]).not.toContain(await writer.generation());
  await sql('DROP TABLE t');
  expect(await writer.generation()).toBeUndefined();
});

it('says how to let values swap that have no placeholder, and then swaps them', async () => {
  const { writer, sql, values } = await start(
    'CREATE TABLE t (id int PRIMARY KEY, n int NOT NULL UNIQUE CHECK (n IN (0, 1)))',
  );
  await writer.apply({ rows: rowsOf(2, (id) => id) });
  const rows = rowsOf(2, (id) => 1 - id);
  expect((await writer.apply({ rows })).reason).toContain('declare the constraint DEFERRABLE');
  await sql('ALTER TABLE t DROP CONSTRAINT t_n_key, ADD UNIQUE (n) DEFERRABLE');
  await writer.apply({ rows });
  expect(await values(ALL)).toEqual(rows);
});

it('warns in a check that a row which does not fit holds its commit, and speaks of no parking', async () => {
  const { writer } = await start('CREATE TABLE t (id int PRIMARY KEY, n smallint)');
  const said = async (holdsCommits) => JSON.stringify(await writer.sink.check(numbers, holdsCommits));
  expect(await said(false)).toContain('will be parked');
  expect(await said(true)).toContain('will hold the whole commit');
  expect(await said(true)).not.toContain('park');
});

const absence = hasPgBouncer ? '' : ' (skipped: pgbouncer is not installed)';
(hasPgBouncer ? it : it.skip)(`works through PgBouncer in transaction mode${absence}`, async () => {
  const pooler = await startPgBouncer(database.url);
  try {
    const { writer, values } = await start('CREATE TABLE t (id int PRIMARY KEY, n int UNIQUE)', {
      url: pooler.url,
    });
    await writer.apply({ rows: rowsOf(4, (id) => id), batchRows: 1 });
    await writer.apply({ rows: rowsOf(4, (id) => 3 - id), batchRows: 1 });
    expect(await values(ALL)).toEqual(rowsOf(4, (id) => 3 - id));
    await writer.sink.close();
  } finally {
    await pooler.stop();
  }
});
