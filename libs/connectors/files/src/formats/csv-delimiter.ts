// Finds a CSV file's delimiter from its first lines.
import { hasValue, isBlank, usualWidth } from './csv-rows.js';
import { CsvSplitter, DOUBLED_QUOTES, NO_QUOTES, type CsvRow, type Quoting } from './csv-splitter.js';
import type { Line } from './lines.js';

export const HIVE_DELIMITER = '\x01';

/** In the order that settles a tie: a comma is the likeliest to occur inside values. */
const DELIMITERS = ['\t', ';', '|', ','];

/** The delimiter that gives the most rows of one width, provided that one of them could be the header. */
export function likeliestDelimiter(lines: Line[], given: Partial<Quoting>): string {
  let best = { delimiter: ',', score: 0 };
  for (const delimiter of DELIMITERS) {
    const rows = likeliestRows(lines, delimiter, given);
    const [width, count] = usualWidth(rows);
    if (width < 2) continue;
    const first = rows.find((row) => row.fields.length >= width)!;
    const headed = first === rows[0] || !hasValue(first);
    const score = count + width / 10_000 + (headed ? rows.length : 0);
    if (score > best.score && (headed || delimiter === ',')) best = { delimiter, score };
  }
  return best.delimiter;
}

/** A program's rows have one width, so a delimiter must split nearly all of them alike. Its default comes first. */
export function evenDelimiter(lines: Line[], given: Partial<Quoting>): string {
  const splitsEvenly = (delimiter: string): boolean => {
    const rows = likeliestRows(lines, delimiter, given);
    const [width, count] = usualWidth(rows);
    return width > 1 && count >= rows.length * 0.9;
  };
  return [',', ...DELIMITERS].find(splitsEvenly) ?? ',';
}

/** The rows of a sample whose quoting is not settled: by the usual one if it fits, else by the one that gives the most. */
export function likeliestRows(lines: Line[], delimiter: string, given: Partial<Quoting>): CsvRow[] {
  const { quote = DOUBLED_QUOTES.quote, escape } = given;
  const quotings = [{ quote, escape: escape ?? quote }];
  if (quote && escape === undefined) quotings.push({ quote, escape: '\\' });
  if (delimiter === '\t' && given.quote === undefined) quotings.push(NO_QUOTES);
  let best: CsvRow[] = [];
  for (const quoting of quotings) {
    const split = new CsvSplitter(delimiter, quoting).split(lines);
    const sound = split.filter((row) => 'fields' in row);
    const rows = sound.filter((row) => !isBlank(row));
    const fits = rows.length > 0 && sound.length === split.length;
    if (rows.length + Number(fits) > best.length) best = rows;
    if (fits) break;
  }
  return best;
}
