// The staging tables of a batch. The loader limits a row by its columns' defined lengths, so those follow the data.
import type { Row, Value } from '#libs/core/change';
import { EXACT_COLLATION } from '../connection/t-sql.js';

/** `ascii` is text that needs only a byte for each character. */
export type StagedKind = 'boolean' | 'int' | 'long' | 'float' | 'double' | 'text' | 'ascii';

export interface Stage {
  /** It belongs to the session, so replicas do not meet and a crash leaves nothing. */
  table: string;
  /** The T-SQL type of each value of a row. */
  types: string[];
  rows: Row[];
}

/** The pool's loader takes no larger row. */
export const MAX_ROW_BYTES = 1_000_000;
/** A longer value needs a `max` type. */
const MAX_VALUE_BYTES = 8000;
/** What stays in a page of a value that is moved out of it. */
const POINTER_BYTES = 24;

const FIXED: Partial<Record<StagedKind, [type: string, bytes: number]>> = {
  boolean: ['bit', 1],
  int: ['int', 4],
  long: ['bigint', 8],
  float: ['real', 4],
  double: ['float', 8],
};

/** The least that each value's column must be defined to hold. */
function widthsOf(kinds: readonly StagedKind[], row: Row): number[] {
  const length = (value: Value | undefined): number => (value as string | null)?.length || 1;
  return kinds.map((kind, i) => FIXED[kind]?.[1] ?? length(row[i]) * (kind === 'text' ? 2 : 1));
}

function sum(numbers: number[]): number {
  return numbers.reduce((total, number) => total + number, 0);
}

export function stagedBytes(kinds: readonly StagedKind[], row: Row): number {
  return sum(widthsOf(kinds, row));
}

/** About what a row takes of a page once its long values have been moved out. */
export function pageBytes(kinds: readonly StagedKind[], row: Row): number {
  return sum(widthsOf(kinds, row).map((width) => Math.min(width, POINTER_BYTES)));
}

/** One table, unless rows are long in different columns, so that its defined length would pass the limit. */
export function planStages(kinds: readonly StagedKind[], rows: readonly Row[]): Stage[] {
  const groups: { widths: number[]; rows: Row[] }[] = [];
  for (const row of rows) {
    const own = widthsOf(kinds, row);
    const widened = (widths: number[]): number[] => widths.map((width, i) => Math.max(width, own[i]!));
    const group = groups.find(({ widths }) => sum(widened(widths)) <= MAX_ROW_BYTES);
    if (group) {
      group.widths = widened(group.widths);
      group.rows.push(row);
    } else groups.push({ widths: own, rows: [row] });
  }
  return groups.map(({ widths, rows }, i) => ({
    table: `#tailrace_stage${i || ''}`,
    types: kinds.map((kind, at) => FIXED[kind]?.[0] ?? textType(kind, widths[at]!)),
    rows,
  }));
}

function textType(kind: StagedKind, bytes: number): string {
  if (kind === 'ascii') return `varchar(${bytes > MAX_VALUE_BYTES ? 'max' : bytes})`;
  return `nvarchar(${bytes > MAX_VALUE_BYTES ? 'max' : bytes / 2}) COLLATE ${EXACT_COLLATION}`;
}
