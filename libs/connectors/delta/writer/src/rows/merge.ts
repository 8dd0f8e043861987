// Applies staged rows to a table's files: by key, or as plain additions.
import type { AddFile, PartitionValues } from '#libs/connectors/delta/log';
import { groupFiles } from '#libs/connectors/delta/scan';
import type { Column } from '#libs/core/change';
import { columnNames, quoteName } from '#libs/platform/duckdb';
import { CHANGE_FEED, isOn } from '../commit/properties.js';
import type { DataFiles } from '../files/data-files.js';
import { partitionKey, splitByPartition, type PartitionRows } from '../files/partitions.js';
import { holdsNegativeZero } from './negative-zero.js';
import { FILE, sameKey, withScan } from './scans.js';
import { DELETED, INDEX, type StagedRows } from './staged-rows.js';

export interface MergeResult {
  /** The files that hold any of the keys. The merge is right for as long as these, and no others, do. */
  holders: AddFile[];
  /** Those of them in which a row changes. */
  removed: AddFile[];
}

/** Files of one partition that are written again as one, with the new rows that join them. */
interface Rewrite {
  values: PartitionValues;
  files: AddFile[];
  bytes: number;
  fresh?: string;
}

const EXISTED = '__tailrace_existed';
const PLACE = '__tailrace_place';
const FILES_AT_ONCE = 200;

export async function appendRows({ session, shape, name }: StagedRows, out: DataFiles): Promise<MergeResult> {
  for (const { sql, values } of await splitByPartition(session, shape, name))
    await out.writeRows(sql, values);
  return { holders: [], removed: [] };
}

/** Leaves one row for each key that is not deleted. A row that is already as it should be costs no write. */
export async function mergeRows(
  staged: StagedRows,
  files: Iterable<AddFile>,
  out: DataFiles,
  feedsInserts: boolean = false,
): Promise<MergeResult> {
  const { session, shape } = staged;
  const holders = await staged.holders(files);
  await loadOldRows(staged, holders);
  await compare(staged, holders.length > 0);
  const touched = await session.all<{ at: bigint }>(
    `SELECT DISTINCT ${FILE} AS "at" FROM outgoing ORDER BY 1`,
  );
  const removed = touched.map(({ at }) => holders[Number(at)]!);
  const fresh = await splitByPartition(session, shape, 'fresh');
  const names = columnNames(shape.columns);
  for (const rewrite of planRewrites(staged, removed, fresh, out.limits.fileBytes)) {
    await withScan(staged.table, shape.layout, rewrite.files, (sql) => {
      const kept = `SELECT ${names} FROM (${sql}) t ANTI JOIN outgoing o ON ${sameKey(shape.key, 't', 'o')}`;
      return out.writeRows(
        rewrite.fresh ? `${kept} UNION ALL SELECT ${names} ${rewrite.fresh}` : kept,
        rewrite.values,
      );
    });
  }
  // Where a commit only adds rows, readers of the change feed take them from its data files.
  if ((removed.length > 0 || feedsInserts) && isOn(shape.metadata, CHANGE_FEED))
    await writeChangeFeed(staged, out);
  return { holders, removed };
}

/** Makes `outgoing`: the table's rows that have one of the keys. */
async function loadOldRows({ table, session, shape, name }: StagedRows, holders: AddFile[]): Promise<void> {
  await session.run(`CREATE TEMP TABLE outgoing AS
    SELECT * EXCLUDE (${DELETED}), 0::BIGINT AS ${FILE}, 0::BIGINT AS ${PLACE} FROM ${name} LIMIT 0`);
  // Only the change feed wants the values of a deleted row.
  const isWanted = (column: Column): boolean =>
    shape.key.includes(column) || isOn(shape.metadata, CHANGE_FEED);
  const old = shape.columns
    .map(
      (column) => `CASE WHEN ${isWanted(column) || `NOT s.${DELETED}`} THEN t.${quoteName(column.name)} END`,
    )
    .join(', ');
  await session.run('CREATE TEMP SEQUENCE places');
  let first = 0;
  for (const group of groupFiles(holders)) {
    await withScan(table, shape.layout, group, (sql) =>
      session.run(`INSERT INTO outgoing SELECT ${old}, s.${INDEX}, t.${FILE} + ${first}, nextval('places')
        FROM (${sql}) t JOIN ${name} s ON ${sameKey(shape.key, 't', 's')}`),
    );
    first += group.length;
  }
}

/**
 * Takes the unchanged rows out of `outgoing`, and makes `fresh`, the rows to write, and `matched`, which names each
 * key's predecessor. Delta enforces no key, so there may be several old rows: all of them go.
 */
async function compare({ session, shape, name }: StagedRows, anyMatch: boolean): Promise<void> {
  const equal = shape.columns
    .filter((column) => shape.supplied.has(column.name))
    .map(({ name: column, type }) => {
      const [before, after] = [`o.${quoteName(column)}`, `s.${quoteName(column)}`];
      const zeros = [holdsNegativeZero(before, type), holdsNegativeZero(after, type)];
      const same = `${before} IS NOT DISTINCT FROM ${after}`;
      return zeros[0]
        ? `${same} AND CASE WHEN ${zeros.join(' OR ')} THEN ${before}::VARCHAR = ${after}::VARCHAR ELSE true END`
        : same;
    });
  const kept = shape.columns.map(
    (column) => `${shape.supplied.has(column.name) ? 's' : 'o'}.${quoteName(column.name)}`,
  );
  const hasExtra = shape.supplied.size < shape.columns.length;
  await session.run(`
    CREATE TEMP TABLE matched AS
      SELECT ${INDEX}, min(o.${PLACE}) AS predecessor, bool_or(s.${DELETED}) AS is_deleted,
        count(*) = 1 AND bool_and(NOT s.${DELETED} AND ${equal.join(' AND ')}) AS is_same
      FROM outgoing o JOIN ${name} s USING (${INDEX}) GROUP BY 1`);
  await session.run(`DELETE FROM outgoing WHERE ${INDEX} IN (SELECT ${INDEX} FROM matched WHERE is_same)`);
  await session.run(`
    CREATE TEMP ${anyMatch ? 'TABLE' : 'VIEW'} fresh AS
      SELECT ${kept.join(', ')}, m.predecessor IS NOT NULL AS ${EXISTED}
      FROM ${name} s LEFT JOIN matched m USING (${INDEX})
      ${hasExtra ? `LEFT JOIN outgoing o ON o.${PLACE} = m.predecessor` : ''}
      WHERE NOT s.${DELETED} AND m.is_same IS NOT TRUE`);
}

/** Small files that must be rewritten anyway are put together, and new rows join them where there is room. */
function planRewrites(
  { shape }: StagedRows,
  removed: AddFile[],
  fresh: PartitionRows[],
  fileBytes: number,
): Rewrite[] {
  const rewrites: Rewrite[] = [];
  const open = new Map<string, Rewrite>();
  const roomFor = (values: PartitionValues, bytes: number): Rewrite => {
    const key = partitionKey(shape, values);
    const last = open.get(key);
    if (last && last.bytes + bytes <= fileBytes && last.files.length < FILES_AT_ONCE) return last;
    const rewrite = { values, files: [], bytes: 0 };
    rewrites.push(rewrite);
    open.set(key, rewrite);
    return rewrite;
  };
  for (const file of removed.toSorted((a, b) => b.size - a.size)) {
    const rewrite = roomFor(file.partitionValues, file.size);
    rewrite.files.push(file);
    rewrite.bytes += file.size;
  }
  for (const { values, sql } of fresh) roomFor(values, fileBytes / 2).fresh = sql;
  return rewrites;
}

async function writeChangeFeed({ session, shape }: StagedRows, out: DataFiles): Promise<void> {
  const old = shape.columns.map((column) => `o.${quoteName(column.name)}`).join(', ');
  await session.run(`CREATE TEMP VIEW feed AS
    SELECT ${old}, if(m.is_deleted OR o.${PLACE} <> m.predecessor, 'delete', 'update_preimage') AS _change_type
      FROM outgoing o JOIN matched m USING (${INDEX})
    UNION ALL SELECT ${columnNames(shape.columns)}, if(${EXISTED}, 'update_postimage', 'insert') FROM fresh`);
  for (const { sql, values } of await splitByPartition(session, shape, 'feed'))
    await out.writeChanges(sql, values);
}
