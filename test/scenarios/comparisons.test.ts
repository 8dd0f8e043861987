// Resync and verify compare digests, and fetch only the rows that differ.
import { OperationContext, verifySink } from '#libs/engine/operations';
import { plugins } from '#services/cli';
import { customers, query, schema } from '#test/customers';
import { DeltaTable } from '#test/delta-table';
import { events } from '#test/topics';
import { rmSync } from 'node:fs';

const ROWS = 900;
/** 60 KB that do not compress well, so that the published rows do not all fit in a comparison's memory. */
const wide = (seed) => `repeat(md5((${seed})::VARCHAR), 1900)`;

test('a resync of wide rows that all differ fits a small scratch folder, and each event has its before image', async () => {
  const { project, path, topic } = await customers({
    limits: { scratch: '1MB' },
    topics: { partitions: 2 },
    pipeline: { deleteGuard: { share: 1 } },
    table: { rows: `SELECT range AS id, ${wide('range')} AS name, 0 AS score FROM range(${ROWS})` },
  });
  const source = async () => expect((await project.runOnce({ roles: ['source'] })).errors).toEqual([]);
  await source();
  // A table that is made again is resynced. It has the rows in another order, without the first ten, and with ten more.
  rmSync(path, { recursive: true });
  await DeltaTable.create(path, {
    schema,
    rows: `SELECT 10 + range * 7 % ${ROWS} AS id, 'Short' AS name, 1 AS score FROM range(${ROWS})`,
  });
  await source();

  const all = (await events(topic('changes'))).map(({ value }) => value);
  const loaded = new Map(all.filter(({ op }) => op === 'r').map(({ after }) => [after.id, after.name]));
  const brief = ({ op, before, after }) =>
    `${(after ?? before).id} ${op} ${before && before.name === loaded.get(before.id) && before.id} ${after?.name}`;
  const expected = Array.from({ length: ROWS + 10 }, (_, id) =>
    id < 10 ? `${id} d ${id} undefined` : id < ROWS ? `${id} u ${id} Short` : `${id} c null Short`,
  );
  expect(loaded.size).toBe(ROWS);
  expect(
    all
      .filter(({ op }) => op !== 'r')
      .map(brief)
      .sort(),
  ).toEqual(expected.sort());
});

test('verify shows the wrong rows with the lowest keys, under the keys of the source, whichever row of a key wins', async () => {
  const key = (n) => `AAAAAAAA-0000-0000-0000-${String(n).padStart(12, '0')}`;
  const { project, target } = await customers({
    pipeline: { winnerBy: 'score', where: 'score IN (0, 1, 2, 3, 4, 5, 6, 7)' },
    sink: { types: { id: 'uuid' } },
    table: {
      schema: { id: 'string', name: 'string', score: 'int' },
      rows: `SELECT printf('AAAAAAAA-0000-0000-0000-%012d', range % 50) AS id, 'Row ' || range AS name,
        range // 50 AS score FROM range(54)`,
    },
  });
  expect((await project.runOnce()).errors).toEqual([]);
  await query(`UPDATE ${target} SET name = 'Wrong' WHERE id IN ('${[2, 20, 30].map(key).join("', '")}');
    DELETE FROM ${target} WHERE id = '${key(7)}'; INSERT INTO ${target} VALUES ('${key(99)}', 'Stray', 0)`);

  const context = new OperationContext(project.kafka, plugins);
  const [pipeline] = project.kafka.config.pipelines;
  const options = { samples: 2, signal: new AbortController().signal };
  const { verification, keys } = await verifySink(context, pipeline, pipeline.sinks[0], options).finally(() =>
    context.close(),
  );
  expect(verification).toMatchObject({ sourceRows: 50, sinkRows: 50, missing: 1, different: 3, extra: 1 });
  const nameIn = (row) => JSON.parse(row)?.name;
  expect(
    verification.samples.map((it) => [it.kind, JSON.parse(it.key).id, nameIn(it.source), nameIn(it.sink)]),
  ).toEqual([
    ['different', key(2), 'Row 52', 'Wrong'],
    ['missing', key(7), 'Row 7', undefined],
    ['different', key(20), 'Row 20', 'Wrong'],
    ['extra', key(99).toLowerCase(), undefined, 'Stray'],
  ]);
  const texts = (list) => list.map((bytes) => bytes.toString('utf8', 1));
  expect(texts(keys.wrong)).toEqual([2, 7, 20, 30].map(key));
  expect(texts(keys.extra)).toEqual([key(99).toLowerCase()]);
});

test('verify reports values and keys that the source cannot have, and names the way out of a held resync', async () => {
  const { project, table, target, resync } = await customers({
    pipeline: { deleteGuard: { minRows: 1 } },
    sink: { types: { id: 'bigint', score: 'bigint' } },
    table: {
      schema: { id: 'int', name: 'string', score: 'int' },
      rows: "SELECT range AS id, 'Row' AS name, NULL::INT AS score FROM range(3)",
    },
  });
  const verify = () => {
    const [pipeline] = project.kafka.config.pipelines;
    const options = { samples: 5, signal: new AbortController().signal };
    return verifySink(new OperationContext(project.kafka, plugins), pipeline, pipeline.sinks[0], options);
  };
  expect((await project.runOnce()).errors).toEqual([]);
  await query(
    `UPDATE ${target} SET score = 5e9 WHERE id = 1; INSERT INTO ${target} VALUES (5e9, 'Stray', 0)`,
  );
  const { verification, keyless } = await verify();
  expect(keyless).toBe(1);
  expect(verification).toMatchObject({
    ...{ missing: 0, different: 1, extra: 1 },
    samples: [{ kind: 'extra' }, { kind: 'different', key: '{"id":1}', columns: ['score'] }],
  });

  await table.commit({ overwrite: [] });
  await resync();
  await project.runOnce({ roles: ['source'] });
  await expect(verify()).rejects.toThrow(/would delete 3 of the 3 rows.*resume --allow-deletes/);
});
