import { allowDeletes } from '#libs/engine/operations';
import { WorkerStatus, readRejected } from '#libs/engine/pipeline';
import { customers, query, rowsUpTo, schema } from '#test/customers';
import { DeltaTable } from '#test/delta-table';
import { eventually } from '#test/project';
import { events } from '#test/topics';
import { jest } from '@jest/globals';
import { rmSync } from 'node:fs';

async function all(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

async function allowAnyKey(project, topic) {
  for (const name of ['changes', 'latest']) {
    await fetch(`${project.kafka.config.schemaRegistry.url}/config/${topic(name)}-key`, {
      method: 'PUT',
      headers: { 'content-type': 'application/json' },
      body: '{"compatibility":"NONE"}',
    });
  }
}

describe('keys', () => {
  test('keeps a row with a null key for inspection while the others flow', async () => {
    const { project, table, topic, targetRows } = await customers();
    await table.commit({
      append: [
        { id: null, name: 'No key' },
        { id: 10, name: 'Keyed' },
      ],
    });
    const run = await project.runOnce();
    expect([run.errors, run.source().rejected]).toEqual([[], 1]);
    expect(await targetRows()).toHaveLength(11);
    expect(await all(readRejected(project.kafka.cluster, topic('rejected')))).toMatchObject([
      { code: 'NULL_KEY', content: '{"id":null,"name":"No key","score":null}' },
    ]);
  });

  test('stops with examples, and publishes nothing, when a snapshot has duplicate keys in different files', async () => {
    const { project, table, topic, reconfigure, targetRows } = await customers();
    await table.commit({ append: [{ id: 3, name: 'Again' }] });
    expect((await project.runOnce()).errors).toEqual([
      expect.stringMatching(/^DUPLICATE_KEY: .*\{"id":3\}.*winnerBy/),
    ]);
    expect(await events(topic('changes'))).toEqual([]);
    reconfigure({ key: ['name'] });
    expect((await project.runOnce()).errors).toEqual([]);
    expect(await targetRows()).toHaveLength(11);
  });

  // A few rows are checked in hand, and many by a query.
  test.each([10, 5000])(
    'publishes the commits before one with duplicate keys, and goes on after a resync (%i rows)',
    async (count) => {
      const { project, table, targetRows, resync } = await customers({ table: { rows: rowsUpTo(count) } });
      await project.runOnce();
      await table.commit({
        delete: [0],
        upsert: 'SELECT id, name, score + 1 AS score FROM live WHERE id > 0',
      });
      const beforeDuplicates = await table.rows();
      await table.commit({
        append: [
          { id: -20, name: 'a' },
          { id: -20, name: 'b' },
        ],
      });
      const running = await project.start();
      expect((await running.drain()).errors).toEqual([
        expect.stringMatching(/^DUPLICATE_KEY: Version 2 .*\{"id":-20\}/),
      ]);
      expect(await targetRows()).toEqual(beforeDuplicates);
      await running.stop();

      await table.commit({ upsert: [{ id: -20, name: 'only' }] });
      await resync();
      expect((await project.runOnce()).errors).toEqual([]);
      expect(await targetRows()).toEqual(await table.rows());
    },
  );

  test('waits for the operator when the key changes, and then moves every row to the new key', async () => {
    const { project, table, target, topic, targetRows, reconfigure, resync } = await customers();
    await project.runOnce();
    await table.commit({ delete: [4] });
    reconfigure({ key: ['name'] });
    expect((await project.runOnce()).errors).toEqual([
      expect.stringMatching(/^KEY_CHANGED: .*\(id int\).*\(name string\)/),
    ]);

    await query(`CREATE UNIQUE INDEX ON ${target} (name)`);
    await allowAnyKey(project, topic);
    await resync();
    expect((await project.runOnce()).errors).toEqual([]);
    expect(await targetRows()).toEqual(await table.rows());
    const state = new Map(
      (await events(topic('latest'))).map(({ key, value }) => [JSON.stringify(key), value]),
    );
    expect(
      [...state]
        .filter(([, value]) => value)
        .map(([key]) => key)
        .sort(),
    ).toEqual((await table.rows()).map(({ name }) => JSON.stringify({ name })));
  });

  test('reports a row that stays in the target because the new key is a column that it never had', async () => {
    const { project, table, target, topic, reconfigure, resync } = await customers({
      table: { rows: rowsUpTo(2) },
    });
    await project.runOnce();
    await table.commit({ schema: { number: 'int' }, overwrite: [{ number: 0 }, { number: 4 }] });
    reconfigure({ key: ['number'] });
    await query(`ALTER TABLE ${target} RENAME id TO number`);
    await allowAnyKey(project, topic);
    await resync();
    await project.runOnce({ roles: ['source', 'compactor'] });
    expect((await project.runOnce()).sink().audit).toMatchObject({ missing: 0, different: 0, extra: 1 });
  });

  test('loses no delete when the move to a new key is cut short', async () => {
    const { project, table, target, topic, targetRows, reconfigure, resync } = await customers({
      topics: { maxMessageSize: '64KB' },
      limits: { batch: '64KB' },
      table: { schema: { ...schema, note: 'string' }, rows: `SELECT *, '' AS note FROM (${rowsUpTo(2100)})` },
    });
    await project.runOnce();
    const first = { id: 0, name: 'Customer 0' };
    await table.commit({ delete: [4], upsert: [{ ...first, note: 'x'.repeat(70_000) }] });
    reconfigure({ key: ['name'] });
    await query(`CREATE UNIQUE INDEX ON ${target} (name)`);
    await allowAnyKey(project, topic);
    await resync();
    expect((await project.runOnce({ roles: ['source'] })).errors).toEqual([
      expect.stringMatching(/^ROW_TOO_LARGE/),
    ]);
    await table.commit({ upsert: [first] });
    expect((await project.runOnce()).errors).toEqual([]);
    expect(await targetRows()).toEqual(await table.rows());
  });
});

test('publishes a commit to a local table without waiting for the next poll', async () => {
  const { project, table, targetRows } = await customers();
  const running = await project.start();
  await running.drain();
  // From here on no rest ends by itself.
  const rest = WorkerStatus.prototype.rest;
  const resting = jest.spyOn(WorkerStatus.prototype, 'rest').mockImplementation(function (_, signal) {
    return rest.call(this, 3_600_000, signal);
  });
  try {
    await eventually(() => expect(resting).toHaveBeenCalled());
    await table.commit({ delete: [3] });
    await eventually(async () => expect(await targetRows()).toEqual(await table.rows()));
  } finally {
    resting.mockRestore();
    await running.stop();
  }
});

describe('resync', () => {
  test('converges after the history was vacuumed, and rewrites no unchanged row', async () => {
    const { project, table, targetRows } = await customers({ table: { rows: rowsUpTo(100) } });
    await project.runOnce();
    const stamps = async () =>
      new Map((await targetRows('id, xmin::text')).map(({ id, xmin }) => [id, xmin]));
    const before = await stamps();
    await table.commit({
      upsert: [
        { id: 1, name: 'Changed', score: 1 },
        { id: 500, name: 'New', score: 1 },
      ],
    });
    await table.commit({ delete: [2, 3] });
    await table.vacuum();
    await table.cleanLog();

    const run = await project.runOnce();
    expect([run.errors, run.sink().written, run.sink().deleted]).toEqual([[], 2, 2]);
    expect(await targetRows()).toEqual(await table.rows());
    expect([...(await stamps())].filter(([id, stamp]) => before.get(id) !== stamp).map(([id]) => id)).toEqual(
      [1, 500],
    );
    expect(project.logs).toContainEqual(
      expect.objectContaining({
        level: 'warn',
        msg: expect.stringContaining('history that it needs is gone'),
      }),
    );
  });

  test('runs by itself, in a higher epoch, when a transform changes', async () => {
    const { project, topic, targetRows, reconfigure } = await customers();
    await project.runOnce();
    reconfigure({ where: 'ID < 8', derive: { shout: `CASE WHEN id = 1 THEN upper(name) END` } });
    const run = await project.runOnce();
    expect([run.errors, run.sink().written, run.sink().deleted]).toEqual([[], 1, 2]);
    expect((await targetRows()).map(({ shout }) => shout)).toEqual([
      null,
      'CUSTOMER 1',
      ...Array(6).fill(null),
    ]);
    const [read, updated] = (await events(topic('changes'))).filter(({ key }) => key.id === 1);
    expect(updated.epoch).toBeGreaterThan(read.epoch);
    expect(updated.value).toMatchObject({ op: 'u', before: { shout: null }, after: { shout: 'CUSTOMER 1' } });
  });

  test('waits for the operator when the table was replaced, if told to, and then publishes the differences', async () => {
    const { project, path, targetRows, resync } = await customers({ source: { replaced: 'stop' } });
    await project.runOnce();
    rmSync(path, { recursive: true });
    const table = await DeltaTable.create(path, { schema, rows: rowsUpTo(9) });
    expect((await project.runOnce()).errors).toEqual([expect.stringMatching(/^DELTA_TABLE_REPLACED/)]);
    await resync();
    expect((await project.runOnce()).sink()).toMatchObject({ written: 0, deleted: 1 });
    expect(await targetRows()).toEqual(await table.rows());
  });
});

describe('schema changes', () => {
  test('stops before it publishes a change that targets cannot follow, and goes on once it is cast back', async () => {
    const { project, table, topic, targetRows, reconfigure } = await customers();
    await project.runOnce();
    await table.commit({
      schema: { ...schema, score: 'boolean' },
      overwrite: [{ id: 1, name: 'One', score: true }],
    });
    expect((await project.runOnce()).errors).toEqual([
      expect.stringMatching(/^SCHEMA_INCOMPATIBLE: .*"score" changed from int to boolean.*derive/),
    ]);
    expect(await events(topic('changes'))).toHaveLength(10);
    reconfigure({ derive: { score: 'score::INT' } });
    expect((await project.runOnce()).errors).toEqual([]);
    expect(await targetRows()).toEqual([{ id: 1, name: 'One', score: 1 }]);
  });

  test('adds a column to the target with no row to carry it, and clears one that was dropped and added again', async () => {
    const { project, table, targetRows } = await customers({ table: { rows: rowsUpTo(1) } });
    const running = await project.start();
    await running.drain();
    await table.commit({ schema: { ...schema, note: 'string' } });
    await running.drain();
    expect(await targetRows()).toEqual([{ id: 0, name: 'Customer 0', score: 0, note: null }]);
    await table.commit({
      schema: { id: 'int', score: 'int', note: 'string' },
      overwrite: [{ id: 0, score: 1 }],
    });
    await running.drain();
    expect(await targetRows()).toEqual([{ id: 0, name: 'Customer 0', score: 1, note: null }]);
    await table.commit({ schema: { ...schema, note: 'string' } });
    expect((await running.drain()).errors).toEqual([]);
    expect(await targetRows()).toEqual([{ id: 0, name: null, score: 1, note: null }]);
    await running.stop();
  });
});

describe('the delete guard', () => {
  test('holds an empty overwrite, through restarts, until it is allowed, and holds the next one again', async () => {
    const { project, table, targetRows } = await customers({ table: { rows: rowsUpTo(1500) } });
    const allow = async () => {
      const { checkpoints, control } = project.kafka;
      await checkpoints.table.sync();
      await control.request('customers', {
        type: 'allow-deletes',
        hold: checkpoints.checkpoint('customers').held.id,
      });
    };
    await project.runOnce();
    await table.commit({ delete: [0] });
    await table.commit({ overwrite: [] });
    for (let run = 0; run < 2; run++) {
      expect((await project.runOnce()).errors).toEqual([
        expect.stringMatching(/^MASS_DELETE_HELD: .*1499 of the 1499 rows.*--allow-deletes/),
      ]);
      expect(await targetRows()).toHaveLength(1499);
    }
    await allow();
    await table.commit({ overwrite: rowsUpTo(1200) });
    await table.commit({ delete: 'SELECT id FROM live WHERE id >= 500' });
    const run = await project.runOnce();
    expect(run.errors).toEqual([
      expect.stringMatching(/^MASS_DELETE_HELD: .*version 4 .*700 of the 1200 rows/),
    ]);
    expect(run.source()).toMatchObject({ deleted: 1499, written: 1200 });
  });

  test('holds a resync too, and lets one skip a wipe that was undone', async () => {
    const { project, table, targetRows, resync } = await customers({ table: { rows: rowsUpTo(1500) } });
    await project.runOnce();
    await table.commit({ overwrite: [] });
    await resync();
    expect((await project.runOnce()).errors).toEqual([
      expect.stringMatching(/^MASS_DELETE_HELD: The resync would delete 1500/),
    ]);
    await table.commit({ overwrite: rowsUpTo(1499) });
    await resync();
    expect((await project.runOnce()).sink()).toMatchObject({ written: 0, deleted: 1 });
    expect(await targetRows()).toHaveLength(1499);
  });

  test('holds an allowed resync again if it would by then delete far more', async () => {
    const { project, table, targetRows, resync } = await customers({
      pipeline: { deleteGuard: { minRows: 1 } },
    });
    const source = async () => (await project.runOnce({ roles: ['source'] })).errors;
    await source();
    await table.commit({ overwrite: rowsUpTo(4) });
    await resync();
    expect(await source()).toEqual([expect.stringContaining('The resync would delete 6 of the 10')]);
    await allowDeletes(project.kafka, 'customers');
    await table.commit({ overwrite: [] });
    expect(await source()).toEqual([expect.stringContaining('The resync would delete 10 of the 10')]);
    expect(await source()).toHaveLength(1);

    await table.commit({ overwrite: rowsUpTo(4) });
    await allowDeletes(project.kafka, 'customers');
    expect((await project.runOnce()).errors).toEqual([]);
    expect(await targetRows()).toHaveLength(4);
  });
});

test('stops at a row that the topic cannot hold, names its key, and goes on once the column is left out', async () => {
  const { project, table, targetRows, reconfigure } = await customers({
    topics: { maxMessageSize: '64KB' },
    table: { rows: rowsUpTo(5000) },
  });
  expect((await project.runOnce()).errors).toEqual([]);
  await table.commit({ upsert: [{ id: 7, name: 'x'.repeat(70_000), score: 99 }] });
  expect((await project.runOnce()).errors).toEqual([
    expect.stringMatching(/^ROW_TOO_LARGE: The event for key \{"id":7\}/),
  ]);
  reconfigure({ select: ['score'] });
  expect((await project.runOnce()).errors).toEqual([]);
  expect((await targetRows())[7]).toEqual({ id: 7, name: 'Customer 7', score: 99 });
});
