import { sleep } from '#libs/core/async';
import { startFaultProxy } from '#test/servers/fault-proxy';
import { schemaOf } from '#test/conformance/sink-worker';
import { uniqueName } from '#test/stack';
import pg from 'pg';
import { from as copyFrom } from 'pg-copy-streams';
import { TRANSACTION_NAME } from '../src/connection/connection.js';
import { parkedKeys, range, useTargets } from './targets.js';

const { database, createTarget } = await useTargets();
const USERS = schemaOf({ id: 'int', email: 'string' });
const users = (ids) => ids.map((id) => [id, `u${id}@example.com`]);
const urlWith = (parts) => Object.assign(new URL(database.url), parts).href;

async function until(query) {
  while ((await database.query(query)).length === 0) await sleep(20);
}
const someoneWaits = () =>
  until("SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'");

async function session(name = 'application') {
  const client = new pg.Client({ connectionString: database.url, application_name: name });
  await client.on('error', () => undefined).connect();
  return client;
}

describe('stored offsets', () => {
  it('start from nothing for a table that was made anew, also under a running sink', async () => {
    const target = await createTarget();
    const worker = await target.start(USERS);
    await worker.write({ version: 1, rows: users([1]) });
    await target.sql('DROP TABLE t');
    await expect(worker.write({ version: 2, rows: users([2]) })).rejects.toMatchObject({ action: 'retry' });
    await target.sql('CREATE TABLE t (id int PRIMARY KEY, email text)');
    await expect(worker.write({ version: 2, rows: users([2]) })).rejects.toMatchObject({
      code: 'SINK_FENCED',
    });
    expect((await worker.start()).offsets.size).toBe(0);
    expect(await target.values('SELECT count(*)::int FROM tailrace_offsets')).toEqual([[2]]);
  });

  it('belong to one table, so that another is filled from the start and the first can be taken up again', async () => {
    const target = await createTarget();
    await (await target.start(USERS)).write({ version: 1, rows: users([1]) });
    expect((await target.start(USERS, { table: `${target.schema}."Other.Table"` })).offsets.size).toBe(0);
    expect([...(await target.start(USERS)).offsets]).toEqual([[0, 2]]);
  });

  it('survive a dump and restore, in which every table gets a new identity', async () => {
    const target = await createTarget();
    await (await target.start(USERS)).write({ version: 1, rows: users([1]) });
    // As pg_dump does: the tables first, then their rows as text.
    const tables = ['t', 'tailrace_offsets', 'tailrace_columns'];
    await target.sql(
      [
        ...tables.map((it) => `CREATE TABLE ${it}_dump AS SELECT ${it}::text AS line FROM ${it}`),
        ...tables.map(
          (it) =>
            `ALTER TABLE ${it} RENAME TO old; CREATE TABLE ${it} (LIKE old INCLUDING ALL); DROP TABLE old`,
        ),
        ...tables.map((it) => `INSERT INTO ${it} SELECT (line::${it}).* FROM ${it}_dump`),
      ].join(';'),
    );
    expect([...(await target.start(USERS)).offsets]).toEqual([[0, 2]]);
  });

  it.each(['tailrace_offsets', 'tailrace_columns'])('are refused in a newer format of %s', async (table) => {
    const state = await createTarget();
    const target = await createTarget('', { stateSchema: state.schema });
    await target.start(USERS);
    await state.sql(`UPDATE ${table} SET format = 2`);
    await expect(target.start(USERS)).rejects.toMatchObject({
      code: 'POSTGRES_STATE_TOO_NEW',
      action: 'stop',
    });
  });
});

describe('other sessions', () => {
  it('cannot keep the partitions by freezing in a transaction', async () => {
    const target = await createTarget();
    const frozen = await target.start(USERS);
    let thaw;
    let writing;
    await new Promise((reached) => {
      const park = () => new Promise((resolve) => reached((thaw = resolve)));
      writing = frozen.apply({ ...frozen.batch({ version: 1, rows: [...users([1]), [2, '\0']] }), park });
    });
    const owner = await target.start(USERS);
    await owner.write({ version: 1, rows: users([3]) });
    thaw();
    await expect(writing).rejects.toMatchObject({ action: 'retry' });
    expect(await owner.rows()).toEqual(users([3]));
  });

  it("cannot hold up DDL by freezing in a sink's COPY, while an application's session is left alone", async () => {
    const target = await createTarget();
    const worker = await target.start(USERS);
    const [frozen, application] = [await session(TRANSACTION_NAME), await session('tailrace')];
    frozen.query(copyFrom(`COPY ${target.schema}.t FROM STDIN`)).on('error', () => undefined);
    await application.query(`BEGIN; SELECT FROM ${target.schema}.t`);
    await until('SELECT 1 FROM pg_stat_progress_copy WHERE datname = current_database()');
    const grown = schemaOf({ id: 'int', email: 'string', tier: 'string' });
    await expect(worker.evolve(grown)).rejects.toMatchObject({ code: 'POSTGRES_BUSY', action: 'retry' });
    await application.query('COMMIT');
    await application.end();
    await worker.evolve(grown);
    expect(await target.columns()).toContain('tier text');
  });

  it('may deadlock with a batch, which is then written again', async () => {
    const target = await createTarget();
    const worker = await target.start(USERS);
    await worker.write({ version: 1, rows: users([1, 2]) });
    const other = await session();
    const touch = (id) => other.query(`UPDATE ${target.schema}.t SET email = 'other' WHERE id = ${id}`);
    await other.query("BEGIN; SET LOCAL deadlock_timeout = '1h'");
    await touch(2);
    // The sink must be the second to wait, because a session looks for a deadlock only once.
    const gate = await session();
    await gate.query(`BEGIN; SELECT FROM ${target.schema}.t WHERE id = 1 FOR UPDATE`);
    const writing = worker.write({ version: 2, rows: users([1, 2]) });
    await someoneWaits();
    const blocked = other.query(`UPDATE ${target.schema}.tailrace_offsets SET format = format`);
    await until(`SELECT 1 FROM pg_locks WHERE pid = ${other.processID} AND NOT granted`);
    await gate.end();
    await blocked;
    await other.query('COMMIT');
    await Promise.all([writing, other.end()]);
    expect(await worker.rows()).toEqual(users([1, 2]));
  });

  it('may create the same schema and tables at the same moment', async () => {
    const [target, schema] = [await createTarget(), uniqueName('s')];
    await Promise.all(range(6).map((i) => target.start(USERS, { table: `${schema}.t${i % 2}` }, [i])));
    expect(await target.values(`SELECT count(*)::int FROM ${schema}.tailrace_offsets`)).toEqual([[6]]);
  });
});

describe('the connection', () => {
  let proxy;
  beforeEach(async () => (proxy = await startFaultProxy(database.url, /COMMIT\0/)));
  afterEach(() => proxy.stop());

  it('is made again after the server has hung up on it while idle', async () => {
    const name = uniqueName('app');
    const worker = await (
      await createTarget()
    ).start(USERS, { url: `${database.url}?application_name=${name}` });
    const ended = await database.query(
      `SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE application_name = '${name}'`,
    );
    expect(ended).toHaveLength(1);
    await worker.write({ version: 1, rows: users([1]) });
    expect(await worker.rows()).toEqual(users([1]));
  });

  it('is given up when no answer comes, and the batch is not written twice', async () => {
    const target = await createTarget('', { url: proxy.through(database.url), timeout: '1s' });
    // On a loaded machine even the start may run into so short a timeout.
    const start = () =>
      target.start(USERS).catch((error) => (error.action === 'retry' ? start() : Promise.reject(error)));
    const worker = await start();
    void proxy.inject('answerHeld');
    await worker.deliver(worker.batch({ version: 1, rows: users([1]) }));
    expect(worker.errors[0].message).toMatch(/^POSTGRES_UNAVAILABLE: .*no answer/);
    expect([[...worker.offsets], await target.values('SELECT * FROM t')]).toEqual([[[0, 2]], users([1])]);
  });

  it('may be cut in the middle of a COPY', async () => {
    const cutter = await startFaultProxy(database.url, /COPY "/);
    const worker = await (await createTarget()).start(USERS, { url: cutter.through(database.url) });
    void cutter.inject('failedAfterWrite');
    await worker.deliver(worker.batch({ version: 1, rows: users(range(5000)) }));
    expect([worker.errors.length, (await worker.rows()).length]).toEqual([1, 5000]);
    await cutter.stop();
  });

  it('stops the sink on a wrong password, which no message shows', async () => {
    const password = 'wr0ng/p@ss';
    const target = await createTarget('', { url: urlWith({ password: encodeURIComponent(password) }) });
    const error = await target.start(USERS).catch((thrown) => thrown);
    expect(error).toMatchObject({ code: 'POSTGRES_LOGIN', action: 'stop' });
    expect(await (await target.open()).check(USERS)).toMatchObject([
      { subject: 'connection', outcome: 'failed' },
    ]);
    expect(error.message).not.toContain('wr0ng');
  });

  it('waits out a read-only database, parking nothing', async () => {
    const target = await createTarget('', {
      url: `${database.url}?options=-c%20default_transaction_read_only%3Don`,
    });
    await expect(target.start(USERS)).rejects.toMatchObject({ code: 'POSTGRES_READ_ONLY', action: 'retry' });
    expect((await (await target.open()).check(USERS))[0]).toMatchObject({ outcome: 'failed' });
  });
});

describe('a role with few rights', () => {
  it('is told by check what to be granted, needs no more, and stops when a right is taken away', async () => {
    const [target, role] = [
      await createTarget('CREATE TABLE t (id int PRIMARY KEY, email varchar(20))'),
      uniqueName('r'),
    ];
    await target.start(USERS);
    await target.sql(`CREATE ROLE ${role} LOGIN PASSWORD 'few-rights'; REVOKE TEMP ON DATABASE ${database.name} FROM PUBLIC;
      ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY everyone ON t USING (true)`);
    const options = { url: urlWith({ username: role, password: 'few-rights' }) };
    const sink = await target.open(options);
    const failures = async () => (await sink.check(USERS)).filter(({ outcome }) => outcome === 'failed');
    await target.sql((await failures())[0].detail.split('run:\n')[1]);
    expect((await sink.check(USERS)).map(({ subject, outcome }) => `${subject}: ${outcome}`)).toEqual([
      'connection: ok',
      'permission to write: ok',
      'table: ok',
      'type fit: warning',
      'version view: ok',
    ]);
    const worker = await target.start(USERS, options);
    await worker.write({ version: 1, rows: users(range(600)) });
    await target.sql(`REVOKE UPDATE ON t FROM ${role}`);
    await expect(worker.write({ version: 2, rows: users([1]) })).rejects.toMatchObject({
      code: 'POSTGRES_PERMISSION',
      action: 'stop',
    });
    expect(worker.parked).toEqual([]);
    await target.sql(`DROP OWNED BY ${role}; DROP ROLE ${role}`);
  });
});

describe('a database that is not UTF-8', () => {
  it('has the rows parked whose letters it lacks', async () => {
    const name = uniqueName('db');
    await database.query(
      `CREATE DATABASE ${name} TEMPLATE template0 ENCODING LATIN1 LOCALE_PROVIDER libc LOCALE 'C'`,
    );
    const worker = await (
      await createTarget()
    ).start(USERS, { url: urlWith({ pathname: name }), table: 'T' });
    await worker.write({ version: 1, rows: ['é', '😀', 'a', 'b', '漢'].map((text, id) => [id, text]) });
    expect([parkedKeys(worker), (await worker.rows()).map(([, text]) => text).join('')]).toEqual([
      [1, 4],
      'éab',
    ]);
    await database.query(`DROP DATABASE ${name} WITH (FORCE)`);
  });
});
