// Reads tables by their names in a stand-in catalog, as a pipeline does.
import { deltaSource } from '#libs/connectors/delta/source';
import { META } from '#libs/contracts/source';
import { silentLogger } from '#libs/core/errors';
import { DeltaTable } from '#test/delta-table';
import { startUnityCatalog } from '../../../../../test/support/servers/unity-catalog.js';
import { useTables } from '../../scan/test/tables.js';

export const NAME = 'main.gold.t';

/** Call it at the top of a test file. Each test gets a catalog of its own. */
export function useNamedTables() {
  const tables = useTables();
  const named = {
    catalog: undefined,
    folder: tables.folder,

    write: (ids, options = {}) =>
      DeltaTable.create(tables.folder(), {
        schema: { id: 'int' },
        rows: ids.map((id) => ({ id })),
        ...options,
      }),

    open: (keys = { table: NAME }) =>
      deltaSource.open(
        { ...deltaSource.options.parse(keys), catalog: named.catalog.config },
        {
          pipeline: 'p',
          folder: '.',
          engine: tables.engine,
          log: silentLogger,
          entries: new Map(),
          signal: new AbortController().signal,
        },
      ),

    /** Each row of a step, or of its history, as `+7@2`: its side, its value in a column, and its version. */
    rows: (step, column = 'id') =>
      tables.engine.use(async (session) => {
        const text = `if(${META.removed}, '-', '+') || ${column} || '@' || ${META.version}`;
        const found = [];
        for await (const { sql } of step.parts(session))
          found.push(...(await session.all(`SELECT ${text} AS text FROM (${sql})`)).map((row) => row.text));
        await step.release?.();
        return found.sort();
      }),
  };
  beforeEach(async () => void (named.catalog = await startUnityCatalog()));
  afterEach(() => named.catalog.close());
  return named;
}
