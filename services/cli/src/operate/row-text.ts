import { count } from '#libs/engine/host/process';
import { cellsOf } from '#libs/engine/operations';

const LONGEST_VALUE = 80;
const LONGEST_ROW = 600;

/** A long value's start, or with `from` the part around there, and its length. */
export function folded(text: string, from: number = 0, longest: number = LONGEST_VALUE): string {
  if (text.length <= longest) return text;
  const start = from < longest / 2 ? 0 : from - longest / 4;
  const part = text.slice(start, start + longest).replace(/^[\udc00-\udfff]|[\ud800-\udbff]$/g, '');
  return `${start > 0 ? '…' : ''}${part}… (${count(lengthOf(text))} characters)`;
}

/** That of a JSON string is without its quotes and escapes, as a column's limit counts it. */
function lengthOf(text: string): number {
  try {
    return text.startsWith('"') ? (JSON.parse(text) as string).length : text.length;
  } catch {
    return text.length;
  }
}

/** A row's JSON text on one line, for people. */
export function foldedRow(row: string): string {
  const cells = cellsOf(row)!.map(([name, value]) => `${JSON.stringify(name)}:${folded(value)}`);
  let length = 0;
  const shown = cells.filter((cell, i) => (length += cell.length) <= LONGEST_ROW || i === 0);
  const more = shown.length < cells.length ? [`… ${count(cells.length - shown.length)} more`] : [];
  return `{${[...shown, ...more].join(',')}}`;
}

/** For each of these columns, its value in both rows. Long ones are shown where they part. */
export function valuePairs(
  columns: string[],
  a: string,
  b: string,
): [column: string, a: string, b: string][] {
  const [left, right] = [a, b].map((row) => new Map(cellsOf(row)));
  return columns.map((column) => {
    const [one, other] = [left!.get(column) ?? '?', right!.get(column) ?? '?'];
    let at = 0;
    while (at < one.length && one[at] === other[at]) at++;
    return [column, folded(one, at), folded(other, at)];
  });
}
