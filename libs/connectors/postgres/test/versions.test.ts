import { queryOnce } from '#test/stack';
import { useTargets } from './targets.js';

const { createTarget } = await useTargets();
const schema = { columns: [{ name: 'id', type: { kind: 'int' } }], key: [0] };
const TIME = Date.UTC(2026, 0, 2, 3, 4, 5, 678);

/** A worker with one of two partitions, which has stored an offset. */
async function replica(target, partition, options = {}) {
  const sink = await target.open(options);
  await sink.prepare(schema);
  const from = await sink.claim([partition]);
  const offsets = new Map([[partition, 7]]);
  await sink.apply({ changes: [], from, to: offsets });
  return (held) => sink.recordVersion({ held, partitions: [partition], partitionCount: 2 }, offsets);
}

test('the view shows a role with no other grant the oldest version that the replicas hold, and only for a table that exists', async () => {
  const target = await createTarget();
  const [first, second] = [await replica(target, 0), await replica(target, 1)];
  await first({ sequence: 1, version: 9, time: TIME });
  const reader = await target.role('GRANT SELECT ON tailrace_versions TO $role');
  const shown = async () =>
    (await queryOnce(reader, `SELECT version::int, commit_time FROM ${target.schema}.tailrace_versions`)).map(
      Object.values,
    );
  expect(await shown()).toEqual([]);
  await second({ sequence: 2, version: 0 });
  expect(await shown()).toEqual([[9, new Date(TIME)]]);
  await first({ sequence: 3, version: 1 });
  expect(await shown()).toEqual([[0, null]]);
  await first(undefined);
  expect(await shown()).toEqual([]);
  await first({ sequence: 3, version: 1 });
  await target.sql('DROP TABLE t');
  expect(await shown()).toEqual([]);
});

test('no version is recorded by a worker that was replaced, or over offsets that were restored', async () => {
  const target = await createTarget();
  const [replaced, restored] = [await replica(target, 0), await replica(target, 1)];
  await replica(target, 0);
  await target.sql('UPDATE tailrace_offsets SET next_offset = 3 WHERE partition = 1');
  for (const record of [replaced, restored])
    await expect(record({ sequence: 1, version: 1 })).rejects.toThrow('SINK_FENCED');
  expect(await target.values('SELECT * FROM tailrace_version_parts')).toEqual([]);
});

test('a role that may not make the view goes on without it, and check prints statements that provide it', async () => {
  const target = await createTarget();
  await replica(target, 0);
  const url = await target.role(
    `GRANT ALL ON ALL TABLES IN SCHEMA ${target.schema} TO $role; REVOKE CREATE ON SCHEMA ${target.schema} FROM $role`,
  );
  const recordBoth = async () => {
    for (const partition of [0, 1])
      await (
        await replica(target, partition, { url })
      )({ sequence: 1, version: 4 });
  };
  await recordBoth();
  expect(await target.values("SELECT to_regclass('tailrace_versions')")).toEqual([[null]]);

  const advice = (await target.findings('ok', schema, { url })).at(-1);
  await target.sql(advice.slice(advice.indexOf('\n')));
  await recordBoth();
  expect(await target.values('SELECT version::int FROM tailrace_versions')).toEqual([[4]]);
});
