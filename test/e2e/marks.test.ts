import { Checkpoints } from '#libs/engine/pipeline';
import { Producer } from '#libs/platform/kafka';
import { lakes, load } from '#test/lakes';
import { rawRecords, send } from '#test/topics';
import { jest } from '@jest/globals';
import { statSync } from 'node:fs';
import { join } from 'node:path';

test('marks where each whole version ends, past a stranger’s record, up to a hold, and for a checkpoint that has no mark', async () => {
  const { project, tables } = await lakes(
    { rows: { table: { rows: load(1, 20) }, deleteGuard: { minRows: 5 } } },
    { topics: { partitions: 2 } },
  );
  const { kafka } = project;
  const topic = kafka.names.changes('rows');
  const roles = ['source'];
  const expectMarkAt = async (version, events) => {
    await kafka.checkpoints.table.sync();
    const mark = kafka.checkpoints.mark('rows');
    const commit = join(project.folder, 'rows/_delta_log', `${String(version).padStart(20, '0')}.json`);
    expect(mark.version).toBe(version);
    expect(Math.abs(mark.time - statSync(commit).mtimeMs)).toBeLessThan(1);
    marks.push({ ...mark, events });
  };
  const marks = [];

  const [written, flushed] = [
    jest.spyOn(Checkpoints.prototype, 'writeMark'),
    jest.spyOn(Producer.prototype, 'flush'),
  ];
  const lastCall = (spy) => spy.mock.invocationCallOrder.at(-1);
  const running = await project.start({ roles });
  for (let version = 0; version < 6; version++) {
    if (version === 4) await send(topic, [{ partition: 0, key: 'a', value: 'b' }]);
    if (version > 0) await tables.rows.commit({ append: load(2, 10, 100 * version) });
    expect((await running.drain()).source().failures).toBe(0);
    await expectMarkAt(version, 20 + 10 * version);
    // Once offsets have proved predictable, the mark travels with the events.
    if (version === 3) expect(lastCall(written)).toBeLessThan(lastCall(flushed));
  }
  await running.stop();

  await kafka.checkpoints.table.put('rows', 'mark', null);
  await project.runOnce({ roles });
  await expectMarkAt(5, 70);

  await tables.rows.commit({ append: load(3, 10, 1000) });
  await tables.rows.commit({ overwrite: [] });
  expect((await project.runOnce({ roles })).source().state).toBe('held');
  await expectMarkAt(6, 80);

  const events = (await rawRecords(topic)).filter(({ headers }) => headers['tailrace.order']);
  for (const { offsets, events: count } of marks)
    expect(events.filter(({ partition, offset }) => offset < offsets[partition])).toHaveLength(count);
});
