// A table in a real Unity Catalog. It only reads.
import { deltaSource } from '#libs/connectors/delta/source';
import { parseTableName, UnityCatalog } from '#libs/connectors/delta/unity';
import { parseConfig } from '#libs/core/config';
import { silentLogger } from '#libs/core/errors';
import { Engine } from '#libs/platform/duckdb';
import { plugins } from '#services/cli';
import { describeLive, ownName } from './services.js';

describeLive('CATALOG', 'a real Unity Catalog', ({ catalog, table, storage, rows }) => {
  const config = { catalog, pipelines: { live: { source: { type: 'delta', table, storage } } } };
  const options = parseConfig(JSON.stringify(config), 'tailrace.yaml', plugins).pipelines[0].source.options();
  const [client, name] = [UnityCatalog.of(options.catalog), parseTableName(table)];
  const stopping = new AbortController();
  let engine, source;

  beforeAll(async () => (engine = await Engine.open()));
  afterAll(async () => {
    stopping.abort();
    await source?.close();
    await engine.close();
  });

  async function open() {
    const context = { pipeline: 'live', folder: '.', engine, log: silentLogger, signal: stopping.signal };
    return (source ??= await deltaSource.open(options, context));
  }

  it('lists the table in its schema as it describes it by name', async () => {
    const listed = await client.listTables(name.catalog, name.schema);
    const { id, fullName, location, primaryKey } = await client.table(name, 0);
    expect(listed.find((each) => each.id === id)).toMatchObject({
      fullName,
      location,
      primaryKey,
      unreadable: undefined,
    });
  });

  it('says that a name is unknown', async () => {
    await expect(client.table({ ...name, table: ownName() }, 0)).rejects.toThrow('CATALOG_NOT_FOUND');
  });

  it('passes the checks of a source', async () => {
    const findings = await (await open()).check();
    expect(findings.filter(({ outcome }) => outcome !== 'ok')).toEqual([]);
  });

  it('reads as many rows as the table has, and goes on from there', async () => {
    const step = await (await open()).next(undefined);
    let count = 0;
    await engine.use(async (session) => {
      for await (const { sql } of step.parts(session))
        count += (await session.all(`SELECT count(*)::DOUBLE AS n FROM (${sql})`))[0].n;
    });
    await step.release();
    expect(count).toBe(rows ?? step.sourceRows);
    expect((await source.next(step.position))?.version ?? step.version).toBeGreaterThanOrEqual(step.version);
  });
});
