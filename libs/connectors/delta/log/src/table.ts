import { fileCorrupt, ParquetFiles } from '#libs/connectors/delta/parquet';
import { concurrently } from '#libs/core/async';
import { hasCode, type TailraceError } from '#libs/core/errors';
import type { Engine } from '#libs/platform/duckdb';
import { Scratch, type Store } from '#libs/platform/storage';
import type { Metadata, Protocol, ReadDetail } from './actions.js';
import { readCheckpoint } from './files/checkpoint.js';
import { agree, ChecksumAudit, readChecksum, totalsOf } from './files/checksum.js';
import { readCommit, type Commit } from './files/commit.js';
import { commitCorrupt, versionGone } from './errors.js';
import { findSegment, type LogSegment } from './files/log-segment.js';
import { logPath } from './files/paths.js';
import { RatifiedLog } from './files/ratified-log.js';
import { checkReadable, type TableHead } from './protocol.js';
import { layoutOf, type Layout } from './schema.js';
import { Snapshot, type SnapshotOptions } from './snapshot.js';

export interface TableOptions {
  /** What messages call it. Its location if left out. */
  name?: string;
  /** The zone of the table's writer, for times that were stored without one. UTC if left out. */
  timeZone?: string;
  signal?: AbortSignal;
}

const COMMITS_AT_ONCE = 16;

/**
 * Reads the Delta table at a store's root. Making one touches nothing. Where there is no table, its methods throw
 * `DELTA_TABLE_NOT_FOUND`; they refuse a version that needs an unknown reader feature.
 */
export class DeltaTable {
  /** For messages. */
  readonly name: string;
  readonly timeZone: string;
  readonly signal: AbortSignal | undefined;
  readonly parquet: ParquetFiles;

  constructor(
    readonly store: Store,
    readonly engine: Engine,
    options: TableOptions = {},
  ) {
    this.name = options.name ?? store.describe('');
    this.timeZone = options.timeZone ?? 'UTC';
    this.signal = options.signal;
    const scratch = Scratch.shared(engine.scratchFolder, engine.scratchBytes);
    this.parquet = new ParquetFiles(engine, scratch, options.signal);
  }

  /** The state at a version, or at the latest. */
  async snapshot(version?: number, options: SnapshotOptions = {}): Promise<Snapshot> {
    return this.fromSegment(version, async (segment) => {
      const snapshot = await this.replay(segment, options);
      const stated = await readChecksum(this.store, segment.version);
      if (stated && !agree(stated, totalsOf(snapshot)))
        await this.replay(segment, {}, new ChecksumAudit(this.store));
      return snapshot;
    });
  }

  /** The protocol and metadata at a version, or at the latest. It reads backwards, and only until it has both. */
  async head(version?: number): Promise<TableHead> {
    return this.fromSegment(version, async (segment) => {
      let protocol: Protocol | undefined;
      let metadata: Metadata | undefined;
      const checkpoint = segment.checkpoint && readCheckpoint(this, segment.checkpoint, { headOnly: true });
      for (const source of [this.commits(segment.commits.toReversed()), checkpoint ?? []]) {
        for await (const actions of source) {
          protocol ??= actions.protocol;
          metadata ??= actions.metadata;
          if (protocol && metadata)
            return this.checked(segment, { version: segment.version, protocol, metadata });
        }
      }
      throw this.headless(segment);
    });
  }

  /** Undefined if there is no such commit. */
  commit(version: number, detail: ReadDetail = {}): Promise<Commit | undefined> {
    return readCommit(this.store, version, detail, this.signal);
  }

  /** These commits, read concurrently. They must exist. */
  commits(versions: Iterable<number>, detail: ReadDetail = {}): AsyncGenerator<Commit> {
    return concurrently(versions, COMMITS_AT_ONCE, async (version) => {
      const commit = await this.commit(version, detail);
      if (!commit) throw versionGone(this.name, version);
      return commit;
    });
  }

  /**
   * Applies the commits that follow a snapshot, with no listing, and returns how many there were. It cannot tell
   * the log's end from a commit that was cleaned up, so load a snapshot again after a long pause.
   */
  async advance(snapshot: Snapshot): Promise<number> {
    for (let applied = 0; ; applied++) {
      const commit = await this.commit(snapshot.version + 1, snapshot.options);
      if (!commit) return applied;
      snapshot.apply(commit);
      this.checkReadable(snapshot);
    }
  }

  /** Throws if a version needs what this reader lacks, such as the catalog of a catalog-managed table. */
  checkReadable(head: TableHead): void {
    checkReadable(this.name, head, this.store instanceof RatifiedLog);
  }

  /** The columns of a version, and where its files keep them. */
  layout({ metadata, protocol }: Pick<TableHead, 'metadata' | 'protocol'>): Layout {
    const layout = layoutOf(metadata, this.name);
    if (layout.mapping === 'name' && protocol.readerFeatures?.includes('columnMapping') === false)
      layout.unmapped ??= layoutOf({ ...metadata, configuration: {} }, this.name);
    return layout;
  }

  /** A checkpoint only repeats the log, so a damaged one is skipped if the version can be had without it. */
  private async fromSegment<T>(
    version: number | undefined,
    read: (segment: LogSegment) => Promise<T>,
  ): Promise<T> {
    const unusable = new Set<string>();
    let segment = await findSegment(this.store, version);
    for (;;) {
      try {
        return await read(segment);
      } catch (error) {
        if (!segment.checkpoint || !hasCode(error, 'DELTA_FILE_CORRUPT', 'DELTA_FILE_MISSING')) throw error;
        unusable.add(segment.checkpoint.paths[0]!);
        segment = await findSegment(this.store, segment.version, unusable).catch((other: unknown) => {
          throw hasCode(other, 'DELTA_LOG_GAP', 'DELTA_VERSION_GONE') ? error : other;
        });
      }
    }
  }

  private async replay(
    segment: LogSegment,
    options: SnapshotOptions,
    audit?: ChecksumAudit,
  ): Promise<Snapshot> {
    const snapshot = new Snapshot(options);
    if (segment.checkpoint) {
      const { version, paths } = segment.checkpoint;
      for await (const actions of readCheckpoint(this, segment.checkpoint, options)) snapshot.take(actions);
      snapshot.version = version;
      const stated = audit && (await readChecksum(this.store, version));
      if (stated && stated.files !== snapshot.files.size) {
        const detail = `it lists ${snapshot.files.size} files, against ${stated.files} in ${logPath(version, 'crc')}`;
        throw fileCorrupt(this.store.describe(paths[0]!), detail);
      }
    }
    for await (const commit of this.commits(segment.commits, options)) {
      if (audit) await audit.apply(snapshot, commit);
      else snapshot.apply(commit);
    }
    return this.checked(segment, snapshot);
  }

  private checked<T extends TableHead>(segment: LogSegment, head: T): T {
    if (!head.protocol || !head.metadata) throw this.headless(segment);
    this.checkReadable(head);
    return head;
  }

  private headless({ checkpoint }: LogSegment): TailraceError {
    const detail = 'it lacks the protocol or the metadata';
    return checkpoint
      ? fileCorrupt(this.store.describe(checkpoint.paths[0]!), detail)
      : commitCorrupt(this.store.describe(logPath(0, 'json')), detail);
  }
}
