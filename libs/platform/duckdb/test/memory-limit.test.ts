import { Engine, LargeTable, quoteText, sortedChunks } from '#libs/platform/duckdb';
import { temporaryFolder } from '#test/project';
import { join } from 'node:path';

const MIB = 2 ** 20;
const wide = (rows) => `SELECT range AS id, repeat(md5(range::VARCHAR), 32) AS text FROM range(${rows})`;
const limitOf = async (session) => (await session.all(`SELECT current_setting('memory_limit') AS it`))[0].it;

async function withEngine(memoryBytes, work) {
  const warnings = [];
  const engine = await Engine.open({ memoryBytes, log: { warn: ({ code }) => warnings.push(code) } });
  await work(engine, warnings).finally(() => engine.close());
}

async function idsOf(session, sql) {
  const ids = [];
  for await (const chunk of session.chunks(sql)) ids.push(...chunk.getColumnValues(0).map(Number));
  return ids;
}

const upTo = (count) => Array.from({ length: count }, (_, id) => id);

test('a scan that meets a page larger than the limit gives each row once, warns, and the limit comes back', async () => {
  const files = ['narrow', 'wide'].map((name) => quoteText(join(temporaryFolder(), name)));
  await withEngine(192 * MIB, (engine) =>
    engine.use(async (session) => {
      await session.run(
        `COPY (SELECT range AS id, '' AS text FROM range(200000)) TO ${files[0]} (FORMAT parquet)`,
      );
      await session.run(
        `COPY (SELECT id + 200000 AS id, text FROM (${wide(20_000)})) TO ${files[1]} (FORMAT parquet)`,
      );
    }),
  );
  await withEngine(16 * MIB, async (engine, warnings) => {
    const ids = await engine.use((session) => idsOf(session, `FROM read_parquet([${files}])`));
    expect([ids.length, ids.every((id, at) => id === at)]).toEqual([220_000, true]);
    expect(warnings).toContain('MEMORY_LIMIT');
    expect(await engine.use(limitOf)).not.toBe('16.0 MiB');
    const { now } = Date;
    Date.now = () => now() + 3_600_000;
    expect(await engine.use(limitOf).finally(() => (Date.now = now))).toBe('16.0 MiB');
  });
});

test('sorts more wide rows than fit, within the limit', () =>
  withEngine(64 * MIB, async (engine, warnings) => {
    const ids = await engine.use((session) => idsOf(session, `${wide(80_000)} ORDER BY -id`));
    expect(ids).toEqual(upTo(80_000).reverse());
    expect(warnings).toEqual([]);
  }));

test('a statement that runs out of memory goes on with one thread, and the others come back', () =>
  withEngine(160 * MIB, async (engine) => {
    const threadsOf = async (session) => (await session.all(`SELECT current_setting('threads') AS it`))[0].it;
    const usual = await engine.use(threadsOf);
    await engine.use((session) => session.all(`SELECT len(list(text)) FROM (${wide(100_000)})`));
    expect(await engine.use(threadsOf)).toBe(1n);
    const { now } = Date;
    Date.now = () => now() + 3_600_000;
    expect(await engine.use(threadsOf).finally(() => (Date.now = now))).toBe(usual);
  }));

test('sorts a file whose pages do not fit beside the sort, within the limit', async () => {
  const file = quoteText(join(temporaryFolder(), 'wide'));
  await withEngine(192 * MIB, (engine) =>
    engine.use((session) =>
      session.run(`COPY (${wide(80_000)}) TO ${file} (FORMAT parquet, ROW_GROUP_SIZE 10000)`),
    ),
  );
  await withEngine(64 * MIB, (engine, warnings) =>
    engine.use(async (session) => {
      const ids = [];
      for await (const chunk of sortedChunks(session, `FROM read_parquet(${file})`, '-id'))
        ids.push(...chunk.getColumnValues(0).map(Number));
      expect([ids, warnings]).toEqual([upTo(80_000).reverse(), []]);
    }),
  );
});

test('stages wide rows in small row groups', () =>
  withEngine(192 * MIB, (engine) =>
    engine.use(async (session) => {
      const table = new LargeTable(session);
      await table.add(wide(12_000));
      const files = quoteText(join(engine.scratchFolder, '*.staged'));
      const [{ bytes }] = await session.all(
        `SELECT max(total_uncompressed_size) AS bytes FROM parquet_metadata(${files})`,
      );
      expect(Number(bytes)).toBeLessThan(4 * MIB);
      expect(await idsOf(session, `SELECT id FROM (${table.sql}) ORDER BY id`)).toEqual(upTo(12_000));
    }),
  ));

test('stops a query that needs many times the limit', () =>
  withEngine(2 * MIB, async (engine) => {
    const query = engine.use((session) => session.all('SELECT len(list(range)) FROM range(20000000)'));
    await expect(query).rejects.toMatchObject({ code: 'MEMORY_LIMIT', action: 'retry' });
  }));
