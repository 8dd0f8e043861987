import {
  commitTime,
  headForChanges,
  logPath,
  pathKey,
  readAs,
  statisticsAt,
  statisticsIn,
  type DeltaTable,
  type LiveFiles,
  type Snapshot,
} from '#libs/connectors/delta/log';
import {
  earlierChanges,
  scanChanges,
  type ChangeFile,
  type ChangeRun,
  type ScanFile,
  scanFiles,
} from '#libs/connectors/delta/scan';
import { META, type EarlierChanges, type Step } from '#libs/contracts/source';
import { withIds, type ColumnIds } from './column-ids.js';
import { dataFiles, type ReplacedFiles } from './data-files.js';
import { asLostHistory } from './lost-history.js';
import { partsOf, passingParts, stamped, type Scans } from './parts.js';
import { FORMAT, marksOf, type Plan, type Position } from './position.js';
import { Reading, type StatisticsReader } from './reading.js';

const NAMES = { version: META.version, time: META.time, removed: META.removed };
/** Fewer bytes of files take less time to fetch than their commits would again. */
const WORTH_STATISTICS = 2 ** 20;

export async function snapshotStep(
  table: DeltaTable,
  snapshot: Snapshot,
  columnIds: ColumnIds | undefined,
  caughtUp: boolean,
  skipsRows: boolean = true,
): Promise<Step> {
  const { version, metadata } = snapshot;
  const layout = table.layout(snapshot);
  const commit = await table.commit(version);
  const time = commit ? commitTime(commit) : (metadata.createdTime ?? 0);
  const position: Position = {
    format: FORMAT,
    tableId: metadata.id,
    version,
    ...marksOf(commit),
    columnIds,
  };
  const reading = new Reading(table, layout);
  const scans: Scans<ScanFile> = {
    reading,
    files: snapshot.sortedFiles(),
    statistics: (columns) => statisticsAt(table, version, columns),
    open: async (files) =>
      stamped(await scanFiles(table, layout, files, reading.options), version, Number(time)),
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
    timeOf: () => commit && commitTime(commit),
    caughtUp,
    plan: { position, caughtUp, skipsRows } satisfies Plan,
    sourceRows: snapshot.estimateRows(),
    narrow: (needs) => reading.narrow(skipsRows ? needs : { columns: needs.columns }),
    history: () => historyOf(reading, version),
    ...partsOf(scans, classify),
  };
}

type Run = Pick<ChangeRun, 'from' | 'layout' | 'replaced' | 'commits' | 'files'>;

export function changesStep(
  table: DeltaTable,
  liveFiles: LiveFiles,
  run: Run,
  position: Position,
  caughtUp: boolean,
): Step {
  const { from, layout, commits, files } = run;
  const { version, columnIds } = position;
  liveFiles.follow(commits);
  // Commits that change no row may have replaced files, which VACUUM then removed.
  const start = (files[0]?.version ?? from) - 1;
  const reading = new Reading(table, layout);
  return {
    kind: 'changes',
    columns: withIds(layout.columns, columnIds),
    position,
    version,
    timeOf: (wanted) => commits[wanted - from] && commitTime(commits[wanted - from]!),
    caughtUp,
    plan: { position, from, caughtUp } satisfies Plan,
    from: start + 1,
    narrow: (needs) => reading.narrow(needs),
    before: async () => {
      const live = await liveFiles.at(start).catch((error: unknown) => Promise.reject(asLostHistory(error)));
      return dataFiles(reading, live, start < from ? replacedFiles(run) : undefined);
    },
    after: async () => dataFiles(reading, await liveFiles.at(version), undefined),
    positionAt: (end) => positionWithin(table, run, position, end),
    history: () => historyOf(reading, start),
    ...partsOf(changeScans(reading, files), asLostHistory),
  };
}

function changeScans(reading: Reading, files: ChangeFile[]): Scans<ChangeFile> {
  const { table, layout } = reading;
  return {
    reading,
    files,
    statistics: statisticsOfChanges(table, files),
    open: (group) => scanChanges(table, layout, group, NAMES, reading.options),
  };
}

/** Change data files have none. */
export function statisticsOfChanges(
  table: DeltaTable,
  files: readonly ChangeFile[],
): StatisticsReader | undefined {
  const noted = files.filter(({ isCdc }) => !isCdc);
  if (noted.reduce((sum, { size = 0 }) => sum + size, 0) < WORTH_STATISTICS) return undefined;
  return (columns) => statisticsIn(table, new Set(noted.map(({ version }) => version)), columns);
}

/** The files that a run's first commit removed as it changed the layout, and how to read them. */
function replacedFiles({ replaced, layout, commits }: Run): ReplacedFiles | undefined {
  const paths = commits[0]?.removes.map(({ path }) => pathKey(path));
  return replaced && { layout: readAs(replaced, layout), paths: new Set(paths) };
}

async function positionWithin(
  table: DeltaTable,
  { from, commits }: Run,
  end: Position,
  version: number,
): Promise<Position | undefined> {
  const commit = commits[version - from];
  if (!commit) return undefined;
  const mayDiffer = commits.some((later) => later.version > version && later.metadata);
  const tableId = mayDiffer ? (await headForChanges(table, version))!.metadata.id : end.tableId;
  return { ...end, tableId, version, ...marksOf(commit) };
}

async function* historyOf(reading: Reading, version: number): AsyncGenerator<EarlierChanges> {
  for await (const { from, files } of earlierChanges(reading.table, version, reading.layout)) {
    yield {
      from,
      rows: files.reduce((sum, file) => sum + file.rows, 0),
      parts: () => passingParts(changeScans(reading, files)),
    };
  }
}
