// RFC 4180 with recovery: after a quote that goes wrong, only its first line is lost and reading goes on with the
// next. General CSV parsers either stop there or swallow the lines up to the next quote.
import { escapedFields, escapesLineEnd } from './escaped-fields.js';
import type { Line } from './lines.js';
import {
  incomplete,
  malformed,
  MAX_RECORD_CHARS,
  quoteNeverClosed,
  tooLong,
  type BadRecord,
} from './records.js';

export interface CsvRow {
  line: number;
  text: string;
  /** Trimmed, unless they are quoted or the splitter is exact. */
  fields: string[];
  /** The positions of those that are quoted, if any is. */
  quoted?: number[];
}

export interface Quoting {
  /** Empty where quotes are text like any other. */
  quote: string;
  /**
   * What comes before a quote inside a quoted value. If it is not the quote, it also comes before itself.
   * A backslash with no quote escapes any character.
   */
  escape: string;
}

export const DOUBLED_QUOTES: Quoting = { quote: '"', escape: '"' };
export const NO_QUOTES: Quoting = { quote: '', escape: '' };

export function isEscapedText({ quote, escape }: Quoting): boolean {
  return quote === '' && escape === '\\';
}

/** Bounds the work of reading lines again, which would otherwise grow with the square of their number. */
const MAX_REREAD_CHARS = 8 * MAX_RECORD_CHARS;

export class CsvSplitter {
  /** How often an escape other than the quote has stood before a quote or itself, and how often before anything else. */
  readonly escapes = { used: 0, alone: 0 };
  /** The lines of a record whose last field is still in its quotes. */
  private open: Line[] = [];
  private openChars = 0;
  private fields: string[] = [];
  private quotedFields: number[] | undefined;
  private quoted: string | undefined;
  private rereadChars = 0;
  /** The open record is too long to hold, and is followed only to find its end. */
  private isForgotten = false;
  private readonly isEscaped: boolean;

  constructor(
    private readonly delimiter: string,
    private readonly quoting: Quoting = DOUBLED_QUOTES,
    /** Spaces around a field belong to it. */
    private readonly isExact: boolean = false,
  ) {
    this.isEscaped = isEscapedText(quoting);
    this.isExact ||= this.isEscaped;
  }

  split(lines: readonly Line[]): (CsvRow | BadRecord)[] {
    const { quote } = this.quoting;
    const special = this.isEscaped ? '\\' : quote;
    const rows: (CsvRow | BadRecord)[] = [];
    const stack = lines.toReversed();
    for (let line = stack.pop(); line; line = stack.pop()) {
      const { number, text } = line;
      if (line.isCut && (line.outline === undefined || !(quote || this.isEscaped))) {
        if (this.open[0]) throw quoteNeverClosed(this.open[0].number, this.open[0].text);
        rows.push(tooLong(number, text));
        continue;
      }
      if (this.open.length === 0 && !line.isCut && !(special && text.includes(special))) {
        const fields = text.split(this.delimiter);
        rows.push({
          line: number,
          text,
          fields: this.isExact ? fields : fields.map((field) => field.trim()),
        });
        continue;
      }
      this.open.push(line);
      this.openChars += text.length + 1;
      if (!this.scan(line)) {
        const [fault, rest] = this.giveUp();
        rows.push(fault);
        for (const again of rest.reverse()) stack.push(again);
      } else if (this.quoted === undefined) rows.push(this.close());
      else if (this.openChars > MAX_RECORD_CHARS) this.forget();
    }
    return rows;
  }

  /** The rows that the end of the file decides. */
  *finish(): Generator<CsvRow | BadRecord> {
    if (this.isEscaped && this.open[0])
      throw incomplete('it ends in a backslash', this.open[0].number, this.open[0].text);
    for (let first = this.open[0]; first; first = this.open[0]) {
      if (!first.end && !first.isCut)
        throw incomplete('it ends inside a quoted value', first.number, first.text);
      const [fault, rest] = this.giveUp();
      yield fault;
      yield* this.split(rest);
    }
  }

  /** Adds a line's fields to the open record. False if text follows a closing quote. */
  private scan({ text: written, outline: text = written, end }: Line): boolean {
    if (this.isEscaped) {
      this.quoted = escapesLineEnd(text) ? '' : undefined;
      return true;
    }
    const { quote, escape } = this.quoting;
    let quoteAt = text.indexOf(quote);
    let escapeAt = escape === quote ? -1 : text.indexOf(escape);
    for (let at = 0; at <= text.length;) {
      if (this.quoted === undefined) {
        const stop = this.fieldEnd(text, at);
        const field = this.isExact ? text.slice(at, stop) : text.slice(at, stop).trim();
        if (!field.startsWith(quote)) {
          this.fields.push(field);
          at = stop + 1;
          continue;
        }
        this.quoted = '';
        at = text.indexOf(quote, at) + 1;
      }
      if (quoteAt >= 0 && quoteAt < at) quoteAt = text.indexOf(quote, at);
      if (escapeAt >= 0 && escapeAt < at) escapeAt = text.indexOf(escape, at);
      if (escapeAt >= 0 && (quoteAt < 0 || escapeAt < quoteAt)) {
        const next = text[escapeAt + 1];
        const isUsed = next === quote || next === escape;
        this.escapes[isUsed ? 'used' : 'alone']++;
        this.quoted += text.slice(at, escapeAt) + (isUsed ? next : escape);
        at = escapeAt + (isUsed ? 2 : 1);
        continue;
      }
      if (quoteAt < 0) {
        this.quoted += text.slice(at) + end;
        break;
      }
      if (escape === quote && text[quoteAt + 1] === quote) {
        this.quoted += text.slice(at, quoteAt + 1);
        at = quoteAt + 2;
        continue;
      }
      const stop = this.fieldEnd(text, quoteAt + 1);
      if (text.slice(quoteAt + 1, stop).trim()) return false;
      (this.quotedFields ??= []).push(this.fields.length);
      this.fields.push(this.quoted + text.slice(at, quoteAt));
      this.quoted = undefined;
      at = stop + 1;
    }
    return true;
  }

  private fieldEnd(text: string, from: number): number {
    const stop = text.indexOf(this.delimiter, from);
    return stop < 0 ? text.length : stop;
  }

  private close(): CsvRow | BadRecord {
    const { open, fields, quotedFields: quoted, isForgotten } = this;
    const [first, last] = [open[0]!, open.at(-1)!];
    this.reset();
    if (isForgotten || open.some(({ isCut }) => isCut)) return tooLong(first.number, first.text, last.number);
    const text = open.map((held) => held.text + (held === last ? '' : held.end)).join('');
    return {
      line: first.number,
      text,
      ...(this.isEscaped ? escapedFields(text, this.delimiter) : { fields, quoted }),
    };
  }

  private forget(): void {
    this.isForgotten = true;
    this.open.length = 1;
    this.fields = [];
    this.quotedFields = undefined;
    this.quoted = '';
  }

  private giveUp(): [BadRecord, Line[]] {
    const [first, ...rest] = this.open as [Line, ...Line[]];
    this.rereadChars += this.openChars - first.text.length - 1;
    if (this.isForgotten || this.rereadChars > MAX_REREAD_CHARS)
      throw quoteNeverClosed(first.number, first.text);
    this.reset();
    if (first.isCut) return [tooLong(first.number, first.text), rest];
    const { quote, escape } = this.quoting;
    const reason =
      `A quote is not closed, or text follows its close. Write a quote inside a quoted value as ${escape}${quote}. ` +
      'If the files escape it otherwise, set escape; if they never quote values, set quote to none.';
    return [malformed(first.number, first.text, reason), rest];
  }

  private reset(): void {
    this.open = [];
    this.openChars = 0;
    this.isForgotten = false;
    this.fields = [];
    this.quotedFields = undefined;
    this.quoted = undefined;
  }
}
