// What one CSV file shows of how it was written.
import { writerOf, type Writer } from '../discovery/lake-names.js';
import {
  evenDelimiter,
  HIVE_DELIMITER,
  likeliestDelimiter,
  likeliestRows,
} from '../formats/csv-delimiter.js';
import { headerIndex, sampleOf, tableLines } from '../formats/csv-layout.js';
import { usualWidth } from '../formats/csv-rows.js';
import { DOUBLED_QUOTES, NO_QUOTES, type CsvRow, type Quoting } from '../formats/csv-splitter.js';
import type { Line } from '../formats/lines.js';
import type { FilesOptions } from '../options.js';
import { firstRowOf, type FirstRow } from './header.js';
import { weighQuoting, type QuotingEvidence } from './quoting.js';

export interface CsvSurvey {
  delimiter: string;
  writer: Writer | undefined;
  quoting: QuotingEvidence;
  /** It quotes values that need no quotes, so `""` need not differ from an empty field. */
  quotesFreely: boolean;
  /** Its first line has Hive's delimiter, which is not the one in use. */
  hidesHiveDelimiter: boolean;
  /** Absent where the config or the titles settle the header, or there is no row. */
  first: FirstRow | undefined;
}

/** Gives a file's text from its start, each time that it is called. */
export type Opener = <T>(use: (chunks: AsyncIterable<string>) => Promise<T>) => Promise<T>;

const NEEDLESS_QUOTES = /(?:^|[,;|\t])"\w(?:[\w .:-]*\w)?"(?:[,;|\t]|$)/;

/** A pipeline of the first edition finds delimiters as it always has, so that it keeps its columns. */
export async function surveyCsv(
  open: Opener,
  name: string,
  options: FilesOptions,
  isFirstEdition: boolean,
): Promise<CsvSurvey> {
  const { sample, hasQuote, hasEscape } = await open((chunks) => skim(chunks, options));
  const { lines, stated } = tableLines(sample, options);
  const hasHiveDelimiter = lines[0]?.text.includes(HIVE_DELIMITER) ?? false;
  const named = writerOf(name);
  const find = named && !isFirstEdition ? evenDelimiter : likeliestDelimiter;
  const delimiter = stated ?? (hasHiveDelimiter && !isFirstEdition ? HIVE_DELIMITER : find(lines, options));
  const isHive = delimiter === HIVE_DELIMITER && !(named === 'spark' && /\.csv\b/.test(name));
  const writer = isHive && !isFirstEdition ? 'hive' : named;
  const given: Partial<Quoting> =
    isHive && writer === 'hive' && options.quote === undefined ? NO_QUOTES : options;
  const { quote = DOUBLED_QUOTES.quote, escape = quote } = given;

  const [width] = usualWidth(likeliestRows(lines, delimiter, given));
  const backslash = quote !== '' && given.escape === undefined && hasEscape;
  const mayNotQuote = writer === 'hive' || (delimiter === '\t' && !writer);
  const none = mayNotQuote && given.quote === undefined && given.escape === undefined;
  const usual = { quote, escape };
  const quoting =
    hasQuote && (backslash || none)
      ? await open((chunks) => weighQuoting(chunks, { delimiter, width, usual, backslash, none }))
      : usual;

  const rows = likeliestRows(lines, delimiter, quoting);
  const isOpen = rows.length > 0 && options.headerLine === undefined && (writer || headerIndex(rows) === 0);
  // A program's header is its first line, so it has none if that line is all nulls.
  const blank =
    writer &&
    lines[0] &&
    rows[0] &&
    rows[0].line > lines[0].number &&
    /^[,\t|;"]+$/.test(lines[0].text.replaceAll(HIVE_DELIMITER, ','));
  const first = isOpen ? firstRowOf(rows as [CsvRow], writer) : undefined;
  return {
    delimiter,
    writer,
    quoting,
    quotesFreely: rows.some(({ text, quoted }) => quoted && NEEDLESS_QUOTES.test(text)),
    hidesHiveDelimiter: hasHiveDelimiter && stated === undefined && delimiter !== HIVE_DELIMITER,
    first: first && blank ? { ...first, holdsValue: true, contrasts: 0 } : first,
  };
}

/** Takes the first lines, and looks through the rest only for the characters that make quoting matter. */
async function skim(
  chunks: AsyncIterable<string>,
  options: FilesOptions,
): Promise<{ sample: Line[]; hasQuote: boolean; hasEscape: boolean }> {
  const quote = options.quote ?? DOUBLED_QUOTES.quote;
  const found = { hasQuote: false, hasEscape: false };
  async function* watched(): AsyncGenerator<string> {
    for await (const chunk of chunks) {
      found.hasQuote ||= chunk.includes(quote);
      found.hasEscape ||= chunk.includes(`\\${quote}`) || chunk.includes('\\\\') || chunk.endsWith('\\');
      yield chunk;
    }
  }
  const text = watched();
  const [sample] = await sampleOf(text, options);
  while (!(found.hasQuote && found.hasEscape) && !(await text.next()).done);
  return { sample, ...found };
}
