import {
  headForChanges,
  lastCheckpointHint,
  listLog,
  logPath,
  type DeltaTable,
  type TableHead,
} from '#libs/connectors/delta/log';
import { hasCode, TailraceError } from '#libs/core/errors';
import type { FileInfo, Store } from '#libs/platform/storage';
import { statSync } from 'node:fs';
import { dirname } from 'node:path';
import { historyLost } from './lost-history.js';
import { marksOf, type Position } from './position.js';

/** How far past a missing commit the log is probed. Writers make a checkpoint at least this often. */
const FURTHEST_PROBE = 100;
/** In checks of a local log whose folder seems unchanged. */
const PROBE_ANYWAY_EVERY = 12;

/** A position that was found in the log, with what is needed to go on from it. */
export interface Cursor {
  head: TableHead;
  /** The commit at the position. While it stays the same file, the commits after it are of the same table. */
  anchor: FileInfo | undefined;
  checkedAt: number;
  /** How often the log after it has been probed. */
  checks: number;
  /** A later version in `_last_checkpoint` that the log turned out not to have. */
  seenHint?: number;
  /** When a local log's folder was last changed, as of the last check. */
  folderTime?: number;
}

/** Finds a position in the log as it is now, or says why the log no longer leads on from there. */
export async function locateCursor(table: DeltaTable, position: Position, pipeline: string): Promise<Cursor> {
  const { version, commitBytes, commitDigest } = position;
  const path = logPath(version, 'json');
  const anchor = await table.store.stat(path);
  const head = await headOfSameTable(table, position, pipeline);
  if (!head) throw historyLost(`The log of ${table.name} no longer leads on from version ${version}`);
  const isOther = async (): Promise<boolean> =>
    commitDigest !== undefined &&
    (marksOf(await table.commit(version)).commitDigest ?? commitDigest) !== commitDigest;
  if (anchor && commitBytes !== undefined && (anchor.size !== commitBytes || (await isOther()))) {
    throw historyLost(`${table.store.describe(path)} has changed since it was read`);
  }
  return { head, anchor, checkedAt: -Infinity, checks: 0 };
}

/** The head at a position; undefined if the log has lost it. Throws if the table is another. */
export async function headOfSameTable(
  table: DeltaTable,
  { tableId, version }: Position,
  pipeline: string,
): Promise<TableHead | undefined> {
  const head = await headForChanges(table, version).catch((error: unknown) => {
    if (hasCode(error, 'DELTA_VERSION_GONE', 'DELTA_VERSION_UNKNOWN')) return undefined;
    throw error;
  });
  if ((head ?? (await table.head())).metadata.id === tableId) return head;
  throw tableReplaced(table, pipeline);
}

export function tableReplaced(table: DeltaTable, pipeline: string): TailraceError {
  return new TailraceError(
    'DELTA_TABLE_REPLACED',
    `${table.name} is a different table from the one this pipeline read. ` +
      `Run "tailrace resync --pipeline ${pipeline}" to follow it.`,
  );
}

export async function isAnchored(table: DeltaTable, { anchor }: Cursor): Promise<boolean> {
  const now = anchor && (await table.store.stat(anchor.path));
  return now !== undefined && now.etag === anchor!.etag && now.size === anchor!.size;
}

/** Throws if the log goes on after the cursor without the commit that follows it. */
export async function checkNoGap(table: DeltaTable, cursor: Cursor): Promise<void> {
  const { version } = cursor.head;
  if (!(await goesOn(table, cursor)) || (await table.store.stat(logPath(version + 1, 'json')))) return;
  // This names the gap unless a later checkpoint covers it.
  await table.head();
  throw historyLost(`Version ${version + 1} of ${table.name} has been cleaned out of its log`);
}

/**
 * Its cost does not grow with the log. Where a listing would bring all of it, only a cursor that was just found has one.
 * Later checks probe: a local disk for everything at once, and a remote store with one request, for one thing in turn.
 */
async function goesOn({ store }: DeltaTable, cursor: Cursor): Promise<boolean> {
  const { version } = cursor.head;
  const isLocal = store.localPath('') !== undefined;
  if (!(isLocal || store.listsFromStart) || cursor.checkedAt === -Infinity) {
    const { commits, checkpoints } = await listLog(store, version + 1);
    return commits.length + checkpoints.length > 0;
  }
  const hasCommit = async (ahead: number): Promise<boolean> =>
    (await store.stat(logPath(version + ahead, 'json'))) !== undefined;
  if (isLocal) {
    if (isFolderUnchanged(store, cursor)) return false;
    for (let ahead = 2; ahead <= FURTHEST_PROBE; ahead++) if (await hasCommit(ahead)) return true;
    return hasLaterCheckpoint(store, cursor);
  }
  const [round, turn] = [Math.floor(cursor.checks / 3), cursor.checks++ % 3];
  if (turn === 1) return hasLaterCheckpoint(store, cursor);
  return hasCommit(turn === 0 ? 2 : 3 + (round % FURTHEST_PROBE));
}

/** Some mounts keep no time for a folder, and others a coarse one, so it only spares most of the probes. */
function isFolderUnchanged(store: Store, cursor: Cursor): boolean {
  const before = cursor.folderTime;
  const folder = dirname(store.localPath(logPath(0, 'json'))!);
  cursor.folderTime = statSync(folder, { throwIfNoEntry: false })?.mtimeMs;
  return cursor.checks++ % PROBE_ANYWAY_EVERY !== 0 && before !== undefined && before === cursor.folderTime;
}

/** The hint may be left over from another log, so it only tells when a listing is worth its price. */
async function hasLaterCheckpoint(store: Store, cursor: Cursor): Promise<boolean> {
  const { version } = cursor.head;
  const hint = await lastCheckpointHint(store);
  if (hint <= version || hint === cursor.seenHint) return false;
  const { checkpoints } = await listLog(store, version + 1);
  if (checkpoints.length === 0) cursor.seenHint = hint;
  return checkpoints.length > 0;
}
