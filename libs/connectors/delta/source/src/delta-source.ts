import {
  commitTime,
  DeltaTable,
  firstVersionSince,
  headForChanges,
  lastVersionWhere,
  latestVersion,
  LiveFiles,
  LOG_FOLDER,
  logPath,
  versionGone,
  versionUnknown,
  type Snapshot,
  type TableHead,
} from '#libs/connectors/delta/log';
import { ChangeReader, type ChangeRun, scanFiles } from '#libs/connectors/delta/scan';
import { HISTORY_LOST, type Source, type SourceContext, type Step } from '#libs/contracts/source';
import type { Column } from '#libs/core/change';
import { addFinding, hasCode, type Finding } from '#libs/core/errors';
import type { Json } from '#libs/core/text';
import { openStore } from '#libs/platform/storage';
import { inheritIds } from './column-ids.js';
import {
  checkNoGap,
  headOfSameTable,
  isAnchored,
  locateCursor,
  tableReplaced,
  type Cursor,
} from './log-cursor.js';
import { asLostHistory, historyLost } from './lost-history.js';
import type { DeltaSourceOptions } from './options.js';
import { FORMAT, marksOf, parsePlan, parsePosition, type Position } from './position.js';
import { RunAhead } from './run-ahead.js';
import { changesStep, snapshotStep } from './steps.js';

/** How often an idle source makes sure that the silence is not a replaced table or a gap in the log. */
export const RECHECK_MS = 5000;

export class DeltaSource implements Source {
  private readonly changes: ChangeReader;
  private readonly ahead: RunAhead;
  private readonly files: LiveFiles;
  /** For the position last asked from and the one last given out. The next call is nearly always from one of them. */
  private cursors: Cursor[] = [];
  private listener: (() => void) | undefined;
  private unwatch: (() => void) | undefined;

  constructor(
    private readonly table: DeltaTable,
    private readonly options: DeltaSourceOptions,
    private readonly pipeline: string,
  ) {
    this.changes = new ChangeReader(table);
    this.ahead = new RunAhead(table, this.changes);
    this.files = new LiveFiles(table);
  }

  static async open(options: DeltaSourceOptions, context: SourceContext): Promise<DeltaSource> {
    const { folder, engine, signal, pipeline } = context;
    const store = await openStore(options.path!, options.storage, { folder, signal });
    const table = new DeltaTable(store, engine, { timeZone: options.timeZone, signal });
    return new DeltaSource(table, options, pipeline);
  }

  async columns(): Promise<Column[]> {
    return this.table.layout(await this.table.head()).columns;
  }

  async next(stored: Json | undefined): Promise<Step | undefined> {
    if (stored === undefined) return this.first();
    try {
      return await this.after(parsePosition(stored));
    } catch (error) {
      throw this.classify(error);
    }
  }

  async replay(stored: Json): Promise<Step> {
    const { position, from, caughtUp, skipsRows = false } = parsePlan(stored);
    const { table } = this;
    try {
      const { head } = await locateCursor(table, position, this.pipeline);
      if (from === undefined) {
        return await snapshotStep(
          table,
          await table.snapshot(head.version),
          position.columnIds,
          caughtUp,
          skipsRows,
        );
      }
      if (from > head.version) return await this.emptyStep(head);
      const run = await this.changes.read(await headForChanges(table, from - 1), {
        last: head.version,
        exact: true,
      });
      return changesStep(table, this.files, run!, position, caughtUp);
    } catch (error) {
      throw this.classify(error);
    }
  }

  async snapshot(previous: Json | undefined, options: { acceptReplaced?: boolean } = {}): Promise<Step> {
    const { table } = this;
    const position = previous === undefined ? undefined : parsePosition(previous);
    const snapshot = await table.snapshot();
    const accepted = options.acceptReplaced || this.options.replaced === 'resync';
    if (position && position.tableId !== snapshot.metadata.id && !accepted) {
      // A commit may give a table a new id. The log then still holds the old one at the position.
      if (!(await headOfSameTable(table, position, this.pipeline))) throw tableReplaced(table, this.pipeline);
    }
    this.cursors = [];
    return snapshotStep(table, snapshot, position?.columnIds, true);
  }

  async laterSnapshot(stored: Json, isEnough: (rows: number) => boolean): Promise<Step | undefined> {
    const { table } = this;
    const newest = await this.snapshot(stored);
    if (isEnough(newest.sourceRows ?? Infinity)) return newest;
    const { tableId, version, columnIds } = parsePosition(stored);
    const holds = (snapshot: Snapshot): boolean =>
      snapshot.metadata.id === tableId && isEnough(snapshot.estimateRows() ?? Infinity);
    const found = await lastVersionWhere(table, version + 2, newest.version - 1, holds);
    return found === undefined
      ? undefined
      : snapshotStep(table, await table.snapshot(found), columnIds, false);
  }

  async head(): Promise<{ version: number; mark: string }> {
    const { store } = this.table;
    const version = await latestVersion(store);
    return { version, mark: `${version} ${(await store.stat(logPath(version, 'json')))?.etag}` };
  }

  async commitAt(stored: Json): Promise<{ time: number | undefined } | undefined> {
    const position = parsePosition(stored);
    try {
      await locateCursor(this.table, position, this.pipeline);
    } catch (error) {
      if (hasCode(error, HISTORY_LOST, 'DELTA_TABLE_REPLACED')) return undefined;
      throw error;
    }
    const commit = await this.table.commit(position.version);
    return { time: commit && commitTime(commit) };
  }

  onNews(listener: () => void): void {
    this.listener = listener;
  }

  async check(): Promise<Finding[]> {
    const findings: Finding[] = [];
    const { table } = this;
    const isReadable = await addFinding(findings, 'table', async () => {
      const head = await table.head();
      const feed = String(head.metadata.configuration['delta.enableChangeDataFeed']).toLowerCase() === 'true';
      const changes = feed ? 'from its change data feed' : 'from the files that each commit adds and removes';
      return `Version ${head.version} has ${table.layout(head).columns.length} columns. Changes come ${changes}.`;
    });
    if (isReadable) await addFinding(findings, 'data files', () => this.readOneFile());
    return findings;
  }

  async close(): Promise<void> {
    this.unwatch?.();
    this.cursors = [];
  }

  private classify(error: unknown): unknown {
    if (this.options.replaced === 'resync' && hasCode(error, 'DELTA_TABLE_REPLACED'))
      return historyLost(`${this.table.name} was made anew, with another id`, error);
    return asLostHistory(error);
  }

  private async readOneFile(): Promise<string> {
    const { table } = this;
    const snapshot = await table.snapshot();
    const [smallest] = snapshot.sortedFiles().sort((a, b) => a.size - b.size);
    if (!smallest) return 'The table is empty.';
    await (await scanFiles(table, table.layout(snapshot), [smallest], { firstRows: 1 })).release();
    return `The table has ${snapshot.files.size}, and the smallest can be read.`;
  }

  private async first(): Promise<Step> {
    const { table } = this;
    const { startFrom } = this.options;
    if (startFrom === 'snapshot') return this.snapshot(undefined);
    const latest = await table.snapshot();
    let from = latest.version + 1;
    if (startFrom !== 'latest') {
      from = 'version' in startFrom ? startFrom.version : await firstVersionSince(table, startFrom.time);
    }
    if (from > latest.version + 1) throw versionUnknown(table.name, from, latest.version);
    if (from > latest.version)
      return { ...(await this.emptyStep(latest)), sourceRows: latest.estimateRows() };
    const run = await this.changes.read(await headForChanges(table, from - 1));
    if (!run) throw versionGone(table.name, from);
    const after =
      run.head.version === latest.version
        ? latest
        : await table.snapshot(run.head.version).catch(orElse(latest));
    return { ...this.stepOf(run, undefined), sourceRows: after.estimateRows() };
  }

  private async emptyStep(head: TableHead): Promise<Step> {
    const { table } = this;
    const { version, metadata } = head;
    const commit = await table.commit(version);
    const position: Position = { format: FORMAT, tableId: metadata.id, version, ...marksOf(commit) };
    const run = {
      from: version + 1,
      layout: table.layout(head),
      replaced: undefined,
      commits: [],
      files: [],
    };
    return {
      ...changesStep(table, this.files, run, position, true),
      timeOf: () => commit && commitTime(commit),
    };
  }

  private async after(position: Position): Promise<Step | undefined> {
    const { table } = this;
    const { version, tableId } = position;
    if (!this.unwatch) this.watchLog();
    const known = this.cursors.findLast(
      ({ head }) => head.version === version && head.metadata.id === tableId,
    );
    let cursor = known ?? (await this.locate(position));
    this.cursors = [cursor];
    const confirm = async (): Promise<void> => {
      if (await isAnchored(table, cursor)) return;
      this.cursors = [];
      cursor = await this.locate(position);
      this.cursors = [cursor];
    };
    let run: ChangeRun | undefined;
    try {
      run = await this.ahead.read(cursor.head);
    } catch (error) {
      await confirm();
      throw error;
    }
    if (!run && performance.now() - cursor.checkedAt < RECHECK_MS) return undefined;
    // Only after the commits were read, so that none of a table made since can slip through.
    await confirm();
    if (run) return this.stepOf(run, position);
    await checkNoGap(table, cursor);
    cursor.checkedAt = performance.now();
    return undefined;
  }

  /** The log's folder may be another than the one that was being watched. */
  private locate(position: Position): Promise<Cursor> {
    this.watchLog();
    this.files.forget();
    return locateCursor(this.table, position, this.pipeline);
  }

  private watchLog(): void {
    const { listener } = this;
    this.unwatch?.();
    this.unwatch =
      listener && this.table.store.watch?.(LOG_FOLDER, (name) => name.endsWith('.json') && listener());
  }

  private stepOf(run: ChangeRun, before: Position | undefined): Step {
    const { head, lastFile, replaced, layout } = run;
    const columnIds = replaced ? inheritIds(replaced, layout, before?.columnIds) : before?.columnIds;
    const position: Position = {
      format: FORMAT,
      tableId: head.metadata.id,
      version: head.version,
      ...marksOf(run.commits.at(-1)),
      columnIds,
    };
    this.cursors.push({ head, anchor: lastFile, checkedAt: performance.now(), checks: 0 });
    const step = changesStep(this.table, this.files, run, position, run.atEnd);
    return {
      ...step,
      narrow: (needs) => {
        step.narrow!(needs);
        this.ahead.begin(run, needs);
      },
    };
  }
}

function orElse<T>(fallback: T): (error: unknown) => T {
  return (error) => {
    if (hasCode(error, 'DELTA_VERSION_GONE')) return fallback;
    throw error;
  };
}
