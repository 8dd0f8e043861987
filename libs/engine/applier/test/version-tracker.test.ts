import { VersionTracker } from '../src/version/version-tracker.js';

/** A sink of one partition of the changes topic, where a mark's offsets need no broker. */
function tracked() {
  const state = { mark: undefined, requests: new Map(), preparedRow: 1 };
  const table = { sync: () => Promise.resolve() };
  const kafka = {
    control: { table, requests: () => state.requests },
    checkpoints: { table, mark: () => state.mark, definition: () => state.mark },
  };
  const status = { report: () => ({ pipeline: 'p' }), update: () => undefined };
  const assignment = { partitions: [0], definition: { stream: 's', partitions: 1 } };
  const positions = { settled: new Map([[0, 0]]), auditNotes: new Map([[0, {}]]) };
  const target = {
    get prepared() {
      return { definition: { schemaIds: { row: state.preparedRow } } };
    },
  };
  const parts = { feed: 'changes', sink: {}, parking: { size: 0 }, positions, target };
  const tracker = new VersionTracker({ kafka, status, assignment }, parts);
  const turn = async () => (await tracker.turn({ draining: true }), positions.held?.version);
  return {
    state,
    publish(version, offset, more = {}) {
      const sequence = (state.mark?.sequence ?? 0) + 1;
      state.mark = {
        stream: 's',
        sequence,
        epoch: 1,
        version,
        offsets: [offset],
        schemaIds: { row: 1 },
        ...more,
      };
      return turn();
    },
    apply(next, slice = {}) {
      positions.settled.set(0, next);
      tracker.saw({ slices: [{ partition: 0, ...slice }], unreadable: [] });
      return turn();
    },
  };
}

test('a sink that is thousands of commits behind advances, and is never ahead of its offset', async () => {
  const sink = tracked();
  for (let version = 1; version <= 3000; version++) await sink.publish(version, version * 10);
  expect(await sink.apply(9)).toBeUndefined();
  expect(await sink.apply(10)).toBe(1);
  const midway = await sink.apply(29_505);
  expect(midway).toBeGreaterThan(2900);
  expect(midway).toBeLessThanOrEqual(2950);
  expect(await sink.apply(30_000)).toBe(3000);
});

test('a version of which compaction may have dropped rows counts only once their successors are applied', async () => {
  const sink = tracked();
  await sink.publish(1, 10);
  expect(await sink.apply(10, { compacted: true, stableOffset: 25 })).toBeUndefined();
  expect(await sink.apply(25)).toBe(1);
});

test('after changes were missed, only the mark of the resync counts', async () => {
  const sink = tracked();
  sink.state.requests.set('id', { type: 'resync', automatic: true });
  await sink.publish(1, 10);
  sink.state.requests.clear();
  expect(await sink.apply(10)).toBeUndefined();
  expect(await sink.publish(1, 10, { epoch: 2 })).toBe(1);
});

test('a version is dropped when the table is replaced, and one with a new column waits for the column', async () => {
  const sink = tracked();
  expect(await sink.publish(9, 0)).toBe(9);
  expect(await sink.publish(0, 10, { epoch: 2, firstEpoch: 2, schemaIds: { row: 2 } })).toBeUndefined();
  expect(await sink.apply(10)).toBeUndefined();
  sink.state.preparedRow = 2;
  expect(await sink.apply(10)).toBe(0);
});
