// What `tailrace drop` removes from a database: a sink's rows of the state tables, and nothing else.
import type { SinkContext } from '#libs/contracts/sink';
import { Connection } from '../connection/connection.js';
import { describeDatabase } from '../connection/database-url.js';
import { explain } from '../connection/sql-errors.js';
import { qualified } from '../names.js';
import type { PostgresOptions } from '../options.js';

const OF_A_STREAM = ['tailrace_offsets', 'tailrace_version_parts'];
const OF_A_SINK = ['tailrace_columns', 'tailrace_keys'];

/**
 * The options may be another sink's, so it looks in every schema. It goes by the stream, since a sink of the same name
 * on other topics may write here too, and that one still needs the columns and the keys.
 */
export async function removeState(options: PostgresOptions, context: SinkContext): Promise<void> {
  const db = new Connection(options, context);
  try {
    await db.transaction([], async () => {
      for (const [schema, tables] of await stateTables(db)) await removeFrom(db, schema, tables, context);
    });
  } catch (error) {
    throw explain(error, `Postgres at ${describeDatabase(options.url)}`);
  } finally {
    await db.close();
  }
}

/** Those that the role can read, by their schema. */
async function stateTables(db: Connection): Promise<[string, string[]][]> {
  const { rows } = await db.query<{ schema: string; tables: string[] }>(
    `SELECT nspname AS schema, array_agg(relname::text) AS tables
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relname = ANY ($1::name[]) AND relkind = 'r'
      AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')
    GROUP BY nspname`,
    [[...OF_A_STREAM, ...OF_A_SINK]],
  );
  return rows.map(({ schema, tables }) => [schema, tables]);
}

async function removeFrom(
  db: Connection,
  schema: string,
  tables: readonly string[],
  { pipeline, sink, stream }: SinkContext,
): Promise<void> {
  if (!tables.includes('tailrace_offsets')) return;
  const offsets = qualified(schema, 'tailrace_offsets');
  const own = 'WHERE pipeline = $1 AND sink = $2 AND stream = $3';
  if (!(await db.query(`SELECT FROM ${offsets} ${own} LIMIT 1`, [pipeline, sink, stream])).rowCount) return;
  for (const table of tables.filter((name) => OF_A_STREAM.includes(name)))
    await db.query(`DELETE FROM ${qualified(schema, table)} ${own}`, [pipeline, sink, stream]);
  for (const table of tables.filter((name) => OF_A_SINK.includes(name))) {
    await db.query(
      `DELETE FROM ${qualified(schema, table)} WHERE pipeline = $1 AND sink = $2
        AND NOT EXISTS (SELECT FROM ${offsets} WHERE pipeline = $1 AND sink = $2)`,
      [pipeline, sink],
    );
  }
}
