// Decides how each new file of a step is read, from what it shows, what its siblings show and what the pipeline has seen.
// The decision is stored with the file, so that later evidence never gives the same bytes other rows.
import { stableDigest } from '#libs/core/change';
import { DOUBLED_QUOTES } from '../formats/csv-splitter.js';
import type { Outline } from '../formats/json-envelope.js';
import { originOf, shown } from '../formats/records.js';
import { WHOLE_OBJECTS, type FilesOptions } from '../options.js';
import { isFirstEdition, type CsvForm, type Doubt, type Habits, type Position } from '../state.js';
import type { CsvSurvey } from './csv-survey.js';
import { judgeFirstRow, namesColumns, Siblings, type FirstRow } from './header.js';
import { isDataFrame, isIdentifier, likelyRecordsPath, USUAL_LISTS } from './wrappers.js';

export interface Surveyed {
  origin: string;
  csv?: CsvSurvey;
  json?: Outline;
  /** The columns that the pipeline knows may have come from this very file's first row, on no evidence. */
  wasHeaderInDoubt: boolean;
  doubt(doubt: Doubt): void;
}

/** The doubts that go with a stored form, where the others are met again in each reading. */
export const FORM_DOUBTS = new Set(['header', 'quote', 'escape', 'delimiter', 'records']);

export class Forms {
  /** What the pipeline has seen, with what these files add. */
  readonly habits: Habits;
  private readonly before: Habits;
  private readonly isFirstEdition: boolean;
  private readonly known: Set<string>;
  private readonly declared: Set<string>;
  private readonly siblings = new Map<number, Siblings>();
  /** The members of objects that are rows. */
  private readonly rowNames = new Set<string>();

  constructor(
    files: readonly Surveyed[],
    previous: Position | undefined,
    private readonly options: FilesOptions,
  ) {
    this.before = previous?.habits ?? {};
    this.habits = { ...this.before };
    this.isFirstEdition = isFirstEdition(previous);
    this.known = new Set(previous?.columns.map(({ name }) => name.toLowerCase()));
    this.declared = new Set(Object.keys(options.columns).map((name) => name.toLowerCase()));
    const byWidth = new Map<number, FirstRow[]>();
    for (const { csv, json } of files) {
      if (csv?.quoting.provesEscape) this.habits.escape ??= csv.quoting.escape;
      if (json?.lists.length === 0) for (const name of json.names) this.rowNames.add(name.toLowerCase());
      if (!csv?.first) continue;
      const width = csv.first.fields.length;
      if (!byWidth.has(width)) byWidth.set(width, []);
      byWidth.get(width)!.push(csv.first);
    }
    for (const [width, rows] of byWidth) this.siblings.set(width, new Siblings(rows));
  }

  csvForm(file: Surveyed, survey: CsvSurvey): CsvForm {
    const { delimiter, quoting } = survey;
    const { header, writer } = this.headerOf(file, survey);
    const escape = quoting.isEscapeOpen ? this.escapeOf(file, survey) : quoting.escape;
    const doubt = (about: string, text: string): void =>
      file.doubt({ about, message: `${file.origin}: ${text}` });
    if (quoting.isQuoteOpen) {
      doubt(
        'quote',
        `its quotes are read as ${quoting.quote ? 'enclosing values' : 'text'}, though some suggest otherwise. ` +
          `Set quote to '"' if the files quote values, or to none if they never do.`,
      );
    }
    if (survey.hidesHiveDelimiter)
      doubt(
        'delimiter',
        'its fields seem to be split by \\x01, as Hive writes them. Set delimiter to "\\x01".',
      );
    else if (writer && !header && !this.options.delimiter && ';|'.includes(delimiter))
      doubt('delimiter', `it is split at ${shown(delimiter)}, though it may have one column. Set delimiter.`);
    return { delimiter, quote: quoting.quote, escape, header, writer, empty: this.emptyOf(survey, escape) };
  }

  /** Where a JSON file has its records, unless its objects are the records. */
  recordsPath(file: Surveyed, outline: Outline): string | undefined {
    const { names, lists } = outline;
    const usual = lists.filter(({ name }) => USUAL_LISTS.test(name));
    const filled = lists.filter(({ isEmpty }) => !isEmpty);
    const list = usual.find(({ name }) => name === this.before.records) ?? filled[0] ?? usual[0];
    if (!list) return this.pathWithoutList(file, outline);
    const { name } = list;
    if (name === this.before.records && names.length === 1) return name;
    const key = name.toLowerCase();
    const isColumn = this.known.has(key) || this.declared.has(key) || this.rowNames.has(key);
    const isRow = isColumn || names.some(isIdentifier);
    const unwraps =
      name === this.before.records ||
      (!isRow && !this.isFirstEdition && usual.includes(list) && filled.length <= 1);
    const fix = `Set records to ${name} for a row from each of its elements, or to ${WHOLE_OBJECTS} for one from each object.`;
    if (unwraps) this.habits.records ??= name;
    if (unwraps ? names.length > 1 : !list.isEmpty && !this.declared.has(key) && !this.rowNames.has(key)) {
      const reading = unwraps
        ? `its rows are taken from "${name}", and what is beside that is left out`
        : `it is read as one row, though "${name}" may hold its rows`;
      file.doubt({ about: 'records', message: `${file.origin}: ${reading}. ${fix}` });
    }
    return unwraps ? name : undefined;
  }

  /** For a file that is not one object with an array of objects. */
  private pathWithoutList(file: Surveyed, outline: Outline): string | undefined {
    const doubt = (text: string): void =>
      file.doubt({
        about: 'records',
        message: `${file.origin}: ${text}, or set records to ${WHOLE_OBJECTS} for a row from each object.`,
      });
    const { records } = this.before;
    if (records && outline.names.includes(records) && !this.known.has(records.toLowerCase())) {
      doubt(
        `its rows are taken from "${records}", as in earlier files. Set records to ${records} if that is right`,
      );
      return records;
    }
    const path = likelyRecordsPath(outline);
    if (path && !this.declared.has(path.split('.')[0]!.toLowerCase()))
      doubt(
        `each object is read as one row, though "${path}" may hold the rows. Set records to ${path} if it does`,
      );
    else if (isDataFrame(outline))
      doubt(
        'it is read as one row, though it looks like a whole table from pandas. Write it with orient="records"',
      );
    return undefined;
  }

  private headerOf(file: Surveyed, { first, writer }: CsvSurvey): Pick<CsvForm, 'header' | 'writer'> {
    if (!first) return { header: this.options.headerLine !== 0, writer };
    const row = stableDigest(String(first.fields), 8);
    if (!file.wasHeaderInDoubt && namesColumns(first, this.known)) {
      this.habits.names ??= row;
      return { header: true, writer };
    }
    if (namesColumns(first, this.declared)) return { header: true, writer };
    const judged = judgeFirstRow(
      first,
      this.siblings.get(first.fields.length)!,
      this.before.isHeaderless === true,
    );
    // A guess follows the one that gave the pipeline its columns.
    const isNumbered = first.fields.every((_, i) => this.known.has(`column_${i + 1}`));
    const verdict = isNumbered && !judged.isSure && !first.usualNames ? { ...judged, header: false } : judged;
    const header = verdict.header || this.isFirstEdition;
    if (!verdict.isSure || header !== verdict.header) {
      const message =
        `${originOf(file.origin, first.line)} is read as ${header ? 'the column names' : 'a row'}, though it may ` +
        `${header ? 'be a row' : 'hold the column names'}. Set headerLine to ${first.line} if it has the names, or to 0 if the files have none.`;
      file.doubt({ about: 'header', message, row });
    } else if (!header) this.habits.isHeaderless = true;
    // A person's file stops the source if its header holds values, where a program's would be taken at its word.
    return { header, writer: header === verdict.header ? writer : undefined };
  }

  private escapeOf(file: Surveyed, { writer, quoting }: CsvSurvey): string {
    if (this.habits.escape) return this.habits.escape;
    const isBackslash = writer === 'spark';
    const message =
      `${file.origin}: \\\\ inside quotes is read as ${isBackslash ? 'one backslash' : 'two backslashes'}. ` +
      `Set escape to '\\' if the files escape with it, as Spark's do, or to '${quoting.quote}' if they double their quotes.`;
    file.doubt({ about: 'escape', message });
    return isBackslash ? '\\' : quoting.escape;
  }

  /** A writer that quotes only where it must has a reason to quote nothing. */
  private emptyOf({ writer, quotesFreely, quoting }: CsvSurvey, escape: string): CsvForm['empty'] {
    const { options } = this;
    if (escape !== quoting.quote && !(writer && quotesFreely)) return 'text';
    if (quotesFreely || options.nullValues?.includes('')) return undefined;
    return writer || options.escape !== undefined || this.habits.escape === '\\' ? 'text' : 'unclear';
  }
}

/** How releases that stored no form read every CSV file. */
export function firstEditionForm({
  quote = DOUBLED_QUOTES.quote,
  escape = quote,
  headerLine,
}: FilesOptions): CsvForm {
  return { quote, escape, header: headerLine !== 0, empty: escape === quote ? undefined : 'text' };
}
