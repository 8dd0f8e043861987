import { driveCommits } from '#test/conformance/commit-driver';
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { alter, customers, inspect, named, newPath, openSink, schemaOf, upTo } from '../lake.js';

async function start(path = newPath(), options = {}) {
  return { path, writer: await driveCommits(await openSink({ path, ...options }), customers) };
}

describe('whole commits', () => {
  test('makes the table, and later gives it a column, in the very commits that bring the rows', async () => {
    const { path, writer } = await start();
    const between = () => expect(existsSync(join(path, '_delta_log'))).toBe(false);
    await writer.apply({ rows: named(upTo(4)), batchRows: 2, between });
    const schema = schemaOf({ id: 'int', name: 'string', tier: 'int' });
    await writer.apply({ schema, rows: [[1, 'Gold', 2]], deletes: [0, 2], batchRows: 1 });
    const table = await inspect(path);
    expect([table.version, await table.rows()]).toEqual([
      1,
      [
        [1, 'Gold', 2],
        [3, 'Customer 3', null],
      ],
    ]);
    expect((await start(path)).writer.version).toBe(2);
  });

  test('changes a type together with its values', async () => {
    const { path, writer } = await start();
    await writer.apply({
      rows: [
        [1, 'one'],
        [2, null],
      ],
    });
    const name = { type: 'int', retypings: 1, formerTypes: [{ kind: 'string' }] };
    const schema = schemaOf({ id: 'int', name });
    await writer.apply({ schema, rows: [[1, 1]] });
    const table = await inspect(path);
    expect([table.version, await table.rows()]).toEqual([
      1,
      [
        [1, 1],
        [2, null],
      ],
    ]);
  });

  test('merges what memory cannot hold in several steps, as one commit with a whole change feed', async () => {
    const path = newPath();
    const sink = await openSink({ path, changeFeed: true });
    // So that each batch is a merge of its own.
    Object.assign(sink['writer'].limits, { memoryBytes: 16 * 1024 });
    const writer = await driveCommits(sink, customers);
    const long = (ids, letter) => ids.map((id) => [id, letter.repeat(6000)]);
    await writer.apply({ rows: long([0, 1, 2], 'a') });
    await writer.apply({ rows: long([3, 0, 1], 'b'), batchRows: 1 });
    const table = await inspect(path);
    expect(table.version).toBe(1);
    expect(await table.rows()).toEqual([...long([0, 1], 'b'), ...long([2], 'a'), ...long([3], 'b')]);
    expect((await table.changes()).map(([id, , kind]) => `${id} ${kind}`)).toEqual([
      ...['0 update_preimage', '0 update_postimage', '1 update_preimage', '1 update_postimage', '3 insert'],
    ]);
    expect(readdirSync(path).filter((name) => name.endsWith('.parquet'))).toHaveLength(
      table.files.length + 1,
    );
  });

  test('commits nothing if a row is refused, and goes on once the table takes it', async () => {
    const { path, writer } = await start();
    await writer.apply({ rows: named([1]) });
    await alter(path, { columns: { name: { nullable: false } } });
    const commit = { rows: [...named([2, 3, 4]), [5, null]], batchRows: 2 };
    const refusal = await writer.apply(commit);
    expect([refusal.change.key, refusal.code]).toEqual([[5], 'DELTA_ROW_NULL']);
    expect(await (await inspect(path)).rows()).toEqual(named([1]));
    await alter(path, { columns: { name: { nullable: true } } });
    await writer.apply(commit);
    expect(await (await inspect(path)).rows()).toHaveLength(5);
  });

  test('reports whether a commit has left rows, and has another generation only after a restore', async () => {
    const { path, writer } = await start();
    expect(await writer.generation()).toBeUndefined();
    await writer.apply({ rows: named([1, 2]) });
    const first = await writer.generation();
    const reports = [];
    for (const id of [1, 2]) await writer.apply({ deletes: [id], reportRows: (has) => reports.push(has) });
    expect([reports, await writer.generation()]).toEqual([[true, false], first]);

    const next = `${String((await inspect(path)).version + 1).padStart(20, '0')}.json`;
    writeFileSync(join(path, '_delta_log', next), JSON.stringify({ commitInfo: { operation: 'RESTORE' } }));
    const restored = await writer.generation();
    expect(restored).not.toBe(first);
    expect([await writer.generation(), await (await start(path)).writer.generation()]).toEqual([
      restored,
      restored,
    ]);
  });

  test('lets a worker write nothing once another has got ahead of it', async () => {
    const { path, writer: stale } = await start();
    const between = async () => (await start(path)).writer.apply({ rows: named([1], 'New') });
    await expect(stale.apply({ rows: named([1], 'Old'), between })).rejects.toMatchObject({
      code: 'SINK_FENCED',
    });
    expect(await (await inspect(path)).rows()).toEqual(named([1], 'New'));
  });
});
