import {
  commitTime,
  groupFiles,
  logPath,
  scanChanges,
  type ChangeRun,
  type DeltaTable,
  type FileAction,
  type Scan,
  type Snapshot,
} from '#libs/delta';
import { META, type Part, type Step } from '#libs/source';
import { withIds, type ColumnIds } from './column-ids.js';
import { asLostHistory } from './lost-history.js';
import { FORMAT, type Plan, type Position } from './position.js';

export async function snapshotStep(
  table: DeltaTable,
  snapshot: Snapshot,
  columnIds: ColumnIds | undefined,
  caughtUp: boolean,
): Promise<Step> {
  const { version, metadata } = snapshot;
  const layout = table.layout(snapshot);
  const commit = await table.commit(version);
  const time = commit ? commitTime(commit) : (metadata.createdTime ?? 0);
  const position: Position = {
    format: FORMAT,
    tableId: metadata.id,
    version,
    commitBytes: commit?.file.size,
    columnIds,
  };
  const stamps = `CAST(${version} AS BIGINT) AS ${META.version}, CAST(${Number(time)} AS BIGINT) AS ${META.time}`;
  const open = async (files: FileAction[]): Promise<Scan> => {
    const scan = await table.scan(layout, files);
    return { ...scan, sql: `SELECT *, ${stamps}, false AS ${META.removed} FROM (${scan.sql})` };
  };
  // A file that the latest version lacks is no lost history: a resync would only miss it again.
  const classify = async <T>(error: T): Promise<T | Error> => {
    const lost = asLostHistory(error);
    return lost === error || (await table.store.stat(logPath(version + 1, 'json'))) ? lost : error;
  };
  return {
    kind: 'snapshot',
    columns: withIds(layout.columns, columnIds),
    position,
    version,
    caughtUp,
    plan: { position, caughtUp } satisfies Plan,
    sourceRows: snapshot.estimateRows(),
    ...partsOf(table, groupFiles(snapshot.sortedFiles()), open, classify),
  };
}

export function changesStep(
  table: DeltaTable,
  { from, layout, files }: Pick<ChangeRun, 'from' | 'layout' | 'files'>,
  position: Position,
  caughtUp: boolean,
): Step {
  const { version, columnIds } = position;
  const names = { version: META.version, time: META.time, removed: META.removed };
  return {
    kind: 'changes',
    columns: withIds(layout.columns, columnIds),
    position,
    version,
    caughtUp,
    plan: { position, from, caughtUp } satisfies Plan,
    whole: async () => {
      const snapshot = await table
        .snapshot(version)
        .catch((error: unknown) => Promise.reject(asLostHistory(error)));
      return snapshotStep(table, snapshot, columnIds, caughtUp);
    },
    ...partsOf(table, groupFiles(files), (group) => scanChanges(table, layout, group, names), asLostHistory),
  };
}

/** A part's files are held until the next is asked for. The last part's stay until the step is released. */
function partsOf<T extends FileAction>(
  table: DeltaTable,
  groups: T[][],
  open: (files: T[]) => Promise<Scan>,
  classify: <E>(error: E) => E | Error | Promise<E | Error>,
): Pick<Step, 'parts' | 'release'> {
  let lastScan: Scan | undefined;
  return {
    async *parts(_session, skip = 0): AsyncGenerator<Part> {
      for (let i = skip; i < groups.length; i++) {
        const last = i === groups.length - 1;
        let scan: Scan;
        try {
          scan = last ? (lastScan ??= await open(groups[i]!)) : await open(groups[i]!);
        } catch (error) {
          throw await classify(error);
        }
        if (!last) table.prefetch(groups[i + 1]!);
        try {
          // A scan has no join, so its rows come in the order of its files.
          yield {
            sql: scan.sql,
            last,
            ordered: true,
            mostRows: scan.storedRows,
            explain: async (error) => classify(await scan.explain(error)),
          };
        } finally {
          if (!last) await scan.release();
        }
      }
    },
    async release(): Promise<void> {
      await lastScan?.release();
      lastScan = undefined;
    },
  };
}
