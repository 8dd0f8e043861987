// Splits JSON text into its records: objects with any white space or none between them, and the elements of arrays.
// Where each line is a record, a broken one costs only its line.
import { JsonObjects } from './json-object.js';
import { JsonValueScan } from './json-value-scan.js';
import { incomplete, MAX_RECORD_CHARS, tooLong, UnreadableFile, type FileRecord } from './records.js';

/** Comments and Markdown's code fences hold no data. */
const REMARK = /^(\/\/|```)/;
const ARRAY_START = /\[[ \t]*(?:[{\]\r\n]|null|$)/y;
/** How far past a bracket it takes to tell whether an array of records starts there. */
const LOOKAHEAD = 64;
const LINE_END = /[\r\n]/g;
const LINE_ENDS = /\r\n?|\n/g;
const OBJECT_LINE = /[\r\n]([ \t]*)\{/g;

export class JsonSplitter {
  private readonly objects = new JsonObjects();
  private records: FileRecord[] = [];
  /** The text from `at` on is not yet part of a finished record. */
  private text = '';
  private at = 0;
  private line = 1;
  private indent = 0;
  private startsLine = true;
  private inArray = false;
  /** The last record had a line to itself, so the next is tried as a whole line first. */
  private oneALine = false;
  private scan: JsonValueScan | undefined;
  /** The record being scanned was rejected for its length, and its text is not kept. */
  private isSkipping = false;

  get pendingChars(): number {
    return this.text.length - this.at;
  }

  split(chunk: string): FileRecord[] {
    if (this.scan) this.scan.at -= this.at;
    this.text = this.text.slice(this.at) + chunk;
    this.at = 0;
    return this.take(false);
  }

  finish(): FileRecord[] {
    const records = this.take(true);
    if (this.inArray) throw incomplete('a bracket is never closed', this.line);
    return records;
  }

  private take(isLast: boolean): FileRecord[] {
    this.records = [];
    while (this.scan || this.findRecord(isLast)) {
      if (!this.scan && this.oneALine && this.takeLine()) continue;
      const scan = (this.scan ??= new JsonValueScan(this.text, this.at, this.indent, this.inArray));
      const outcome = scan.advance(this.text, isLast);
      if (outcome === 'open' && !isLast) {
        this.boundLength(scan.at);
        break;
      }
      this.scan = undefined;
      if (this.isSkipping) this.endSkipping(scan.at);
      else if (outcome === 'ended') this.takeScanned(scan.at);
      else this.recover(scan.at, outcome === 'open');
    }
    return this.records;
  }

  /** Moves past what stands between records. False if more text is needed. */
  private findRecord(isLast: boolean): boolean {
    const { text } = this;
    for (; this.at < text.length; this.at++) {
      const char = text[this.at]!;
      if (char === '{') return true;
      if (!isLast && text.length - this.at <= (char === '[' ? LOOKAHEAD : char === '\r' ? 1 : 0))
        return false;
      if (char === '\n' || char === '\r') {
        if (char === '\n' || text[this.at + 1] !== '\n') this.line++;
        this.indent = 0;
        this.startsLine = true;
      } else if (char <= ' ' || char === ',' || char.trim() === '') this.indent += Number(this.startsLine);
      else if (this.inArray ? char === ']' : this.startsArray()) this.inArray = !this.inArray;
      else return true;
    }
    return false;
  }

  private startsArray(): boolean {
    ARRAY_START.lastIndex = this.at;
    return !this.oneALine && ARRAY_START.test(this.text);
  }

  /** Takes the rest of the line if it is one sound object, which spares scanning it. */
  private takeLine(): boolean {
    LINE_END.lastIndex = this.at;
    const end = LINE_END.exec(this.text)?.index;
    if (end === undefined) return false;
    const record = this.objects.read(this.line, bare(this.text.slice(this.at, end)));
    if ('fault' in record) return false;
    this.records.push(record);
    this.at = end;
    return true;
  }

  private takeScanned(end: number): void {
    const { line, startsLine } = this;
    const json = bare(this.consume(end));
    if (REMARK.test(json)) return;
    this.records.push(this.objects.read(line, json));
    const endsLine = this.text[end] === '\n' || this.text[end] === '\r';
    this.oneALine = !this.inArray && startsLine && endsLine && this.line === line;
  }

  /** Rejects a record that cannot go on past `end`, and finds where the next one starts. */
  private recover(end: number, isAtEndOfFile: boolean): void {
    const text = this.text.slice(this.at, end);
    const firstEnd = text.search(/[\r\n]/);
    const isOneLine = firstEnd < 0 || text.slice(firstEnd).trim() === '';
    if (isAtEndOfFile && (this.inArray || !(isOneLine || this.oneALine)))
      throw incomplete('a bracket is never closed', this.line, text);
    if (isAtEndOfFile && firstEnd < 0 && !bare(text).endsWith('}'))
      throw incomplete('its last line breaks off', this.line, text);
    const next = [...this.text.slice(this.at, end + 1).matchAll(OBJECT_LINE)].find(
      (match) => match[1]!.length <= this.indent,
    );
    if (this.inArray || !(next || isOneLine || this.oneALine)) {
      const line = this.line + (text.match(LINE_ENDS)?.length ?? 0);
      const reason =
        'A string is not closed on its line, so the records after it cannot be told apart. Fix the line.';
      throw new UnreadableFile('FILE_UNREADABLE', reason, line, text);
    }
    const firstLine = firstEnd < 0 ? text.length : firstEnd;
    const length = next && !this.oneALine ? text.slice(0, next.index).trimEnd().length : firstLine;
    this.takeScanned(this.at + length);
  }

  private boundLength(scanned: number): void {
    if (!this.isSkipping && scanned - this.at > MAX_RECORD_CHARS) {
      this.records.push(tooLong(this.line, this.text.slice(this.at, scanned)));
      this.isSkipping = true;
    }
    // Half of a CRLF would be counted as a line end of its own.
    if (this.isSkipping) this.consume(scanned - Number(this.text[scanned - 1] === '\r'));
  }

  private endSkipping(end: number): void {
    this.consume(end);
    this.isSkipping = false;
  }

  private consume(end: number): string {
    const text = this.text.slice(this.at, end);
    this.line += text.match(LINE_ENDS)?.length ?? 0;
    this.startsLine = false;
    this.at = end;
    return text;
  }
}

/** Without the comma that may follow a record. */
function bare(text: string): string {
  const trimmed = text.trim();
  return trimmed.endsWith(',') ? trimmed.slice(0, -1).trimEnd() : trimmed;
}
