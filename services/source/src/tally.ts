// What each version of a step of changes does to the keys, counted in two ways that give the same answer.
import { ByteWriter } from '#libs/change';
import { META, type Transforms } from '#libs/source';
import type { Session } from '#libs/tables';
import type { RowCursor } from './row-cursor.js';

export interface Tally {
  version: number;
  /** Keys with only removed rows, and with only added ones. */
  deletes: number;
  creates: number;
  /** Some key has more than one added row. */
  duplicated: boolean;
}

/** Reads only the keys of a query, however many there are. */
export function tallyQuery(session: Session, sql: string, transforms: Transforms): Promise<Tally[]> {
  return session.all<Tally>(`
    SELECT version::DOUBLE AS version, count(*) FILTER (added = 0)::DOUBLE AS deletes,
           count(*) FILTER (added = total)::DOUBLE AS creates, max(added) > 1 AS duplicated
    FROM (
      SELECT t.${META.version} AS version, count(*) AS total, count(*) FILTER (NOT t.${META.removed}) AS added
      FROM (${sql}) AS t WHERE ${transforms.hasKey} GROUP BY t.${META.version}, ${transforms.keyList}
    ) GROUP BY 1 ORDER BY 1`);
}

/** For rows in hand, sorted by version and key. Of a small commit's time, a second query would take the most. */
export function tallyRows(cursors: readonly RowCursor[]): Tally[] {
  const tallies: Tally[] = [];
  let [key, next] = [new ByteWriter(64), new ByteWriter(64)];
  let [added, removed] = [0, 0];
  const endKey = (): void => {
    const tally = tallies.at(-1);
    if (!tally) return;
    if (added === 0) tally.deletes++;
    if (removed === 0) tally.creates++;
    tally.duplicated ||= added > 1;
    added = removed = 0;
  };
  for (const rows of cursors) {
    for (let row = 0; row < rows.count; row++) {
      next.length = 0;
      if (!rows.writeKey(next, row)) continue;
      const version = rows.versions.numberAt(row);
      const isNewVersion = version !== tallies.at(-1)?.version;
      if (isNewVersion || !key.equals(next)) {
        endKey();
        const spare = key;
        key = next;
        next = spare;
      }
      if (isNewVersion) tallies.push({ version, deletes: 0, creates: 0, duplicated: false });
      if (rows.removed.booleanAt(row)) removed++;
      else added++;
    }
  }
  endKey();
  return tallies;
}
