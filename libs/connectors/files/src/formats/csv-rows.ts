// What the rows of a CSV file look like.
import { parseMoment } from '../columns/dates.js';
import { looksLikeNumber } from '../columns/numbers.js';
import type { CsvRow } from './csv-splitter.js';

export function isBlank(row: CsvRow): boolean {
  return row.fields.every((field) => field === '');
}

/** Whether a field is a number, a date or a truth value rather than a word. */
export function isValue(field: string): boolean {
  return looksLikeNumber(field) || parseMoment(field, 'dmy') !== undefined || /^(true|false)$/i.test(field);
}

/** The commonest number of fields, and how many rows have it. Titles can outnumber the rows of a short table. */
export function usualWidth(rows: CsvRow[]): [width: number, count: number] {
  const counts = new Map<number, number>();
  for (const { fields } of rows) counts.set(fields.length, (counts.get(fields.length) ?? 0) + 1);
  const weight = ([width, count]: [number, number]): number => count * (width > 1 && count > 1 ? width : 1);
  return [...counts].sort((a, b) => weight(b) - weight(a))[0] ?? [0, 0];
}

/** The number of fields up to the last that is not empty. */
export function reach(row: CsvRow): number {
  return row.fields.findLastIndex((field) => field !== '') + 1;
}

export function hasValue(row: CsvRow): boolean {
  return row.fields.some(isValue);
}
