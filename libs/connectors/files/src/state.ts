// What the source stores through the runtime. One format number covers the position, the entries and the plan.
import type { ColumnType } from '#libs/core/change';
import { TailraceError } from '#libs/core/errors';
import type { Json } from '#libs/core/text';
import type { DateOrder } from './columns/dates.js';
import type { FractionLengths } from './columns/fractions.js';
import type { Format } from './discovery/file-set.js';
import type { Writer } from './discovery/lake-names.js';

export const STATE_FORMAT = 1;
/** The rules by which a new pipeline finds its columns. The first edition knew no folders, envelopes or missing headers. */
export const EDITION = 2;

export interface KnownColumn {
  name: string;
  type: ColumnType;
  /** The order of day and month that the column's own values have proved. */
  dateOrder?: DateOrder;
  fractions?: FractionLengths;
  /** Why its type may not be the one that was meant. It stands until the type is declared. */
  doubt?: string;
}

/** What the pipeline's files have proved so far, as evidence for those that prove nothing. */
export interface Habits {
  escape?: string;
  isHeaderless?: boolean;
  /** A digest of a header that a second file has borne out. */
  names?: string;
  records?: string;
}

export type CsvForm = {
  /** Absent for a file that the first edition read. */
  delimiter?: string;
  quote: string;
  escape: string;
  header: boolean;
  writer?: Writer;
  /** What `""` is, if not null. `unclear` is null with a warning. */
  empty?: 'text' | 'unclear';
};

/** How a file is read. It holds for as long as the file and the options that it was detected with stay the same. */
export type Form = {
  format?: Format;
  detectedWith?: string;
  csv?: CsvForm;
  records?: string;
};

/** A choice between two readings of a file that its content did not settle. */
export type Doubt = {
  about: string;
  message: string;
  /** For a header: a digest of the row. */
  row?: string;
};

export interface Position {
  format: number;
  /** Rises by one with each step. */
  version: number;
  columns: KnownColumn[];
  /** The {@link EDITION} with which the pipeline began. Absent means 1. */
  edition?: number;
  habits?: Habits;
  /** A digest of the options of the last step. */
  readWith?: string;
  /** Some files were read under other options. */
  isStale?: boolean;
  /** A file was rewritten since the last resync, so a keyed pipeline may have keys that no file has. */
  hasRewrites?: boolean;
}

export function isFirstEdition(position: Position | undefined): boolean {
  return position !== undefined && (position.edition ?? 1) === 1;
}

/** One for each file that was taken, under its path. */
export type Entry = {
  etag: string;
  /** The highest `_row` that may have been published. */
  rows: number;
  /** Present if something was rejected or in doubt: a digest of the options then, so that new ones get another try. */
  readWith?: string;
  /** That of the step that read it last. */
  version?: number;
  /** Absent where a release of the first edition read it. */
  form?: Form;
  doubts?: Doubt[];
  /** With a key: the file's time. Earlier releases stored none. */
  modifiedMs?: number;
  /** It was first read by such a release. */
  isUndated?: boolean;
  /** With a key: the lines that were rejected, if they are few and all else in the file is certain. */
  rejectedLines?: number[];
  /** The version of the step that published rows of it while newer files were gone. */
  overrulesAt?: number;
};

/** A place in the order in which files are taken. */
export interface Mark {
  modifiedMs: number;
  path: string;
}

export interface Plan {
  format: number;
  previous?: Position;
  position: Position;
  /** Whether it is of all files rather than of the new ones. */
  whole: boolean;
  caughtUp: boolean;
  last?: Mark;
  /** Of the files and options, which must be the same for a replay. */
  digest: string;
  /** For new files in a pipeline with no key: how many rows of each the step holds. */
  rows?: [path: string, rows: number][];
}

export function readState<State extends Position | Plan>(stored: Json): State {
  const format = (stored as { format?: unknown } | null)?.format;
  if (format === STATE_FORMAT && ('columns' in (stored as object) || 'digest' in (stored as object))) {
    return stored as unknown as State;
  }
  throw new TailraceError(
    'FILES_STATE_FORMAT',
    typeof format === 'number' && format > STATE_FORMAT
      ? `The checkpoint has format ${format}, and this release reads up to ${STATE_FORMAT}. Upgrade Tailrace.`
      : 'The checkpoint is not that of a file source. Give the pipeline a new name.',
  );
}

export function toJson(state: Position | Plan | Entry): Json {
  return JSON.parse(JSON.stringify(state)) as Json;
}
