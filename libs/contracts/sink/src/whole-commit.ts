// What a sink does under `consistency: commit`.
import type { PipelineSchema } from '#libs/core/change';
import { TailraceError } from '#libs/core/errors';
import type { Change } from './change.js';
import type { Offsets, Refusal, Sink, VersionShare } from './sink.js';

/** All that takes a target from one version of its source to another. It may be far larger than memory. */
export interface WholeCommit {
  /** The same object for as long as the schema is the same. */
  schema: PipelineSchema;
  /**
   * At most one change for each key, in no particular order. It may be called many times, one pass after another. A change's
   * `offset` is its place among all of them, the same in each pass, and `only` picks changes by that.
   */
  batches(only?: (place: number) => boolean): AsyncIterable<Change[]>;
  /** Every place is below this. */
  mostChanges: number;
  /** What the target must hold in the claimed slots now. One that is absent must be empty. */
  from: Offsets;
  /** What it holds in them afterwards. */
  to: Offsets;
  /** For a target that shows its version to its readers: what it holds afterwards. Absent if that stays the same. */
  version?: VersionShare;
  /** The target had rows when it was last written. If it has none now, the sink throws {@link targetEmptied}. */
  expectsRows: boolean;
  /** If it is set, the sink calls it with whether the target has rows afterwards, as `expectsRows` counts them. */
  reportRows?(hasRows: boolean): void;
  /** If it is set, rows that the target already holds should stay untouched. The sink may call it with their number. */
  skipEqual?(rows: number): void;
}

/**
 * Writes whole commits, in place of a sink's `prepare`, `claim` and `apply`. The sink's methods that only read work beside it,
 * `otherWriters` among them. Errors are as for those.
 */
export interface CommitWriter {
  /**
   * Takes over these slots, which are stored as the offsets of partitions are, and returns what they hold. It neither makes
   * nor alters the target, and may throw what would keep the target from taking the schema.
   */
  claim(schema: PipelineSchema, slots: number[]): Promise<Offsets>;
  /** As {@link Sink.recordVersion}, outside a commit: for a target that has turned out to hold no version. */
  recordVersion?(share: VersionShare, slots: Offsets): Promise<void>;
  /**
   * Makes the target fit the schema, applies the changes and moves the slots, so that a reader sees all of that or none.
   * If the target refuses a row it does nothing, and returns that refusal.
   */
  apply(commit: WholeCommit): Promise<Refusal | undefined>;
  /**
   * A number that changes when all rows may have been replaced while the slots stayed, as by a restore of the table alone.
   * It may change for harmless reasons too. Undefined if the target is gone, or is yet to be made.
   */
  generation(): Promise<number | undefined>;
}

/** What a plug-in with `wholeCommits` opens. */
export interface CommitSink extends Sink {
  commitWriter(): CommitWriter;
}

export const TARGET_CHANGED = 'TARGET_CHANGED';

export function targetEmptied(target: string): TailraceError {
  return new TailraceError(TARGET_CHANGED, `${target} was emptied. It will be filled again.`, {
    action: 'retry',
  });
}
