// Finds a CSV file's header and column names from its first lines. Where two readings are likely it asks for an option.
import type { FilesOptions } from '../options.js';
import { likeliestDelimiter } from './csv-delimiter.js';
import type { CsvFile } from './csv-records.js';
import { hasValue, isBlank, isValue, reach, usualWidth } from './csv-rows.js';
import { CsvSplitter, type CsvRow } from './csv-splitter.js';
import { linesOf, peek, type Line } from './lines.js';
import { ambiguous, MAX_RECORD_CHARS, originOf, shown, UnreadableFile } from './records.js';

export interface CsvLayout {
  delimiter: string;
  /** Absent where the file has none. */
  header?: CsvRow;
  names: string[];
  /** The line of a row of units or notes right under the header. */
  unitsLine?: number;
  /** Lines above the header that are not blank. */
  titles: Line[];
}

const SAMPLE_LINES = 200;
const NUMBERED = /^column_\d+$/i;
const SEPARATOR_LINE = /^"?sep=(.)"?\s*$/i;
const YEAR = /^(19|20)\d\d$/;
const LONGEST_PREAMBLE = 12;

/** A file's first lines, and all of them in batches. */
export async function sampleOf(
  chunks: AsyncIterable<string>,
  { headerLine = 0 }: FilesOptions,
): Promise<[sample: Line[], batches: AsyncIterable<Line[]>]> {
  const wanted = SAMPLE_LINES + headerLine;
  const isEnough = (lines: Line[]): boolean =>
    lines.length >= wanted || lines.reduce((sum, line) => sum + line.text.length, 0) > MAX_RECORD_CHARS;
  const [head, batches] = await peek(linesOf(chunks), (seen) => isEnough(seen.flat()));
  return [head.flat().slice(0, wanted), batches];
}

/** The lines of a sample that may belong to the table, and the delimiter if the config or a `sep=` line states it. */
export function tableLines(
  sample: Line[],
  { headerLine = 0, delimiter }: FilesOptions,
): { lines: Line[]; stated?: string } {
  const declared = SEPARATOR_LINE.exec(sample[0]?.text ?? '')?.[1];
  return { lines: sample.slice(Math.max(declared ? 1 : 0, headerLine - 1)), stated: delimiter ?? declared };
}

/** Undefined for a file with nothing in it. */
export function layoutOf(sample: Line[], options: FilesOptions, file: CsvFile): CsvLayout | undefined {
  const { form, origin } = file;
  const { lines, stated } = tableLines(sample, options);
  if (form.header && lines[0]?.isCut) {
    const reason =
      'The line with the column names is longer than 8 MB. Shorten it, or set format if the file is not CSV.';
    throw new UnreadableFile('FILE_UNREADABLE', reason, lines[0].number, lines[0].text);
  }
  const delimiter = stated ?? form.delimiter ?? likeliestDelimiter(lines, form);
  const rows = new CsvSplitter(delimiter, form)
    .split(lines)
    .filter((row) => 'fields' in row)
    .filter((row) => (form.writer ? row.text !== '' : !isBlank(row)));
  if (rows.length === 0) {
    const text = lines.find((line) => /[^\s,;|]/.test(line.text));
    if (text)
      throw ambiguous(originOf(origin, text.number), 'no row could be read. Set delimiter, quote or escape.');
    return undefined;
  }
  if (!form.header) return { delimiter, names: givenNames(usualWidth(rows)[0], options, file), titles: [] };
  const isFirst = options.headerLine !== undefined || form.writer !== undefined;
  const header = isFirst ? rows[0]! : headerOf(rows, origin);
  const below = rows.filter((row) => row.line > header.line);
  const titles = isFirst ? [] : lines.filter(({ number, text }) => number < header.line && text.trim());
  const unitsLine = !isFirst && isUnitsRow(below) ? below[0]!.line : undefined;
  return { delimiter, header, names: namesOf(header, below), unitsLine, titles };
}

/** The declared columns in their order, and then numbered ones. Declaring a numbered or a folder's column only gives its type. */
function givenNames(width: number, { columns }: FilesOptions, { folderNames }: CsvFile): string[] {
  const declared = Object.keys(columns).filter(
    (name, i) => !NUMBERED.test(name) || name === `column_${i + 1}`,
  );
  const given = declared.filter((name) => !folderNames.has(name.toLowerCase()));
  return Array.from({ length: Math.max(given.length, width) }, (_, i) => given[i] ?? `column_${i + 1}`);
}

function columnsInUse(rows: CsvRow[]): number {
  const [width] = usualWidth(rows);
  return Math.max(...rows.filter((row) => row.fields.length === width).map(reach));
}

/** The first row that names more than half of the columns in use. Rows above it are titles. */
export function headerIndex(rows: CsvRow[]): number {
  const used = columnsInUse(rows);
  return Math.max(
    0,
    rows.findIndex((row) => filled(row).length > used / 2),
  );
}

function headerOf(rows: CsvRow[], file: string): CsvRow {
  const used = columnsInUse(rows);
  const at = headerIndex(rows);
  const first = rows[at]!;
  const isNames = (row: CsvRow | undefined): row is CsvRow =>
    row !== undefined && new Set(filled(row)).size >= used && !hasValue(row);
  const rival = rows.slice(0, LONGEST_PREAMBLE).find((row, i) => {
    if (i <= at || !isNames(row) || row.text === first.text) return false;
    const underGroups = i === at + 1 && new Set(filled(first)).size < used - Number(!first.fields[0]);
    const afterGap = row.line > rows[i - 1]!.line + 1 && i + 1 < rows.length;
    return underGroups || (afterGap && rows.slice(i + 1).every(hasValue));
  });
  if (rival) {
    throw ambiguous(
      originOf(file, first.line),
      `the column names may be here or on line ${rival.line}. Set headerLine to ${first.line} or ${rival.line}.`,
    );
  }
  const value = first.fields.find((field, i) => isValue(field) && !(i > 0 && YEAR.test(field)));
  if (value !== undefined) {
    throw ambiguous(
      originOf(file, first.line),
      `${shown(value)} looks like data, not a column name. Set headerLine to the line with the names, or to 0 ` +
        'if there is none. If the fields are split wrongly, set delimiter.',
    );
  }
  return first;
}

/** Words, and no value at all, over a column that holds values in each of the rows below. */
function isUnitsRow([first, ...rest]: CsvRow[]): boolean {
  if (!first || rest.length < 2 || hasValue(first)) return false;
  const holdsValues = (i: number): boolean => rest.every((row) => isValue(row.fields[i] ?? ''));
  const over = first.fields.filter((_, i) => holdsValues(i));
  return over.length >= 2 && over.some((field) => field !== '' && !/^#?(n\/?a|null|nan)$/i.test(field));
}

/** An unnamed column is `column_N`, unless it trails and is empty. A repeated name gets `_2`, `_3` and so on. */
function namesOf(header: CsvRow, below: CsvRow[]): string[] {
  const taken = new Set<string>();
  const length = Math.min(header.fields.length, Math.max(reach(header), ...below.map(reach)));
  return header.fields.slice(0, length).map((field, i) => {
    const stem = field.trim() || `column_${i + 1}`;
    let name = stem;
    for (let copy = 2; taken.has(name.toLowerCase()); copy++) name = `${stem}_${copy}`;
    taken.add(name.toLowerCase());
    return name;
  });
}

function filled(row: CsvRow): string[] {
  return row.fields.filter((field) => field !== '');
}
