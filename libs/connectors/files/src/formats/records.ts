// What the readers of text formats give, before any value has a type.
import { TailraceError } from '#libs/core/errors';

export const MAX_RECORD_CHARS = 8 * 2 ** 20;

/** A JSON value other than a string, as it was written: a number, NaN, true, false, an object or an array. */
export interface Literal {
  json: string;
}

export type Cell = string | Literal | null;

/** `semicolons` is CSV whose delimiter hints that a point may group thousands. `folder` is a partition folder's name. */
export type Dialect = 'csv' | 'semicolons' | 'json' | 'folder';

interface Written {
  /** Where it starts, counting from 1. */
  line: number;
  text: string;
}

export interface Row {
  line?: number;
  /** The same array as the last record's, for as long as the names are the same. */
  names: readonly string[];
  cells: Cell[];
  dialect: Dialect;
}

export type GoodRecord = Row & Written;

export interface Fault {
  code: string;
  reason: string;
}

export interface BadRecord extends Written {
  fault: Fault;
}

export type FileRecord = GoodRecord | BadRecord;

/** No row of this file may be taken. The other files go on. */
export class UnreadableFile extends Error implements Fault {
  constructor(
    readonly code: 'FILE_INCOMPLETE' | 'FILE_UNREADABLE',
    readonly reason: string,
    readonly line?: number,
    readonly text: string = '',
  ) {
    super(reason);
  }
}

export function incomplete(sign: string, line?: number, text?: string): UnreadableFile {
  const reason = `The file seems half-written: ${sign}. None of it is taken until it changes.`;
  return new UnreadableFile('FILE_INCOMPLETE', reason, line, text);
}

export function quoteNeverClosed(line: number, text: string): UnreadableFile {
  const reason =
    'A quoted value that starts here does not end within 8 MB, so the rows after it cannot be told apart. ' +
    'Close the quote or shorten the value, or set quote to none if the files never quote values.';
  return new UnreadableFile('FILE_UNREADABLE', reason, line, text);
}

export function tooLong(line: number, text: string, lastLine: number = line): BadRecord {
  const reason = 'This record is too long: a record must end within 8 MB. Shorten it.';
  if (lastLine > line) {
    const stray = `It runs to line ${lastLine}. If that is by a stray quote, remove the quote or set quote to none.`;
    return malformed(line, text, `${reason} ${stray}`);
  }
  const wraps = /^\{[^[]*:\s*\[\s*\{/.test(text.slice(0, 4096));
  return malformed(
    line,
    text,
    wraps ? `${reason} If an array in it holds the rows, set records to that array's path.` : reason,
  );
}

export function malformed(line: number, text: string, reason: string): BadRecord {
  return { line, text, fault: { code: 'FILE_MALFORMED_LINE', reason } };
}

/** A form that has two readings. It stops the pipeline, since every file like it would be misread. */
export function ambiguous(origin: string, reason: string): TailraceError {
  return new TailraceError('FILE_AMBIGUOUS', `${origin}: ${reason}`);
}

export function originOf(file: string, line?: number): string {
  return line === undefined ? file : `${file}, line ${line}`;
}

/** A value as a message shows it. */
export function shown(cell: string | Literal): string {
  const text = typeof cell === 'string' ? JSON.stringify(cell.slice(0, 61)) : cell.json;
  return text.length > 62 ? `${text.slice(0, 60)}…` : text;
}
