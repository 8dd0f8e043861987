import type { SnapshotRows } from '#libs/contracts/source';
import { ByteWriter, keyBytes, rowBytes } from '#libs/core/change';
import type { Report, WorkerStatus } from '#libs/engine/pipeline';
import {
  DIFF_MEMORY_BYTES,
  DigestDiff,
  SortedSpill,
  SpillFile,
  type Engine,
  type KeyDigests,
  type RowDiff,
  type Session,
} from '#libs/platform/duckdb';
import { wirePrefix } from '#libs/platform/kafka';
import type { Publisher } from '../publisher.js';
import { ChangedRows, type Difference } from './changed-rows.js';
import { PublishedSide, type Republish } from './published-side.js';
import { PublishedState, type Records } from './published-state.js';
import { RepeatedRows } from './repeated-rows.js';

export interface Counts {
  /** The rows on each side, and those of the published that the source lacks. */
  published: number;
  source: number;
  deletes: number;
}

export interface DiffContext {
  engine: Engine;
  /** What the diff keeps goes with it. */
  session: Session;
  signal: AbortSignal;
  /** For a resync. Without it the pipeline goes on meanwhile, and a key that it changes may be left out. */
  republish?: Republish;
  /** Awaited between pieces of the work. */
  pause?: () => Promise<void>;
  /** Stands in for what the topics hold. */
  records?: Records;
}

type Owner = Pick<Publisher, 'kafka' | 'pipeline' | 'definition' | 'checkpoint'> & {
  status: Pick<WorkerStatus, 'update'>;
};

/**
 * Compares a snapshot with what the pipeline has published, by digests, and then fetches the rows that differ. It writes
 * nothing.
 */
export class SnapshotDiff {
  hasNullKey = false;
  /** How many keys have several rows in the snapshot. */
  repeatedKeys = 0;
  private readonly counts: Counts = { published: 0, source: 0, deletes: 0 };
  private readonly keyPrefix: Buffer;
  private readonly file: SpillFile;
  private readonly digests: DigestDiff;
  private readonly published: PublishedSide;
  /** When the snapshot's version was made. */
  private time = 0;
  /** The rows of both sides that have been read, and how many of them differ. */
  private readonly seen = { rows: 0, differing: 0 };
  private changed!: ChangedRows;
  private deletes!: SortedSpill;
  private repeated: RowDiff | undefined;

  constructor(
    private readonly publisher: Owner,
    private readonly snapshot: SnapshotRows,
    private readonly context: DiffContext,
  ) {
    const { kafka, pipeline, definition } = publisher;
    const { session, signal, republish } = context;
    this.keyPrefix = wirePrefix(definition!.schemaIds.key);
    this.file = new SpillFile(session, DIFF_MEMORY_BYTES);
    this.digests = new DigestDiff(session, this.file);
    const state =
      context.records ?? new PublishedState(kafka, pipeline.name, definition!, !republish, signal);
    this.published = new PublishedSide(state, kafka.schemas, definition!, republish);
  }

  /** Throws if it is in doubt which row a key has. `publishedVersion` is the source's version that was published last. */
  async compare(publishedVersion: number = -1): Promise<Counts> {
    const { published, digests, file, snapshot, counts } = this;
    const { session, engine, signal } = this.context;
    try {
      await published.enterIn(digests, session, file, (rows = 0) => this.count(rows));
      await this.enterSource();

      // Other pipelines share the scratch folder.
      const spareBytes = (engine.scratchBytes - file.size) / 4;
      this.changed = new ChangedRows(snapshot, published, digests, file, this.keyPrefix, spareBytes);
      this.deletes = new SortedSpill(file, 0, published.places);
      const repeats = new RepeatedRows(
        this.publisher.pipeline.name,
        snapshot,
        published,
        file,
        this.keyPrefix,
      );
      const visit = (key: KeyDigests): void =>
        key.source.entries > 1 ? repeats.add(key) : this.sortOut(key);
      await digests.settle(visit, true, this.pause);

      this.repeatedKeys = repeats.count;
      if (repeats.count === 0) return counts;
      const { rows, totals } = await repeats.settle({ engine, session, signal }, publishedVersion, this.time);
      this.repeated = rows;
      for (const name of ['published', 'source', 'deletes'] as const) counts[name] += totals[name];
      return counts;
    } finally {
      published.close();
    }
  }

  /**
   * After `compare`, and once. A batch is valid until the next, and may be empty, since the reader may have a transaction to
   * commit in time. Retired keys come last: until its delete is out, a row under one is all that tells a later attempt that
   * the targets hold it.
   */
  async *differences(): AsyncGenerator<Difference[]> {
    let done = 0;
    for await (const batch of this.fetch()) {
      this.show({ done: (done += batch.length), total: this.seen.differing, note: 'publishing' });
      yield batch;
    }
  }

  private async *fetch(): AsyncGenerator<Difference[]> {
    const { published } = this;
    const everyRow = this.context.republish?.everyRow;
    try {
      yield* this.changed.fetch();
      for await (const pairs of this.repeated?.pairs() ?? []) {
        yield pairs.filter(
          ({ published: was, source, forced }) =>
            forced || (source && was ? everyRow || !source.equals(was) : source !== was),
        );
      }
      for (const list of [this.deletes, published.retired]) {
        for await (const rows of published.listed(list))
          yield rows.map((row) => ({
            key: keyBytes(row),
            published: rowBytes(row),
            source: null,
            version: 0,
            time: 0,
          }));
      }
    } finally {
      published.close();
    }
  }

  private readonly pause = async (): Promise<void> => {
    this.publisher.status.update();
    await this.context.pause?.();
  };

  private count(rows: number): Promise<void> {
    const published = this.publisher.checkpoint?.rows ?? 0;
    // The source's own estimate knows nothing of `where`.
    const inSource = this.publisher.pipeline.where ? undefined : this.snapshot.step.sourceRows;
    const total = published + (inSource ?? published);
    this.show({ done: (this.seen.rows += rows), total, note: 'comparing' });
    return this.pause();
  }

  private show(resync: Report['resync']): void {
    if (this.context.republish) this.publisher.status.update({ resync });
  }

  private async enterSource(): Promise<void> {
    const out = new ByteWriter();
    out.raw(this.keyPrefix);
    for await (const chunk of this.snapshot.all()) {
      for (let place = chunk.first; place < chunk.end; place++) {
        out.length = this.keyPrefix.length;
        const row = chunk.write(out, place, 0);
        if (!row) this.hasNullKey ||= !chunk.isRemoved(place);
        else {
          this.digests.source(row, place);
          this.time = row.time;
        }
      }
      await this.count(chunk.end - chunk.first);
    }
  }

  /** Counts a key, and notes where its rows are if it is to be published. */
  private sortOut(key: KeyDigests): void {
    const { source, target, mark } = key;
    const { counts } = this;
    if (target.hasRow) counts.published++;
    if (source.hasRow) {
      counts.source++;
      if (key.isEqual && mark.entries === 0 && !this.context.republish?.everyRow) return;
      this.changed.add(key);
    } else if (target.hasRow) {
      counts.deletes++;
      this.deletes.add(target.place);
    } else if (mark.entries > 0) this.deletes.add(mark.place);
    else return;
    this.seen.differing++;
  }
}
