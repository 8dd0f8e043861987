import {
  type PartitionValues,
  agree,
  ChecksumAudit,
  readChecksum,
  totalsAfter,
  type Totals,
  type Commit,
  commitCorrupt,
  versionGone,
  pathKey,
  type TableHead,
  readAs,
  sameLayout,
  type Layout,
  Snapshot,
  type DeltaTable,
} from '#libs/connectors/delta/log';
import { inBackground } from '#libs/core/async';
import { hasCode } from '#libs/core/errors';
import type { FileInfo } from '#libs/platform/storage';
import { PART_BYTES, PART_FILES } from '../file-groups.js';
import { changeFilesOf, type ChangeFile } from './change-files.js';

/** Consecutive commits that leave the table with one layout. Only the first may have changed it. */
export interface ChangeRun {
  from: number;
  /** The table after the last commit. */
  head: TableHead;
  /** The last commit's own file. */
  lastFile: FileInfo;
  layout: Layout;
  /** The layout before the first commit, if that changed it and removed files. */
  replaced: Layout | undefined;
  commits: Commit[];
  /** In the order of their commits. */
  files: ChangeFile[];
  /** No commit followed when it was read. */
  atEnd: boolean;
}

export interface RunBounds {
  /** The last version to take. */
  last?: number;
  /** Takes every commit up to `last`, however much they hold. */
  exact?: boolean;
}

const MOST_COMMITS = 1000;
const MOST_ROWS = 250_000;
const MOST_AHEAD = 32;

/** Reads a table's commits in runs, without listing its log. */
export class ChangeReader {
  /** What the last run left the table with, for comparing the next with a checksum. */
  private totals: { version: number; totals: Totals } | undefined;
  /** Only for logs whose removes lack partition values. */
  private partitions: Map<string, PartitionValues> | undefined;

  constructor(private readonly table: DeltaTable) {}

  /** The run that follows `before`, which is undefined before the first commit. Undefined if no commit does. */
  async read(before: TableHead | undefined, bounds: RunBounds = {}): Promise<ChangeRun | undefined> {
    const from = (before?.version ?? -1) + 1;
    const last = Math.min(bounds.last ?? Infinity, bounds.exact ? Infinity : from + MOST_COMMITS - 1);
    const commits: Commit[] = [];
    let run: ChangeRun | undefined;
    let [rows, bytes, actions] = [0, 0, 0];
    const ahead: Promise<Commit | undefined>[] = [];
    for (let version = from, asked = from; version <= last; version++) {
      // It looks further ahead the more it has found, so a lone commit costs one request too many and a backlog few waits.
      while (asked <= last && ahead.length < Math.min(MOST_AHEAD, Math.max(1, commits.length))) {
        ahead.push(inBackground(this.table.commit(asked++)));
      }
      let next: ChangeRun;
      try {
        const commit = await ahead.shift();
        if (!commit && bounds.exact) throw versionGone(this.table.name, version);
        if (!commit) {
          if (run) run.atEnd = true;
          break;
        }
        next = await this.single(run?.head ?? before, commit);
        // A table may be created without columns, and get them with its first rows.
        if (run?.layout.fields.length === 0) run.layout = next.layout;
        rows += next.files.reduce((sum, file) => sum + file.rows, 0);
        bytes += next.files.reduce((sum, file) => sum + (file.size ?? 0), 0);
        actions += commit.adds.length + commit.removes.length;
        const files = (run?.files.length ?? 0) + next.files.length;
        const isFull =
          rows > MOST_ROWS || bytes > PART_BYTES || files > PART_FILES || actions > PART_FILES * 20;
        if (run && (!sameLayout(run.layout, next.layout) || (isFull && !bounds.exact))) break;
        commits.push(commit);
      } catch (error) {
        // The commits before a bad one are delivered, and the next run meets it first.
        if (run && !bounds.exact) break;
        throw error;
      }
      if (run) {
        for (const file of next.files) run.files.push(file);
        [run.head, run.lastFile] = [next.head, next.lastFile];
      } else run = next;
    }
    await Promise.allSettled(ahead);
    if (run) await this.audit(from, commits);
    return run && { ...run, commits };
  }

  private async single(before: TableHead | undefined, commit: Commit): Promise<ChangeRun> {
    const { table } = this;
    const { version, protocol = before?.protocol, metadata = before?.metadata } = commit;
    if (!protocol || !metadata) {
      throw commitCorrupt(table.store.describe(commit.file.path), 'it lacks the protocol or the metadata');
    }
    const head = { version, protocol, metadata };
    table.checkReadable(head);
    const layout = table.layout(head);
    const old = before && commit.removes.length > 0 ? table.layout(before) : layout;
    const replaced = sameLayout(old, layout) ? undefined : old;
    const files = changeFilesOf(commit, replaced && readAs(replaced, layout));
    if (old.fields.some((field) => field.isPartition)) {
      for (const file of files) {
        const isBare = file.side === 'removed' && Object.keys(file.partitionValues ?? {}).length === 0;
        if (isBare) file.partitionValues = await this.partitionOf(file, commit);
      }
    }
    if (this.partitions)
      for (const add of commit.adds) this.partitions.set(pathKey(add.path), add.partitionValues);
    return { from: version, head, lastFile: commit.file, layout, replaced, commits: [], files, atEnd: false };
  }

  private async partitionOf(file: ChangeFile, commit: Commit): Promise<PartitionValues> {
    const key = pathKey(file.path);
    if (!this.partitions?.has(key)) {
      const { files } = await this.table.snapshot(commit.version - 1);
      this.partitions = new Map([...files].map(([path, add]) => [path, add.partitionValues]));
    }
    const values = this.partitions.get(key);
    this.partitions.delete(key);
    if (values) return values;
    throw commitCorrupt(
      this.table.store.describe(commit.file.path),
      `it removes ${file.path}, which the table lacks`,
    );
  }

  /** Sums the commits up against the newest checksum. Only a difference costs a replay, which finds the commit at fault. */
  private async audit(from: number, commits: Commit[]): Promise<void> {
    const { store } = this.table;
    const last = from + commits.length - 1;
    // A checksum is written after its commit, so the newest may not be there yet.
    let checked = last;
    let stated = await readChecksum(store, last);
    if (!stated && last > from) stated = await readChecksum(store, --checked);
    let totals = this.totals?.version === from - 1 ? this.totals.totals : undefined;
    if (from === 0) totals = { files: 0, bytes: 0, columns: undefined };
    if (stated) totals ??= await readChecksum(store, from - 1);
    for (const commit of commits) {
      totals &&= totalsAfter(totals, commit);
      if (!stated || commit.version !== checked) continue;
      if (!totals || !agree(totals, stated)) await this.replay(from, commits);
      totals = stated;
    }
    this.totals = totals && { version: last, totals };
  }

  /** From before the commits, because a later checkpoint would hide what one of them lacks. */
  private async replay(from: number, commits: Commit[]): Promise<void> {
    const audit = new ChecksumAudit(this.table.store);
    try {
      const snapshot = from === 0 ? new Snapshot() : await this.table.snapshot(from - 1);
      for (const commit of commits) await audit.apply(snapshot, commit);
    } catch (error) {
      if (!hasCode(error, 'DELTA_VERSION_GONE')) throw error;
    }
  }
}
