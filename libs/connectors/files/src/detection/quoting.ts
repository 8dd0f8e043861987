// Finds how a CSV file quotes by splitting all of it in each way that it might, since the first telling line may be its last.
import { CsvSplitter, NO_QUOTES, type CsvRow, type Quoting } from '../formats/csv-splitter.js';
import { linesOf } from '../formats/lines.js';
import { UnreadableFile, type BadRecord } from '../formats/records.js';

export interface QuotingEvidence extends Quoting {
  /** The file's own lines rule the other escape out. */
  provesEscape?: boolean;
  /** Both escapes fit, and give different values. */
  isEscapeOpen?: boolean;
  /** It could be read with quotes or without. */
  isQuoteOpen?: boolean;
}

export interface Candidates {
  delimiter: string;
  /** How many fields a row should have. */
  width: number;
  usual: Quoting;
  backslash: boolean;
  none: boolean;
}

/** How well one quoting fits a file. */
class Trial {
  faults = 0;
  /** Rows of one line with quoted values, rows of several lines, and rows with a quote in a value that is not quoted. */
  quoted = 0;
  joined = 0;
  bare = 0;
  /** A quoted value holds a quote or the delimiter, so its quotes were needed. */
  needsQuotes = false;
  endsInQuotes = false;
  readonly splitter: CsvSplitter;

  constructor(
    readonly quoting: Quoting,
    private readonly file: Candidates,
  ) {
    this.splitter = new CsvSplitter(file.delimiter, quoting);
  }

  judge(split: (splitter: CsvSplitter) => Iterable<CsvRow | BadRecord>): void {
    if (this.faults === Infinity) return;
    try {
      for (const row of split(this.splitter)) this.count(row);
    } catch (error) {
      if (!(error instanceof UnreadableFile)) throw error;
      this.endsInQuotes = error.code === 'FILE_INCOMPLETE';
      this.faults += this.endsInQuotes ? 1 : Infinity;
    }
  }

  private count(row: CsvRow | BadRecord): void {
    if ('fault' in row || row.fields.length !== this.file.width) {
      this.faults += Number(row.text.trim() !== '');
      return;
    }
    const { quote } = this.quoting;
    const { text, fields, quoted } = row;
    if (!quote || !text.includes(quote)) return;
    if (fields.some((field, i) => field.includes(quote) && !quoted?.includes(i))) this.bare++;
    if (!quoted) return;
    if (/[\r\n]/.test(text)) this.joined++;
    else {
      this.quoted++;
      this.needsQuotes ||= quoted.some(
        (i) => fields[i]!.includes(quote) || fields[i]!.includes(this.file.delimiter),
      );
    }
  }
}

export async function weighQuoting(
  chunks: AsyncIterable<string>,
  file: Candidates,
): Promise<QuotingEvidence> {
  const usual = new Trial(file.usual, file);
  const backslash = file.backslash ? new Trial({ ...file.usual, escape: '\\' }, file) : undefined;
  const none = file.none ? new Trial(NO_QUOTES, file) : undefined;
  const trials = [usual, backslash, none].filter((trial) => trial !== undefined);
  for await (const lines of linesOf(chunks))
    for (const trial of trials) trial.judge((splitter) => splitter.split(lines));
  for (const trial of trials) trial.judge((splitter) => splitter.finish());

  const best = backslash && backslash.faults < usual.faults ? backslash : usual;
  if (none && isUnquoted(best, none))
    return { ...NO_QUOTES, isQuoteOpen: best.quoted > 0 || best.endsInQuotes || best.faults === none.faults };
  const { used = 0, alone = 0 } = backslash?.splitter.escapes ?? {};
  const provesEscape = backslash && (backslash.faults !== usual.faults || alone > 0);
  return {
    ...best.quoting,
    provesEscape,
    isEscapeOpen: !provesEscape && used > 0,
    isQuoteOpen: none?.faults === best.faults && best.quoted > 0 && best.bare > 0 && !best.needsQuotes,
  };
}

/** Without quotes it has fewer bad rows, or as few and none that swallows others; and it shows no habit of quoting. */
function isUnquoted(quoted: Trial, none: Trial): boolean {
  const harm = quoted.faults + quoted.joined - none.faults;
  return (
    none.faults <= quoted.faults && harm > 0 && !quoted.needsQuotes && quoted.quoted <= harm + quoted.bare
  );
}
