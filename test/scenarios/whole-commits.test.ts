// Under `consistency: commit`, whatever happens, a reader sees only whole versions of the source.
import { sleep } from '#libs/core/async';
import { allowPruning } from '#libs/engine/operations';
import { customers, query, schema } from '#test/customers';
import { askForRepair } from '#test/fixes';
import { eventually } from '#test/project';
import { env } from '#test/stack';
import { rawRecords, send, withAdmin } from '#test/topics';
import { join } from 'node:path';
import pg from 'pg';
import { inspect } from '../../libs/connectors/delta/sink/test/lake.js';

const everyRow = (score) => `SELECT id, name, ${score} AS score FROM live`;

/** A pipeline whose source's versions are remembered, to judge what a reader sees. */
async function watched({ sink = {}, ...options } = {}) {
  const made = await customers({ ...options, sink: { consistency: 'commit', ...sink } });
  const { table, target, targetRows } = made;
  const versions = [JSON.stringify(await table.rows())];
  return {
    ...made,
    async commit(commit) {
      await table.commit(commit);
      versions.push(JSON.stringify(await table.rows()));
    },
    async expectEqual(result) {
      expect(result.errors).toEqual([]);
      expect(await targetRows()).toEqual(await table.rows());
    },
    /** Gives the versions that a reader saw during the work, in order, with -1 for any other state. */
    async seenDuring(work) {
      const client = new pg.Client(env.DATABASE_URL);
      await client.connect();
      const states = [];
      const look = async () => {
        const result = await client.query(`SELECT * FROM ${target} ORDER BY id`).catch((error) => {
          if (error.code !== '42P01') throw error;
        });
        const state = result && JSON.stringify(result.rows);
        if (state && state !== states.at(-1)) states.push(state);
      };
      let isWorking = true;
      await look();
      const reading = (async () => {
        for (; isWorking; await sleep(25)) await look();
        await look();
      })();
      await work().finally(() => ((isWorking = false), reading.finally(() => client.end())));
      return states.map((state) => versions.indexOf(state));
    },
  };
}

const expire = (topic) =>
  withAdmin(async (admin) => {
    const ends = await admin.fetchTopicOffsets(topic);
    const partitions = ends.map(({ partition, high }) => ({ partition, offset: high }));
    await admin.deleteTopicRecords({ topic, partitions });
  });

test('a throttled sink with two replicas shows whole versions of commits that outgrow transactions and memory', async () => {
  const pipeline = await watched({
    table: { rows: `SELECT range AS id, repeat('x', 40) AS name, 0 AS score FROM range(3000)` },
    limits: { batch: '32KB' },
    sink: { throttle: { rowsPerSecond: 10_000 } },
  });
  const { project, commit } = pipeline;
  const seen = await pipeline.seenDuring(async () => {
    const replicas = [await project.start(), await project.start({ roles: ['sink'] })];
    const settled = () =>
      eventually(async () => {
        await replicas[0].drain();
        await pipeline.expectEqual(await replicas[1].drain());
      });
    await settled();
    await commit({
      schema: { ...schema, tier: 'int' },
      upsert: 'SELECT id, name, 1 AS score, 7 AS tier FROM live',
    });
    await settled();
    expect(replicas.map((replica) => replica.now().sink().partitions.length).sort()).toEqual([0, 2]);
    await Promise.all(replicas.map((replica) => replica.stop()));
  });
  expect(seen).toEqual([0, 1]);
});

test('a sink that is added late to a source that never pauses loads a version, and keeps advancing', async () => {
  const pipeline = await watched({ pipeline: { pollInterval: '10ms' } });
  const { project, commit, table, target } = pipeline;
  const upstream = await project.start({ roles: ['source', 'compactor'] });
  await upstream.drain();
  let sink;
  const seen = await pipeline.seenDuring(async () => {
    const reached = new Set();
    while (reached.size < 4) {
      await commit({ upsert: everyRow(table.version + 100) });
      if (table.version === 3) sink = await project.start({ roles: ['sink'] });
      for (const { score } of await query(`SELECT score FROM ${target} LIMIT 1`).catch(() => []))
        reached.add(score);
    }
  });
  expect(seen).toEqual(seen.filter((version) => version >= 0).sort((a, b) => a - b));
  await Promise.all([upstream.stop(), sink.stop()]);
});

test('a refused row holds its commit loudly, until the target or a later commit is put right', async () => {
  const pipeline = await watched();
  const { project, commit, target, targetRows } = pipeline;
  const running = await project.start();
  await running.drain();
  const before = await targetRows();
  await query(`ALTER TABLE ${target} ADD CONSTRAINT picky CHECK (score < 50)`);
  await commit({ upsert: everyRow('if(id = 3, 50, 1)') });
  const { state, error, parked } = (await running.drain()).sink();
  expect([state, parked, await targetRows()]).toEqual(['stopped', 0, before]);
  expect(error.message).toMatch(/^COMMIT_HELD: Version 1 is held.*"id":3.*picky.*stays at version 0/);

  await commit({ upsert: [{ id: 3, name: 'Fixed', score: 3 }] });
  await pipeline.expectEqual(await running.drain());

  await commit({ upsert: everyRow(60) });
  expect((await running.drain()).sink().state).toBe('stopped');
  await query(`ALTER TABLE ${target} DROP CONSTRAINT picky`);
  await eventually(() => pipeline.expectEqual(running.now()));
  await running.stop();
});

test('held deletes leave the target at the version before them, without the columns that came with them', async () => {
  const pipeline = await watched({ pipeline: { deleteGuard: { minRows: 2 } } });
  const { project, commit } = pipeline;
  await project.runOnce({ roles: ['source'] });
  await commit({ upsert: everyRow(1) });
  await commit({ schema: { ...schema, tier: 'int' }, delete: [0, 1, 2, 3, 4, 5, 6] });
  const running = await project.start();
  expect(await pipeline.seenDuring(running.drain)).toEqual([1]);
  await project.kafka.control.request('customers', { type: 'allow-deletes', hold: 'version 2' });
  await eventually(async () => pipeline.expectEqual(await running.drain()));
  await running.stop();
});

test('a sink that was away for longer than the changes are kept catches up at once, deletes included', async () => {
  const pipeline = await watched();
  const { project, commit, topic } = pipeline;
  await project.runOnce();
  await commit({ upsert: everyRow(1) });
  await commit({ delete: [2] });
  await project.runOnce({ roles: ['source', 'compactor'] });
  await expire(topic('changes'));
  const seen = await pipeline.seenDuring(async () =>
    pipeline.expectEqual(await project.runOnce({ roles: ['sink'] })),
  );
  expect(seen).toEqual([0, 2]);
});

test('an adopted table becomes a version at once, and the guard holds the deletes of too many extra rows', async () => {
  const pipeline = await watched({ pipeline: { deleteGuard: { minRows: 2 } } });
  const { project, target, targetRows } = pipeline;
  await query(`CREATE SCHEMA ${target.split('.')[0]}; CREATE TABLE ${target} (id int PRIMARY KEY, name text, score int);
    INSERT INTO ${target} SELECT n, 'Old', 0 FROM generate_series(8, 19) n`);
  const before = await targetRows();
  const running = await project.start();
  const { state, error } = (await running.drain()).sink();
  expect([state, await targetRows()]).toEqual(['held', before]);
  expect(error.message).toMatch(/lacks 10 of the target's 12 rows.*--allow-deletes/);
  const seen = await pipeline.seenDuring(async () => {
    await eventually(
      async () => (await allowPruning(project.kafka, project.kafka.config.pipelines[0], false)) === 10,
    );
    await eventually(async () => pipeline.expectEqual(await running.drain()));
  });
  expect(seen).toEqual([-1, 0]);
  await running.stop();
});

test('an emptied table is refilled at once, and a repair, an audit and a damaged record keep it at a version', async () => {
  const pipeline = await watched();
  const { project, commit, target, topic } = pipeline;
  const running = await project.start();
  const recovered = () => eventually(async () => pipeline.expectEqual(await running.drain()));
  await running.drain();
  await query(`TRUNCATE ${target}`);
  expect(
    await pipeline.seenDuring(() => commit({ upsert: [{ id: 1, name: 'One', score: 1 }] }).then(recovered)),
  ).toEqual([-1, 1]);

  await query(`UPDATE ${target} SET score = -1 WHERE id < 6; INSERT INTO ${target} VALUES (99, 'Extra', 0)`);
  expect(await pipeline.seenDuring(() => askForRepair(project).then(recovered))).toEqual([-1, 1]);

  await query(`UPDATE ${target} SET score = -1 WHERE id = 7`);
  await project.kafka.control.askAudit('customers', 'app');
  await recovered();
  expect(running.now().sink().audit.repaired.different).toBe(1);

  const [{ key, partition }] = await rawRecords(topic('changes'));
  await send(topic('changes'), [{ key, partition, value: 'not Avro' }]);
  await commit({ upsert: [{ id: 50, name: 'Late', score: 1 }] });
  await recovered();
  await running.stop();
});

test('no commit is written on top of a table that was emptied after deletes, or reloaded with old rows', async () => {
  const pipeline = await watched();
  const { project, commit, target } = pipeline;
  let running = await project.start();
  const recovered = () => eventually(async () => pipeline.expectEqual(await running.drain()));
  const add = (id) => commit({ upsert: [{ id, name: 'New', score: 1 }] }).then(recovered);
  await running.drain();
  await query(`CREATE TABLE ${target}_dump AS TABLE ${target};
    CREATE TABLE ${target}_sizes (rows int);
    CREATE FUNCTION ${target}_count() RETURNS trigger LANGUAGE plpgsql
      AS 'BEGIN INSERT INTO ${target}_sizes SELECT count(*) FROM ${target}; RETURN NULL; END';
    CREATE CONSTRAINT TRIGGER counted AFTER INSERT ON ${target} INITIALLY DEFERRED
      FOR EACH ROW WHEN (NEW.id > 49) EXECUTE FUNCTION ${target}_count()`);
  const reload = () => query(`TRUNCATE ${target}; INSERT INTO ${target} TABLE ${target}_dump`);

  await commit({ delete: [0] }).then(recovered);
  await query(`DELETE FROM ${target}`);
  await add(50);
  await reload();
  await add(51);
  expect(await query(`SELECT DISTINCT rows FROM ${target}_sizes ORDER BY rows`)).toEqual([
    { rows: 10 },
    { rows: 11 },
  ]);

  await running.stop();
  await reload();
  running = await project.start();
  await recovered();
  await running.stop();
});

test('the view shows no version while a table that was emptied between two runs waits for its refill', async () => {
  const { project, target } = await watched();
  const shown = () => query(`SELECT version::int FROM ${target.split('.')[0]}.tailrace_versions`);
  await project.runOnce();
  await query(`TRUNCATE ${target}; ALTER TABLE ${target} ADD CHECK (id < 0)`);
  expect(await shown()).toEqual([{ version: 0 }]);
  expect((await project.runOnce({ roles: ['sink'] })).sink().error.code).toBe('COMMIT_HELD');
  expect(await shown()).toEqual([]);
});

test('a sink switches to whole commits and back, and leaves no parked row behind', async () => {
  const pipeline = await watched({ sink: { consistency: 'row' } });
  const { project, commit, target, reconfigure } = pipeline;
  await project.runOnce();
  await query(`ALTER TABLE ${target} ADD CONSTRAINT picky CHECK (score < 50)`);
  await commit({ upsert: [{ id: 3, name: 'Parked', score: 50 }] });
  expect((await project.runOnce()).sink().parked).toBe(1);
  for (const [at, consistency] of ['commit', 'row', 'commit'].entries()) {
    await commit({ upsert: everyRow(at + 10), delete: [] });
    await commit({ delete: [at] });
    reconfigure({}, { consistency });
    const result = await project.runOnce();
    await pipeline.expectEqual(result);
    expect(result.sink().parked).toBe(0);
  }
});

test('a resync onto a wider key takes with it the rows that were deleted meanwhile', async () => {
  const pipeline = await watched();
  const { project, commit, reconfigure, resync, topic } = pipeline;
  await project.runOnce();
  for (const name of ['changes', 'latest']) {
    const headers = { 'content-type': 'application/json' };
    const body = JSON.stringify({ compatibility: 'NONE' });
    await fetch(`${env.SCHEMA_REGISTRY_URL}/config/${topic(name)}-key`, { method: 'PUT', headers, body });
  }
  await commit({ delete: [4] });
  reconfigure({ key: ['id', 'name'] });
  await resync();
  const running = await project.start();
  const seen = await pipeline.seenDuring(() =>
    eventually(async () => pipeline.expectEqual(await running.drain())),
  );
  expect(seen).toEqual([0, 1]);
  await running.stop();
});

test('a Delta target gets one commit for a load, and one for a resync with a new column', async () => {
  const sinks = { lake: { type: 'delta', path: './copy', consistency: 'commit' } };
  const { project, table, reconfigure } = await customers({ pipeline: { sinks } });
  const copy = () => inspect(join(project.folder, 'copy'));
  expect((await project.runOnce()).errors).toEqual([]);
  await table.commit({ delete: [0] });
  reconfigure({ derive: { twice: 'score * 2' } });
  expect((await project.runOnce()).errors).toEqual([]);
  const rows = (await table.rows()).map(({ id, name, score }) => [id, name, score, score * 2]);
  expect([(await copy()).version, await (await copy()).rows()]).toEqual([1, rows]);
});
