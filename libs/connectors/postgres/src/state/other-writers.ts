import type { SinkContext, Writer } from '#libs/contracts/sink';
import { regclass, type Place } from '../catalog/catalog.js';
import type { Connection } from '../connection/connection.js';
import { literal } from '../names.js';
import { describeTarget, type PostgresOptions } from '../options.js';

/** A query for the table, its partitions, and the tables that it is a partition of. */
function overlapping(table: string): string {
  return `SELECT ${table} UNION SELECT relid FROM pg_partition_tree(${table}) UNION SELECT relid FROM pg_partition_ancestors(${table})`;
}

/** Each is described with its schema, and also without if the search path finds it. */
export async function overlappingTargets(
  db: Connection,
  { oid }: Place,
  { url }: PostgresOptions,
): Promise<string[]> {
  const rows = await db.read<{ schema: string; name: string; visible: boolean }>(
    `SELECT nspname AS schema, relname AS name, pg_table_is_visible(c.oid) AS visible
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid IN (${overlapping(`${oid}::oid::regclass`)})`,
  );
  return rows
    .flatMap(({ schema, name, visible }) => [{ schema, name }, ...(visible ? [{ name }] : [])])
    .map((name) => describeTarget({ url, table: name }));
}

/** Those that keep their offsets for the table, or for one that overlaps it, in the same state schema. */
export function otherWriters(
  db: Connection,
  place: Place,
  { pipeline, sink, stream }: SinkContext,
): Promise<Writer[]> {
  return db.read<Writer>(`SELECT pipeline, sink, stream, sum(next_offset)::float8 AS progress FROM ${place.offsets}
    WHERE target IN (${overlapping(regclass(place.table))}) AND partition >= 0 AND next_offset IS NOT NULL
      AND (pipeline, sink, stream) <> (${[pipeline, sink, stream].map(literal).join(', ')})
    GROUP BY pipeline, sink, stream`);
}
