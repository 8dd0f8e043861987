import type { Column } from '#libs/core/change';
import type { ConfigurablePlugin } from '#libs/core/config';
import type { Finding, Logger } from '#libs/core/errors';
import type { Json } from '#libs/core/text';
import type { Condition, Engine, Session } from '#libs/platform/duckdb';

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
  /** BIGINT, in {@link DataFiles.storedRows} only: the place of the row's file among those asked for, and its own in the file. */
  file: '__tailrace_file_number',
  row: '__tailrace_row_number',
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

/** What a pipeline uses of its source's rows. */
export interface Needs {
  /** The other columns may be given as null. */
  columns: readonly string[];
  /** Rows that do not meet it may be left out. */
  where?: Condition;
  /** The columns from which its key is made. */
  key?: readonly string[];
  rules?: RowRules;
}

/** How a pipeline treats rows, for a source of `upserts` whose own work depends on that. */
export interface RowRules {
  /** The columns that expressions read. */
  inputs: readonly string[];
  /** The columns that decide a row's key, and whether it counts. */
  deciding: readonly string[];
  hasWinner: boolean;
  /**
   * From a query for a part, one for each row's `META.rank`, `KEPT` and `DELETED`, which no expression fails. Absent if
   * there is neither `where` nor `deleteWhen`.
   */
  verdicts?: (sql: string) => string;
}

/** A way in which the published rows fall short of the source, although the pipeline goes on. */
export interface SourceWarning {
  code: string;
  message: string;
  column?: string;
  /** How often it has happened. */
  count: number;
  /** A resync puts it right, and the runtime starts one once this time has come. */
  resyncAt?: number;
  /**
   * - `doubt`: rows may be wrong, so `verify` fails.
   * - `loss`: rows are known to be wrong, so `run --once` and `status --check` fail too.
   */
  severity?: 'doubt' | 'loss';
}

/** One move of a source from a position to the next. */
export interface Step {
  /**
   * - `snapshot`: every row.
   * - `changes`: for each version, the rows that it removed and the rows that it added, with all their values. Rows
   *   that did not change may be on both sides.
   * - `upserts`: rows with no before image; a key's last one wins. A removed row needs only the key's values.
   */
  kind: 'snapshot' | 'changes' | 'upserts';
  /** The source's columns after this step. Every part has them. */
  columns: Column[];
  /** The source's position after this step. It is stored in the checkpoint, so it carries a `format` number. */
  position: Json;
  /** The highest version in the step, as status shows it. */
  version: number;
  /** For a source with commits: when it made this version of the step, in milliseconds since 1970, if that is known. */
  timeOf?(version: number): number | undefined;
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
  /**
   * Lets the source read less, in the step's parts, its data files and its history. It holds from the first call on, and
   * any later call must give the same. The step keeps its number of parts.
   */
  narrow?(needs: Needs): void;
  /** The rows, leaving out the first `skip` parts. It may be called many times, and may yield nothing. */
  parts(session: Session, skip?: number): AsyncIterable<Part>;
  /** Read once, after the parts. */
  rejects?(): AsyncIterable<Reject> | Iterable<Reject>;
  /** Tells the earlier rejects whose input the step has read again. They are removed, and its own take their place. */
  outdates?: (earlier: Reject) => boolean;
  /** The config may have given columns other types since the stored position, so that a change of type is meant. */
  retyped?: boolean;
  /** The pipeline may have rows that a snapshot lacks, so a column that becomes text is converted in the targets, with no resync. */
  outlivesRows?: boolean;
  /** All that stand after the step, if any, given what {@link narrow} was told. Read after the parts, and stored with the position. */
  warnings?(): SourceWarning[] | undefined;
  /** What `tailrace check` says of how the source suits those needs. */
  check?(): Finding[];
  /** For `changes`: the first version that has rows. */
  from?: number;
  /** For `changes`: the source as it stood before the step, in the step's columns. It shows a key's other rows. */
  before?(): Promise<DataFiles>;
  /** For `changes`: the same after the step. It may be asked for until the source gives the next, released or not. */
  after?(): Promise<DataFiles>;
  /** For `changes`: the position after one of the step's versions. Undefined for one before its first. */
  positionAt?(version: number): Promise<Json | undefined>;
  /**
   * The changes that led to a `snapshot`, or to the start of `changes`, from the newest back and with no version left out.
   * It ends where they can no longer be read. It tells which of a key's rows is the newest.
   */
  history?(): AsyncIterable<EarlierChanges>;
  /** Frees what the step holds. Always called, whether or not it was published. */
  release?(): Promise<void>;
}

/** Some whole versions of a source's past, as rows of `changes`. */
export interface EarlierChanges {
  /** The oldest of the versions. */
  from: number;
  /** About how many rows they changed. */
  rows: number;
  /** Each part is valid until the next is asked for. */
  parts(): AsyncIterable<Part>;
}

/** The version that {@link DataFiles} gives its rows. */
export const STANDING = -1;

/**
 * A version of a source, as files that never change. Each part is valid until the next is asked for. Where `columns` is
 * given, the others may be null.
 */
export interface DataFiles {
  /** An id always means the same stored rows, though some of them may be deleted. */
  ids(): Iterable<string>;
  /** All that these files store, deleted rows too, with `META.file` and `META.row` in place of the other META columns. */
  storedRows(ids: readonly string[], columns: readonly string[]): AsyncIterable<Part>;
  /** The rows that are not deleted. */
  liveRows(columns: readonly string[]): AsyncIterable<Part>;
  /** Those of them that are marked: a bit for each row of a file, from the first byte's highest. */
  markedRows(marks: ReadonlyMap<string, Uint8Array>): AsyncIterable<Part>;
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
   * has been replaced by another, it follows the new one when `acceptReplaced` or its options say so, and throws otherwise.
   */
  snapshot(previous: Json | undefined, options?: { acceptReplaced?: boolean }): Promise<Step>;
  /**
   * The newest version, with a mark that changes with each commit. A source that has it is still watched after a commit was
   * held or refused, since a later one may put that right.
   */
  head?(): Promise<{ version: number; mark: string }>;
  /**
   * For a source with commits: the one that a position ends with. Undefined if the source's history does not lead on from
   * there, as after it was replaced, so that its present versions are other ones.
   */
  commitAt?(position: Json): Promise<{ time: number | undefined } | undefined>;
  /** The newest snapshot after the version that follows `position` whose number of rows, by a cheap estimate, `isEnough`. */
  laterSnapshot?(position: Json, isEnough: (rows: number) => boolean): Promise<Step | undefined>;
  /** Asks for a call whenever `next` may have something new. It is a hint that saves waiting: the source is polled all the same. */
  onNews?(listener: () => void): void;
  /** Tests access and settings, writing nothing. `position` is the stored one, if any. */
  check(position?: Json): Promise<Finding[]>;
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
  /** Its sources have numbered commits, and so {@link Source.head} and {@link Source.commitAt}. */
  readonly hasCommits?: boolean;
  /** The shortest wait between idle polls, for sources where a poll has a price. */
  minPollMs?(options: Options): number;
  /** How what it publishes differs from its snapshot on purpose, as after a late start. An audit leaves that alone. */
  tolerates?(options: Options): ('missing' | 'different')[];
  /** Where it reads from, for people. No secrets. */
  describe(options: Options): string;
  open(options: Options, context: SourceContext): Promise<Source>;
}
