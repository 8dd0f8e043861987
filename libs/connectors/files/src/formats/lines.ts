import { MAX_RECORD_CHARS } from './records.js';

export interface Line {
  number: number;
  text: string;
  /** LF, CRLF or CR; empty for a last line that has none. */
  end: string;
  /** It is longer than a record may be, and `text` is only its start. */
  isCut?: boolean;
  /** Of a cut line: all of it with its words shortened, which shows where its quotes close. Absent if even that is too long. */
  outline?: string;
}

const KEPT_OF_CUT_LINE = 16 * 1024;
const WORDS = /[\w\u00c0-\uffff][\w\u00c0-\uffff .]+/g;

/** Splits text into lines, a batch for each chunk. */
export async function* linesOf(chunks: AsyncIterable<string>): AsyncGenerator<Line[]> {
  let rest = '';
  let number = 1;
  /** The start of the present line, once that has proved too long. */
  let cut: string | undefined;
  let outline: string | undefined = '';
  const outlined = (more: string): string | undefined =>
    outline === undefined || outline.length > MAX_RECORD_CHARS
      ? undefined
      : outline + more.replace(WORDS, 'x');
  const lineOf = (text: string, end: string): Line => {
    if (cut === undefined) return { number: number++, text, end };
    const line = { number: number++, text: cut, end, isCut: true, outline: outlined(text) };
    [cut, outline] = [undefined, ''];
    return line;
  };
  for await (const chunk of gathered(chunks, () => rest.length)) {
    const text = rest + chunk;
    const lines: Line[] = [];
    // A CR at the end may be half of a CRLF.
    const ends = /\n|\r\n|\r(?!$)/g;
    ends.lastIndex = Math.max(0, rest.length - 1);
    let start = 0;
    for (let end = ends.exec(text); end; end = ends.exec(text)) {
      lines.push(lineOf(text.slice(start, end.index), end[0]));
      start = ends.lastIndex;
    }
    rest = text.slice(start);
    if (rest.length > MAX_RECORD_CHARS) cut ??= rest.slice(0, KEPT_OF_CUT_LINE);
    if (cut !== undefined) [outline, rest] = [outlined(rest.slice(0, -1)), rest.slice(-1)];
    if (lines.length > 0) yield lines;
  }
  if (rest.endsWith('\r')) yield [lineOf(rest.slice(0, -1), '\r')];
  else if (rest) yield [lineOf(rest, '')];
}

/**
 * Joins chunks while a long record is `pending`, since its reader copies that record for each chunk. They are given out
 * once they would double it, or take it past the longest that it may be.
 */
export async function* gathered(
  chunks: AsyncIterable<string>,
  pending: () => number,
): AsyncGenerator<string> {
  let held = '';
  for await (const chunk of chunks) {
    held += chunk;
    if (held.length < pending() && held.length + pending() <= MAX_RECORD_CHARS) continue;
    yield held;
    held = '';
  }
  if (held) yield held;
}

/** Reads ahead until `enough`, and gives what it read together with the whole sequence. */
export async function peek<T>(
  items: AsyncIterable<T>,
  enough: (head: T[]) => boolean,
): Promise<[head: T[], all: AsyncIterable<T>]> {
  const iterator = items[Symbol.asyncIterator]();
  const head: T[] = [];
  while (!enough(head)) {
    const next = await iterator.next();
    if (next.done) break;
    head.push(next.value);
  }
  async function* all(): AsyncGenerator<T> {
    yield* head;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return [head, all()];
}
