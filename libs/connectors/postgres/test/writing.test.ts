import { COMMIT_TIME, schemaOf } from '#test/conformance/sink-worker';
import fc from 'fast-check';
import { BatchWriter } from '../src/write/batch-writer.js';
import { parkedKeys, range, useTargets } from './targets.js';

const { createTarget } = await useTargets();
const USERS = schemaOf({ id: 'int', email: 'string' });
const users = (ids, shift = 0) => ids.map((id) => [id, `u${id + shift}@example.com`]);

describe('an adopted table', () => {
  it('keeps its extra, default, identity and generated columns, and is matched without regard to case', async () => {
    const target = await createTarget(`CREATE TABLE t (
      serial bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, id int GENERATED ALWAYS AS IDENTITY UNIQUE,
      "EMAIL" varchar(50), size int GENERATED ALWAYS AS (length("EMAIL")) STORED, note text NOT NULL DEFAULT 'new')`);
    const worker = await target.start(schemaOf({ Id: 'int', size: 'int', Email: 'string' }));
    await worker.write({ version: 1, rows: [[7, 99, 'a']] });
    await target.sql("UPDATE t SET note = 'edited'");
    await worker.write({ version: 2, rows: [7, 8].map((id) => [id, 99, 'bb']) });
    expect(await target.values('SELECT * FROM t ORDER BY id')).toEqual([
      ['1', 7, 'bb', 2, 'edited'],
      ['2', 8, 'bb', 2, 'new'],
    ]);
  });

  it('may be partitioned, and a row that has no partition is parked', async () => {
    const target =
      await createTarget(`CREATE TABLE t (id int PRIMARY KEY, email text) PARTITION BY RANGE (id);
      CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (300);
      CREATE TABLE high PARTITION OF t FOR VALUES FROM (300) TO (600)`);
    const worker = await target.start(USERS);
    await worker.write({ version: 1, rows: users(range(600)) });
    await worker.write({ version: 2, rows: users(range(600, 1), 1), deletes: [[0]] });
    expect([parkedKeys(worker), await worker.rows()]).toEqual([[600], users(range(599, 1), 1)]);
  });

  it('may have a trigger that skips updates or refuses a row', async () => {
    const target = await createTarget(`CREATE TABLE t (id int PRIMARY KEY, email text);
      CREATE TRIGGER same BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();
      CREATE FUNCTION no() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RAISE 'not this one'; END$$;
      CREATE TRIGGER no BEFORE INSERT ON t FOR EACH ROW WHEN (NEW.id = 2) EXECUTE FUNCTION no()`);
    const worker = await target.start(USERS);
    await worker.write({ version: 1, rows: users([0, 1]) });
    await worker.write({ version: 2, rows: users([0, 1, 2, 3]) });
    expect(worker.parked.map(({ reason }) => reason)).toEqual(['not this one (SQLSTATE P0001)']);
    expect(await worker.rows()).toEqual(users([0, 1, 3]));
  });

  it.each([
    [
      'POSTGRES_NO_UNIQUE_KEY',
      'TABLE t (id int, email text UNIQUE)',
      /CREATE UNIQUE INDEX ON "\w+"."t" \("id"\);/,
    ],
    [
      'POSTGRES_NO_UNIQUE_KEY',
      'TABLE t (id int, email text); CREATE UNIQUE INDEX ON t (id) WHERE id > 0',
      /key/,
    ],
    [
      'POSTGRES_TABLE_UNFIT',
      'TABLE t (id int PRIMARY KEY, email text, extra int NOT NULL)',
      /"extra" DROP NOT/,
    ],
    ['POSTGRES_TABLE_UNFIT', 'TABLE t (other int PRIMARY KEY)', /no column "id"/],
    ['POSTGRES_TABLE_UNFIT', 'VIEW t AS SELECT 1 AS id', /not a table/],
  ])('stops the sink with %s after CREATE %s', async (code, ddl, fix) => {
    const target = await createTarget(`CREATE ${ddl}`);
    await expect(target.start(USERS)).rejects.toMatchObject({
      code,
      action: 'stop',
      reason: expect.stringMatching(fix),
    });
    const failed = (await (await target.open()).check(USERS)).filter(({ outcome }) => outcome === 'failed');
    expect(failed).toMatchObject([{ detail: expect.stringMatching(fix) }]);
  });

  it('is warned of by check if it is unlogged, and check adds no column to it', async () => {
    const target = await createTarget('CREATE UNLOGGED TABLE t (id int PRIMARY KEY)');
    const warning = { subject: 'table', outcome: 'warning', detail: expect.stringContaining('SET LOGGED') };
    expect(await (await target.open()).check(USERS)).toContainEqual(warning);
    expect(await target.columns()).toEqual(['id integer']);
  });

  it('stops the sink, parking nothing, when it gains a column that no row can fill', async () => {
    const target = await createTarget('CREATE TABLE t (id int PRIMARY KEY, email text, extra int)');
    const worker = await target.start(USERS);
    await target.sql('ALTER TABLE t ALTER extra SET NOT NULL');
    await expect(worker.write({ version: 1, rows: users([1]) })).rejects.toMatchObject({
      code: 'POSTGRES_TABLE_UNFIT',
    });
    expect(worker.parked).toEqual([]);
  });
});

describe('a first load', () => {
  it('takes shorter statements when the server cancels long ones', async () => {
    const target = await createTarget(`CREATE TABLE t (id int PRIMARY KEY, email text);
      CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
        IF (SELECT count(*) FROM added) > 1000 THEN RAISE query_canceled; END IF; RETURN NULL; END$$;
      CREATE TRIGGER slow AFTER INSERT ON t REFERENCING NEW TABLE AS added EXECUTE FUNCTION slow()`);
    const worker = await target.start(USERS);
    await worker.write({ version: 1, rows: users(range(5000)) });
    expect(await worker.rows()).toEqual(users(range(5000)));
  });

  it.each([5, 20_000, 39_999])(
    'parks just row %i when the server refuses it while the rest is on its way',
    async (id) => {
      const target = await createTarget(
        `CREATE TABLE t (id int PRIMARY KEY CHECK (id <> ${id}), email text)`,
      );
      const worker = await target.start(USERS);
      await worker.write({ version: 1, rows: users(range(40_000)) });
      expect([parkedKeys(worker), await target.values('SELECT count(*)::int FROM t')]).toEqual([
        [id],
        [[39_999]],
      ]);
    },
  );

  it('is not tried, and so no write is wasted, when a batch holds updates', async () => {
    const target = await createTarget('CREATE TABLE t (id int PRIMARY KEY, email text, serial serial)');
    const worker = await target.start(USERS);
    await worker.write({ version: 1, rows: users(range(600)) });
    await worker.write({ version: 2, rows: users(range(600, 300).reverse()) });
    expect(await target.values('SELECT count(*)::int, max(serial) FROM t')).toEqual([[900, 900]]);
  });

  it('is copied straight in, batch after batch, and falls back without loss when a row is already there', async () => {
    const target = await createTarget(`CREATE TABLE t (id int PRIMARY KEY, email text,
      way text DEFAULT split_part(current_query(), ' ', 1))`);
    const worker = await target.start(USERS);
    await worker.write({ version: 1, rows: users(range(5000)) });
    await worker.write({ version: 1, rows: users(range(1000, 5000)) });
    await worker.write({ version: 2, rows: users([...range(5000, 6000), 1], 1), deletes: [[0]] });
    expect(await target.values('SELECT way, count(*)::int FROM t GROUP BY 1 ORDER BY 1')).toEqual([
      ['COPY', 5999],
      ['MERGE', 5000],
    ]);
    expect(await worker.rows()).toEqual([
      ...users([1], 1),
      ...users(range(5998, 2)),
      ...users(range(5000, 6000), 1),
    ]);
  });
});

describe('a server from before MERGE', () => {
  it('is given an UPDATE and an INSERT that do the same', async () => {
    const worker = await (await createTarget()).start(USERS);
    const { db, offsets, writer } = worker.sink;
    const place = { ...writer.layout.place, serverVersion: 140_000 };
    worker.sink.writer = new BatchWriter(db, offsets, { ...writer.layout, place });
    await worker.write({ version: 1, rows: users([1, 2]) });
    await worker.write({ version: 2, rows: users([2, 3], 1) });
    expect(await worker.rows()).toEqual([...users([1]), ...users([2, 3], 1)]);
  });
});

describe('refused rows', () => {
  it('are each found with their reason, also when there are thousands', async () => {
    const target = await createTarget(
      'CREATE TABLE t (id int PRIMARY KEY CONSTRAINT even CHECK (id % 2 = 0), email text)',
    );
    const worker = await target.start(USERS);
    await worker.write({ version: 1, rows: users(range(6000)) });
    expect(parkedKeys(worker)).toEqual(range(3000).map((i) => 2 * i + 1));
    expect(worker.parked[0]).toMatchObject({
      code: 'POSTGRES_ROW_REFUSED',
      reason: expect.stringContaining('"even"'),
    });
    expect(await target.values('SELECT count(*)::int FROM t')).toEqual([[3000]]);
  });

  it.each(['', 'DEFERRABLE INITIALLY DEFERRED'])(
    'are those that break a foreign key %s, in any order',
    async (when) => {
      const target = await createTarget(
        `CREATE TABLE t (id int PRIMARY KEY, parent int REFERENCES t ${when})`,
      );
      const worker = await target.start(schemaOf({ id: 'int', parent: 'int' }));
      const family = [2, 5, 1, 4, 3].map((id) => [id, id === 5 ? null : id + 1]);
      await worker.write({ version: 1, rows: [...family, [9, 99]] });
      await worker.write({ version: 2, deletes: [[2], [1], [5]] });
      expect([parkedKeys(worker), (await worker.rows()).map(([id]) => id)]).toEqual([
        [5, 9],
        [3, 4, 5],
      ]);
    },
  );

  it('are parked before their offsets are committed', async () => {
    const target = await createTarget();
    const worker = await target.start(USERS);
    let seen;
    const park = async () =>
      void (seen = await target.values('SELECT max(next_offset) FROM tailrace_offsets'));
    await worker.apply({ ...worker.batch({ version: 1, rows: [[1, '\0']] }), park });
    expect(seen).toEqual([[null]]);
  });
});

describe('a second unique value', () => {
  async function filled(email, count = 4, more = '') {
    const target =
      await createTarget(`CREATE TABLE t (id int PRIMARY KEY, email ${email}, note text); ${more};
      CREATE TABLE orders (id int REFERENCES t ON DELETE CASCADE)`);
    const worker = await target.start(USERS);
    await worker.write({ version: 1, rows: users(range(count)) });
    await target.sql("UPDATE t SET note = 'kept'; INSERT INTO orders SELECT id FROM t");
    const expectKept = async (rows) =>
      expect(
        await target.values("SELECT id, email FROM t JOIN orders USING (id) WHERE note = 'kept' ORDER BY id"),
      ).toEqual(rows);
    return { target, worker, expectKept };
  }
  const assign = (...numbers) => numbers.map((n, id) => [id, `u${n}@example.com`]);

  it.each([
    ['text UNIQUE', ''],
    ['text UNIQUE NULLS NOT DISTINCT', ''],
    ['text UNIQUE DEFERRABLE INITIALLY DEFERRED', ''],
    ["varchar(14) NOT NULL UNIQUE CHECK (email LIKE '%@%.%')", ''],
    ['text NOT NULL', 'CREATE UNIQUE INDEX ON t (lower(email))'],
  ])('goes round a ring of rows in one batch: %s %s', async (email, more) => {
    const { worker, expectKept } = await filled(email, 4, more);
    await worker.write({ version: 2, rows: assign(1, 2, 0) });
    await worker.write({ version: 3, rows: [...assign(2, 1), [9, 'u3@example.com']] });
    await expectKept(assign(2, 1, 0, 3));
    expect(parkedKeys(worker)).toEqual([9]);
  });

  it('passes from a deleted or a changed row to a new one', async () => {
    const { worker } = await filled('text NOT NULL UNIQUE', 2);
    await worker.write({ version: 2, rows: [...users([5, 6], -5), ...users([1], 1)], deletes: [[0]] });
    expect([worker.parked, await worker.rows()]).toEqual([[], [...users([1], 1), ...users([5, 6], -5)]]);
  });

  it('moves down a long chain in any order', async () => {
    const { worker, expectKept } = await filled('text NOT NULL UNIQUE', 5000);
    await worker.write({
      version: 2,
      rows: users(
        range(5000).map((i) => (i * 1237) % 5000),
        1,
      ),
    });
    await expectKept(users(range(5000), 1));
  });

  it('is swapped when both halves, parked by separate batches, are retried together', async () => {
    const { worker, expectKept } = await filled('text NOT NULL UNIQUE', 2);
    for (const row of assign(1, 0)) await worker.write({ version: 2, rows: [row] });
    expect(parkedKeys(worker)).toEqual([0, 1]);
    await worker.retryParked();
    await expectKept(assign(1, 0));
    expect(worker.parked).toEqual([]);
  });

  it('is swapped as a number, leaving a column that others refer to alone', async () => {
    const target =
      await createTarget(`CREATE TABLE t (id int PRIMARY KEY, rank int NOT NULL UNIQUE CHECK (rank > 0),
      login text UNIQUE); CREATE TABLE posts (login text REFERENCES t (login) ON UPDATE SET NULL)`);
    const worker = await target.start(schemaOf({ id: 'int', rank: 'int', login: 'string' }));
    const ranked = (...ranks) => ranks.map((rank, id) => [id, rank, `login${id}`]);
    await worker.write({ version: 1, rows: ranked(1, 2) });
    await target.sql('INSERT INTO posts SELECT login FROM t');
    await worker.write({ version: 2, rows: ranked(2, 1) });
    expect(await target.values('SELECT id, rank, login FROM t JOIN posts USING (login) ORDER BY id')).toEqual(
      ranked(2, 1),
    );
  });

  it('parks just the rows that wait on one outside the batch, and leaves no placeholder', async () => {
    const { target, worker } = await filled('text NOT NULL UNIQUE', 0);
    const ids = range(8);
    const shuffled = fc.shuffledSubarray(range(10), { minLength: 8, maxLength: 8 });
    await fc.assert(
      fc.asyncProperty(shuffled, fc.shuffledSubarray(ids, { minLength: 5 }), async (next, written) => {
        await target.sql(
          "DELETE FROM t; INSERT INTO t SELECT i, 'u' || i || '@example.com' FROM generate_series(0, 7) i",
        );
        worker.parked.length = 0;
        await worker.write({ version: 2, rows: written.map((id) => assign(...next)[id]) });
        const moves = (id, seen = []) =>
          id > 7 || seen.includes(id) || (written.includes(id) && moves(next[id], [...seen, id]));
        expect(parkedKeys(worker)).toEqual(ids.filter((id) => written.includes(id) && !moves(id)));
        expect(await worker.rows()).toEqual(assign(...ids.map((id) => (moves(id) ? next[id] : id))));
      }),
      { seed: 3, numRuns: 25 },
    );
  });
});

describe("the sink's own columns", () => {
  const columns = { commitVersion: 'version', commitTime: 'committed', writeTime: 'written' };

  it('hold the commit and the time of the write; a soft delete hides a row until it comes back', async () => {
    const target = await createTarget('', { columns, deletes: 'soft' });
    const worker = await target.start(USERS);
    const state = () =>
      target.values(`SELECT id, version::int, committed, written > now() - interval '1 hour', _deleted_at
        FROM t WHERE id < 2 ORDER BY id`);
    const time = new Date(COMMIT_TIME);
    await worker.write({ version: 1, rows: users([0]) }, { version: 2, rows: users(range(600, 1)) });
    await worker.write({ version: 3, deletes: range(601, 1).map((id) => [id]) });
    expect(await state()).toEqual([
      [0, 1, time, true, null],
      [1, 3, time, true, time],
    ]);
    expect([await worker.rows(), await worker.sink.lookup(USERS, [[1]])]).toEqual([users([0]), []]);
    await worker.write({ version: 4, rows: users([1]) });
    expect((await state())[1]).toEqual([1, 4, time, true, null]);
  });

  it('take the types of an adopted table: a flag for deletes, whole seconds for times', async () => {
    const target = await createTarget(
      'CREATE TABLE t (id int PRIMARY KEY, email text, version int, committed timestamptz(0), written timestamp(0), gone boolean NOT NULL)',
      { columns: { ...columns, deleted: 'gone' }, deletes: 'soft' },
    );
    const worker = await target.start(USERS);
    await worker.write({ version: 1, rows: users([0, 1]) });
    await worker.write({ version: 2, deletes: [[1]] });
    const second = new Date(COMMIT_TIME - 678);
    expect(await target.values('SELECT version, committed, gone FROM t ORDER BY id')).toEqual([
      [1, second, false],
      [2, second, true],
    ]);
    expect(await worker.rows()).toEqual(users([0]));
  });

  it('stop the sink when they are too narrow', async () => {
    const target = await createTarget('CREATE TABLE t (id int PRIMARY KEY, version smallint)', { columns });
    await expect(
      (await target.start(USERS)).write({ version: 40_000, rows: users([1]) }),
    ).rejects.toMatchObject({
      code: 'POSTGRES_TYPE_MISMATCH',
      action: 'stop',
    });
  });

  it("cannot have the name of one of the pipeline's", async () => {
    const target = await createTarget('', { columns: { writeTime: 'email' } });
    await expect(target.start(USERS)).rejects.toMatchObject({ code: 'POSTGRES_COLUMN_CLASH' });
  });
});

it('merges a backlog in few statements, since each waits for a round trip', async () => {
  const target =
    await createTarget(`CREATE TABLE t (id int PRIMARY KEY, email text); CREATE TABLE statements ();
    INSERT INTO t SELECT generate_series(0, 16999);
    CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT
      AS $$BEGIN INSERT INTO statements DEFAULT VALUES; RETURN NULL; END$$;
    CREATE TRIGGER note AFTER UPDATE ON t FOR EACH STATEMENT EXECUTE FUNCTION note()`);
  const worker = await target.start(USERS);
  await worker.write({ version: 1, rows: users(range(17_000)) });
  expect(
    await target.values("SELECT count(*)::int FROM t WHERE email = 'u' || id || '@example.com'"),
  ).toEqual([[17_000]]);
  expect(await target.values('SELECT count(*)::int FROM statements')).toEqual([[2]]);
});
