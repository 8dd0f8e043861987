import type { Step } from '#libs/contracts/source';
import { valueToJson, type Column } from '#libs/core/change';
import type { KeyRow, KeyRows } from './key-rows.js';
import type { LastChange } from './story.js';

/** A key that no commit has touched would have the whole history read. */
const LONGEST_SEARCH_MS = 20_000;

export interface KeyHistory {
  lastChange: LastChange | null;
  /** The oldest version that was looked at. */
  oldest: number;
  /** Those of the contenders that the newest commit to add any of them added. */
  newest?: { version: number; rows: KeyRow[] };
}

interface Commit {
  version: number;
  time: number;
  added: KeyRow[];
  removed: KeyRow[];
}

/** Reads a snapshot's history backwards, to the key's last change and to the newest of its `contenders`. */
export async function historyOf(
  step: Step,
  keyRows: KeyRows,
  columns: readonly Column[],
  contenders: readonly KeyRow[],
): Promise<KeyHistory> {
  const history: KeyHistory = { lastChange: null, oldest: step.version + 1 };
  const deadline = Date.now() + LONGEST_SEARCH_MS;
  for await (const stretch of step.history?.() ?? []) {
    for (const commit of netCommits((await keyRows.in(stretch.parts(), 'changes')).rows)) {
      history.lastChange ??= changeOf(commit, columns);
      const rows = contenders.filter((row) => commit.added.some(({ identity }) => identity === row.identity));
      if (rows.length > 0) history.newest ??= { version: commit.version, rows };
    }
    history.oldest = stretch.from;
    const isSettled = contenders.length === 0 || history.newest !== undefined;
    if (isSettled && (history.lastChange || Date.now() > deadline)) break;
  }
  return history;
}

/** Newest first. A row that a commit only rewrote is on both of its sides, and is no change. */
function netCommits(rows: readonly KeyRow[]): Commit[] {
  const commits = new Map<number, Commit>();
  for (const row of rows) {
    const { version, time } = row;
    if (!commits.has(version)) commits.set(version, { version, time, added: [], removed: [] });
    const { added, removed } = commits.get(version)!;
    const [own, other] = row.removed ? [removed, added] : [added, removed];
    const twin = other.findIndex(({ identity }) => identity === row.identity);
    if (twin < 0) own.push(row);
    else other.splice(twin, 1);
  }
  return [...commits.values()].filter(({ added, removed }) => added.length + removed.length > 0);
}

function changeOf({ version, time, added, removed }: Commit, columns: readonly Column[]): LastChange {
  const isOneUpdate = added.length === 1 && removed.length === 1;
  const differs = ({ type }: Column, i: number): boolean =>
    valueToJson(added[0]!.values[i]!, type) !== valueToJson(removed[0]!.values[i]!, type);
  return {
    version,
    at: new Date(time).toISOString(),
    operation: added.length === 0 ? 'delete' : removed.length === 0 ? 'insert' : 'update',
    columns: isOneUpdate ? columns.filter(differs).map(({ name }) => name) : [],
  };
}
