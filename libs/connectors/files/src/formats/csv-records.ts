import { looksLikeNumber } from '../columns/numbers.js';
import type { FilesOptions } from '../options.js';
import type { CsvForm, Doubt } from '../state.js';
import { layoutOf, sampleOf, type CsvLayout } from './csv-layout.js';
import { isBlank, isValue, reach } from './csv-rows.js';
import { CsvSplitter, isEscapedText, type CsvRow } from './csv-splitter.js';
import { ESCAPED_FIX, ESCAPED_NULL, hasOnlyEscapes } from './escaped-fields.js';
import { malformed, originOf, shown, type BadRecord, type Cell, type FileRecord } from './records.js';

const TOTAL = /^((grand |sub-?)?totals?|sum|summe|gesamt|totaal|totale):?$/i;

export interface CsvFile {
  origin: string;
  form: CsvForm;
  /** The names of the columns that its folders give it, in lower case. */
  folderNames: ReadonlySet<string>;
  doubt(doubt: Doubt): void;
}

/** The data rows of a CSV file, in batches. */
export async function* csvRecords(
  chunks: AsyncIterable<string>,
  options: FilesOptions,
  file: CsvFile,
): AsyncGenerator<FileRecord[]> {
  const { form, origin } = file;
  const [sample, batches] = await sampleOf(chunks, options);
  const layout = layoutOf(sample, options, file);
  if (!layout) return;
  const [title] = layout.titles;
  if (title) {
    const message =
      `${origin}: the column names are taken from line ${layout.header!.line}, and the lines above, from ` +
      `${shown(title.text)} on, are left out. Set headerLine to the line with the names.`;
    file.doubt({ about: 'titles', message });
  }
  const splitter = new CsvSplitter(layout.delimiter, form, form.writer !== undefined);
  const reader = new RowReader(layout, options, file);
  // The last rows wait for the end of the file, which tells whether they are its footer.
  const waiting = options.footerRows ?? 1;
  let rows: (CsvRow | BadRecord)[] = [];
  let before: CsvRow | BadRecord | undefined;
  const start = layout.header?.line ?? 0;
  for await (const lines of batches) {
    const split = splitter.split(lines.filter((line) => line.number >= start));
    rows = rows.concat(split.filter((row) => row.line > start && reader.isData(row)));
    const ready = rows.splice(0, Math.max(0, rows.length - waiting));
    before = ready.at(-1) ?? before;
    yield ready.map((row) => reader.recordOf(row));
  }
  rows = rows.concat([...splitter.finish()].filter((row) => reader.isData(row)));
  const kept = rows.slice(0, Math.max(0, rows.length - (options.footerRows ?? 0)));
  const last = kept.at(-1);
  const total =
    options.footerRows === undefined && !form.writer && last && isTotalRow(last, kept.at(-2) ?? before);
  yield kept.map((row) =>
    total && row === last
      ? notData(
          row,
          'a row of totals. Set footerRows to 1 if every file ends with one, or to 0 to take it as a row',
        )
      : reader.recordOf(row),
  );
  reader.finish();
}

class RowReader {
  private watchesEmpty: boolean;
  private watchesQuotes: boolean;
  /** All backslashes so far could be escapes, and this is the first line that would then read otherwise. */
  private escapes: { line?: number } | undefined;

  constructor(
    private readonly layout: CsvLayout,
    options: FilesOptions,
    private readonly file: CsvFile,
  ) {
    this.watchesEmpty = file.form.empty === 'unclear' && layout.names.length > 1;
    this.watchesQuotes = options.quote === undefined && !file.form.writer && layout.names.length > 1;
    if (options.escape === undefined && !file.form.writer) this.escapes = {};
  }

  finish(): void {
    if (this.escapes?.line === undefined) return;
    const message =
      `${originOf(this.file.origin, this.escapes.line)}: its backslashes are read as text, though they may be escapes. ` +
      `${ESCAPED_FIX} If they are text, set escape to '"'.`;
    this.file.doubt({ about: 'backslashes', message });
  }

  /** A program writes a row of nulls where a spreadsheet leaves an empty one. */
  isData(row: CsvRow | BadRecord): boolean {
    if ('fault' in row) return true;
    const { writer } = this.file.form;
    if (repeatsHeader(row, this.layout)) return false;
    return writer ? row.text !== '' || (writer === 'hive' && this.layout.names.length === 1) : !isBlank(row);
  }

  recordOf(row: CsvRow | BadRecord): FileRecord {
    if ('fault' in row) return row;
    const { names, delimiter, unitsLine, header } = this.layout;
    const { line, text, fields } = row;
    if (this.escapes && text.includes('\\')) this.watchEscapes(row);
    if (line === unitsLine) {
      const fix = `Remove it, or set headerLine to ${header!.line} and declare its columns as string to take it as a row`;
      return notData(row, `a row of units or notes. ${fix}`);
    }
    if (fields.length < names.length || (fields.length > names.length && reach(row) > names.length)) {
      const fix =
        fields.length < names.length
          ? 'Complete the line.'
          : `${this.file.form.quote ? 'Quote values that hold' : 'Rid the values of'} ${shown(delimiter)}.`;
      return malformed(line, text, `Expected ${names.length} fields but found ${fields.length}. ${fix}`);
    }
    if (row.quoted) this.watch(row, row.quoted);
    return { line, text, names, cells: this.cellsOf(row), dialect: delimiter === ';' ? 'semicolons' : 'csv' };
  }

  private cellsOf({ fields, quoted }: CsvRow): Cell[] {
    const { names } = this.layout;
    const { writer, empty } = this.file.form;
    if (writer === 'hive' || isEscapedText(this.file.form))
      return names.map((_, i) => (fields[i] === ESCAPED_NULL && !quoted?.includes(i) ? null : fields[i]!));
    const cells = names.map((_, i): Cell => fields[i] || null);
    if (quoted && empty === 'text') for (const at of quoted) if (at < cells.length) cells[at] ??= '';
    return cells;
  }

  /** In a CSV file `\n` alone is common text, so it takes an escaped delimiter or a null to raise the doubt. */
  private watchEscapes({ line, text, fields, quoted }: CsvRow): void {
    const { delimiter, names } = this.layout;
    if (quoted || !hasOnlyEscapes(text, delimiter)) this.escapes = undefined;
    else if (fields.some((field) => field !== ESCAPED_NULL && field.includes('\\'))) {
      const isTelling = delimiter === '\t' || fields.length !== names.length || fields.includes(ESCAPED_NULL);
      if (isTelling) this.escapes!.line ??= line;
    }
  }

  private watch({ line, text, fields }: CsvRow, quoted: number[]): void {
    const { file, layout } = this;
    if (this.watchesEmpty && quoted.some((at) => fields[at] === '')) {
      this.watchesEmpty = false;
      const message =
        `${originOf(file.origin, line)}: "" is read as null, though it may mean an empty text. To read it as that, set ` +
        `escape to '"', or to '\\' for Spark's files. To keep it null, list '' under nullValues.`;
      file.doubt({ about: 'empty', message });
    }
    if (!this.watchesQuotes || !(text.includes('\n') || text.includes('\r'))) return;
    const lines = text.split(/\r\n?|\n/);
    const isRow = (each: string): boolean => each.split(layout.delimiter).length === fields.length;
    // Two lines of two fields come about by chance, as in an address.
    if (lines.length * fields.length <= 4 || !lines.every(isRow)) return;
    this.watchesQuotes = false;
    const message =
      `${originOf(file.origin, line)}: a quote joins ${lines.length} lines into one row, though each of them could be a ` +
      `row. Set quote to '"' if that is right, or to none if the files never quote values.`;
    file.doubt({ about: 'joined', message });
  }
}

/** Files that were joined end to end have their header again. In one column, it may just as well be a value. */
function repeatsHeader({ fields }: CsvRow, { header, names }: CsvLayout): boolean {
  return names.length > 1 && header !== undefined && header.fields.every((name, i) => name === fields[i]);
}

/** A label such as "Total", and after it nothing but numbers. */
function isTotalRow(row: CsvRow | BadRecord, above: CsvRow | BadRecord | undefined): boolean {
  if ('fault' in row || !above || 'fault' in above) return false;
  const at = row.fields.findIndex((field) => field !== '');
  const rest = row.fields.slice(at + 1);
  if (!TOTAL.test(row.fields[at]!) || !rest.every((field) => !field || looksLikeNumber(field))) return false;
  return rest.some(looksLikeNumber) || isValue(above.fields[at] ?? '');
}

function notData({ line, text }: CsvRow | BadRecord, what: string): BadRecord {
  return { line, text, fault: { code: 'FILE_ROW_NOT_DATA', reason: `This looks like ${what}.` } };
}
