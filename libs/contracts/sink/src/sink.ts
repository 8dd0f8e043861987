import type { Order, PipelineSchema, Row } from '#libs/core/change';
import type { ConfigurablePlugin, LimitSettings } from '#libs/core/config';
import type { Finding, Logger } from '#libs/core/errors';
import type { Change } from './change.js';
import type { EncodedReader } from './encoded-reader.js';

/** For each partition, the offset of the next record to read. */
export type Offsets = ReadonlyMap<number, number>;

/** How a target's row can be wrong: it is not there, it has other values, or the source has no such row. */
export type DifferenceKind = 'missing' | 'different' | 'extra';

/** A change that the target will not take, for a reason of that row's own. */
export interface Refusal {
  change: Change;
  code: string;
  reason: string;
}

export interface Batch {
  /**
   * From the latest topic: at most one for each key. From the changes topic: all of them, in order for each key.
   * It may be empty, to move the offsets alone.
   */
  changes: Change[];
  /** The offsets that the target must hold now. A partition that is absent has none stored yet. */
  from: Offsets;
  /** The offsets to store, for the partitions of this batch. A retry of parked rows has them equal to `from`. */
  to: Offsets;
  /**
   * Makes refusals durable. A sink awaits it before it stores the offsets, so that a crash between the two cannot
   * lose a row. It may be called many times.
   */
  park(refusals: Refusal[]): Promise<void>;
  /** Names the changes that the sink is configured to leave undone, so that they do not count as written or deleted. */
  passOver?(changes: Change[]): void;
  /**
   * Only for a sink with `skipsEqualRows`. If it is set, rows that the target already holds must stay untouched. The
   * sink calls it with their number, and the last call counts.
   */
  skipEqual?(rows: number): void;
}

/** What a sink would find in its target and do to it before the first row. */
export interface TargetPlan {
  /** What `prepare` would run: SQL, or for a target that has none, the same in the words of SQL. */
  statements: string[];
  /** What `claim` would give, for every partition. Undefined for a target that exists and stores no offsets. */
  offsets?: Offsets;
  /** The differences that `apply` leaves as they are, where those are not the ones that it `tolerates`. */
  leaves?: DifferenceKind[];
}

/**
 * A target. The runtime calls `prepare`, `claim` and then `apply` again and again, one call at a time. After any
 * error it closes the sink and starts over with a new one, from the offsets that `claim` returns or else from the
 * consumer group's. So a batch whose outcome is unknown is never a problem, and a sink needs no retry loop.
 *
 * Throw a `TailraceError`: action `retry` for an outage, `stop` for what would hit every row, and the code
 * {@link SINK_FENCED} when another worker has taken the partitions or moved their offsets.
 */
export interface Sink {
  /** True if rows of an adopted target are to be written even where they are equal, instead of being looked up first. */
  readonly rewritesEqualRows?: boolean;
  /** True if it can tell equal rows as it writes, which spares an adopted target those lookups. See {@link Batch.skipEqual}. */
  readonly skipsEqualRows?: boolean;
  /** True if each row holds its columns' names, as a document does. After a rename, the rows are then compared and written again. */
  readonly namesColumnsInRows?: boolean;
  /** Makes the target fit the schema. It is called again, between batches, when the schema changes. */
  prepare(schema: PipelineSchema): Promise<void>;
  /**
   * Takes over these partitions, fencing their last owner at once or with the first write. Returns the offsets the target
   * holds, if it stores them. It may be called again with more, and those have negative numbers.
   */
  claim(partitions: number[]): Promise<Offsets | undefined>;
  /**
   * For a target that stores no offsets: a short text that changes when the target is made again, restored or swapped for
   * another. It is asked for anew every few seconds, after `prepare`. When it has changed, the sink starts over.
   */
  identity?(): Promise<string>;
  /** Resolves once every change is durable in the target or parked. A change of equal order is applied again. */
  apply(batch: Batch): Promise<void>;
  /**
   * For a target that shows its version to its own readers. It is called between batches, and does nothing but throw
   * {@link SINK_FENCED} unless the target still holds these offsets.
   */
  recordVersion?(share: VersionShare, offsets: Offsets): Promise<void>;
  /** The most changes that the next batch should hold, for sinks that pace themselves. */
  batchRows?(): number;
  /** How much of its own budget the sink has lately used, from 0 to 1. */
  throttleUse?(): number;
  /**
   * Streams the target's live rows in the schema's columns and types. It needs no `prepare` and writes nothing. Other
   * calls may come between two pages. A row with fields that the schema lacks is marked as `stray-fields.ts` says.
   * An empty target gives no page: even an empty page shows that it holds something.
   */
  scan(schema: PipelineSchema): AsyncIterable<Row[]>;
  /** For a target that is scanned in the order of its keys and finds a key cheaply: the rows after this key. */
  scanAfter?(schema: PipelineSchema, key: Row): AsyncIterable<Row[]>;
  /** As `scan`, for these keys only. The rows that exist, in any order. */
  lookup(schema: PipelineSchema, keys: Row[]): Promise<Row[]>;
  /**
   * What `scan` would give had these rows been written, for targets that respell values (jsonb, uuid, padding). In the
   * same order; a row that the target would refuse stays as it is.
   */
  normalize?(schema: PipelineSchema, rows: Row[]): Promise<Row[]>;
  /** For a target that can do those three without making values of its rows. Comparisons then use it in their place. */
  encodedReader?(schema: PipelineSchema): Promise<EncodedReader>;
  /** The differences from the source that the target has on purpose. They are neither reported nor fixed. */
  tolerates?(): DifferenceKind[];
  /**
   * For a target whose offsets do not go back with a restore. These changes were applied last for their keys, and the
   * target differs from each: whether that shows it to be in an earlier state.
   */
  wasRestored?(lost: Change[]): Promise<boolean>;
  /**
   * For a target that marks its rows: for each key, the order of its row if this pipeline wrote that at or after `since`.
   * A sink that has lost its offsets deletes such rows where the topic lacks them. Call `prepare` first.
   */
  ordersWritten?(keys: Row[], since: number): Promise<(Order | undefined)[]>;
  /** The others that have stored offsets for this target. Call `prepare` first. */
  otherWriters?(): Promise<Writer[]>;
  /** The targets that have rows in common with this one, such as its partitions, as the plugin describes them. */
  overlappingTargets?(): Promise<string[]>;
  /** True while rows are refused because the target changes their keys. An extra row may be one of those, so none is pruned. */
  readonly changesKeys?: boolean;
  /** For `tailrace plan`. It throws what `prepare` would, and writes nothing at all. */
  plan?(schema: PipelineSchema): Promise<TargetPlan>;
  /** Tests connection, permissions and fit, writing nothing that lasts. With `holdsCommits`, a refused row is not parked. */
  check(schema: PipelineSchema, holdsCommits?: boolean): Promise<Finding[]>;
  close(): Promise<void>;
}

/** The newest version of the source of which one worker's partitions are whole in the target. */
export interface VersionShare {
  /** Undefined if there is none. `sequence` orders them, since a source's versions may start again. */
  held: { sequence: number; version: number; time?: number } | undefined;
  partitions: readonly number[];
  /** How many the pipeline has. */
  partitionCount: number;
}

export interface Writer extends Pick<SinkContext, 'pipeline' | 'sink' | 'stream'> {
  /** The sum of its offsets. */
  progress: number;
}

export const SINK_FENCED = 'SINK_FENCED';

export interface SinkContext {
  pipeline: string;
  sink: string;
  /**
   * Names the topic's present life, in up to 64 safe characters. Offsets mean nothing under another one, so they are
   * stored under pipeline, sink, stream and partition.
   */
  stream: string;
  /** Whether a pipeline once ran on this cluster and has left the config, as by a rename. Its rows have no other owner. */
  isFormerPipeline?(name: string): boolean;
  /** The part of a budget that this replica may use: its share of the partitions, from 0 to 1. */
  share: number;
  /** For one of the tables of a wildcard entry. Their sinks of one name share connections and budgets. */
  entry?: {
    /** The same object for all those sinks in a process. */
    identity: object;
    /** The part of the entry's budget that this process may use now, from 0 to 1. */
    share(): number;
  };
  /** Where relative paths start. */
  folder: string;
  limits: LimitSettings;
  log: Logger;
  /** Aborts when waiting is to end: on shutdown or loss of the partitions. */
  signal: AbortSignal;
}

/** A kind of sink. Its module stays light: `open` imports the rest. */
export interface SinkPlugin<Options = unknown> extends ConfigurablePlugin<Options> {
  /** The topic that it reads; `latest` if left out. */
  feed?(options: Options): 'latest' | 'changes';
  /** How long to gather changes before a batch, for targets where each write has a high price. */
  lingerMs?(options: Options): number;
  /** True if it is made to write beside other pipelines, each to its own columns. */
  sharesTarget?(options: Options): boolean;
  /** True if two targets whose names differ only in case may be one. */
  ignoresCase?: boolean;
  /** True if its rows keep the name of the pipeline that wrote them. */
  stampsRows?: boolean;
  /** For a target from which `tailrace drop` can remove a sink's offsets. */
  storedOffsets?: {
    /** Whether these options give access to those of a sink that was described as `target`. */
    reaches(options: Options, target: string): boolean;
    /** Removes what is stored for the context's pipeline, sink and stream, if anything is. It touches no row. */
    drop(options: Options, context: SinkContext): Promise<void>;
  };
  /** Where it writes, for people. No secrets. */
  describe(options: Options): string;
  open(options: Options, context: SinkContext): Promise<Sink>;
}
