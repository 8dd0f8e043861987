import type { Column } from '#libs/change';
import type { ConfigurablePlugin } from '#libs/config';
import type { Finding, Json, Logger } from '#libs/core';
import type { Engine, Session } from '#libs/tables';

/** The columns that every part has after the source's own. */
export const META = {
  /** BIGINT: the source's version of the row. A key's versions never fall. */
  version: '__tailrace_version',
  /** BIGINT: when that version was made, in milliseconds since 1970. */
  time: '__tailrace_time',
  /** BOOLEAN: the row left the source. */
  removed: '__tailrace_removed',
  /** BIGINT, in `upserts` only: among a key's rows of one version, the highest wins. */
  rank: '__tailrace_rank',
} as const;

/** Some of a step's rows. */
export interface Part {
  /**
   * A DuckDB query for the step's columns, by name and with exactly their `sqlType`, and for the {@link META} columns.
   * It may be run many times until the next part is asked for.
   */
  sql: string;
  /** The query gives its rows in the same order every time, so a snapshot can resume in it without a sort. */
  ordered?: boolean;
  /** It has no more rows than this, where that is cheap to know. */
  mostRows?: number;
  /** No part follows. */
  last: boolean;
  /** Turns a failure of a query over this part into an error that names the file at fault, if one is. */
  explain?(error: unknown): Promise<Error | undefined>;
}

/** Input that could not become a row. It is kept in the pipeline's rejected topic. */
export interface Reject {
  code: string;
  reason: string;
  /** Where it was: a file and line, a version. */
  origin: string;
  content: string;
}

/** One move of a source from a position to the next. */
export interface Step {
  /**
   * - `snapshot`: every row, each key once.
   * - `changes`: for each version, the rows that it removed and the rows that it added, with all their values. Rows
   *   that did not change may stand on both sides.
   * - `upserts`: rows with no before image; a key's last one wins. A removed row needs only the key's values.
   */
  kind: 'snapshot' | 'changes' | 'upserts';
  /** The source's columns after this step. Every part has them. */
  columns: Column[];
  /** Where the source stands after this step. It is stored in the checkpoint, so it carries a `format` number. */
  position: Json;
  /** The highest version in the step, as status shows it. */
  version: number;
  /** The step reaches what was the source's end when it was made. */
  caughtUp: boolean;
  /**
   * What {@link Source.replay} needs to make this very step again, with the same rows in the same parts. Without it
   * the step is published in one transaction, and so must be small.
   */
  plan?: Json;
  /** About how many rows the whole source holds after the step, where that is cheap to know. */
  sourceRows?: number;
  /** Changes to {@link SourceContext.entries}, stored together with `position`. Null removes one. */
  entries?: ReadonlyMap<string, Json>;
  /** The rows, leaving out the first `skip` parts. It may be called many times, and may yield nothing. */
  parts(session: Session, skip?: number): AsyncIterable<Part>;
  /** Read once, after the parts. */
  rejects?(): AsyncIterable<Reject> | Iterable<Reject>;
  /** For `changes`: the whole source at the step's last version. `winnerBy` needs it to see a key's other rows. */
  whole?(): Promise<Step>;
  /** Frees what the step holds. Always called, whether or not it was published. */
  release?(): Promise<void>;
}

/**
 * A source reads; the runtime transforms, nets, checks and publishes. It remembers nothing that matters: after any
 * failure it is closed, and another is opened and asked from the last stored position.
 *
 * Throw a `TailraceError`. The code {@link HISTORY_LOST} makes the runtime resync by itself; any other error with the
 * action `stop` waits for the operator.
 */
export interface Source {
  /** The key, where the config names none. */
  readonly defaultKey?: string[];
  /** The columns now. */
  columns(): Promise<Column[]>;
  /**
   * The step after `position`, or undefined if there is nothing new; an idle call must be cheap. With no position
   * the pipeline is new, and the source starts where its options say.
   */
  next(position: Json | undefined): Promise<Step | undefined>;
  replay(plan: Json): Promise<Step>;
  /**
   * All that the source holds now, as `snapshot` or `upserts`, with a position from which `next` goes on without a gap.
   * Resync and verify use it. `previous` is the stored position, if any, for columns that were inferred. If the source
   * has been replaced by another, it follows the new one when `acceptReplaced` is set and throws otherwise.
   */
  snapshot(previous: Json | undefined, options?: { acceptReplaced?: boolean }): Promise<Step>;
  /** Asks for a call whenever `next` may have something new. It is a hint that saves waiting: the source is polled all the same. */
  onNews?(listener: () => void): void;
  /** Tests access and settings, writing nothing. */
  check(): Promise<Finding[]>;
  close(): Promise<void>;
}

export const HISTORY_LOST = 'HISTORY_LOST';

export interface SourceContext {
  pipeline: string;
  /** Whether the config names a key. If not, the runtime takes {@link Source.defaultKey}. */
  keyed: boolean;
  /** Where relative paths start. */
  folder: string;
  engine: Engine;
  log: Logger;
  /** Aborts when the source's work is to end. */
  signal: AbortSignal;
  /** State too large for a position, such as one entry for each file. It is current whenever the source is called. */
  entries: ReadonlyMap<string, Json>;
}

/** A kind of source. Its module stays light: `open` imports the rest. */
export interface SourcePlugin<Options = unknown> extends ConfigurablePlugin<Options> {
  /** The shortest wait between idle looks, for sources where a look has a price. */
  minPollMs?(options: Options): number;
  /** Where it reads from, for people. No secrets. */
  describe(options: Options): string;
  open(options: Options, context: SourceContext): Promise<Source>;
}
