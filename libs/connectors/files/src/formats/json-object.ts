import { malformed, type Cell, type FileRecord } from './records.js';

const MAX_DEPTH = 100;
const SURROGATE_ESCAPE = /\\ud[89a-f]/i;
const LONE_SURROGATE = /\p{Surrogate}/u;
const SCALAR = /[^\s,}]+/y;
/** Python writes these bare, although JSON has no such numbers. */
const NOT_FINITE = /NaN|-?Infinity/y;

/**
 * Takes JSON objects apart. `JSON.parse` judges the syntax, but it rounds long numbers and hides repeated names, so the
 * members are cut from the text.
 */
export class JsonObjects {
  private names: readonly string[] = [];

  read(line: number, text: string): FileRecord {
    try {
      JSON.parse(text.includes('NaN') || text.includes('Infinity') ? withoutNotFinite(text) : text);
    } catch (error) {
      return malformed(line, text, `This is not valid JSON: ${(error as Error).message}. Fix the record.`);
    }
    if (!text.startsWith('{'))
      return malformed(line, text, 'This is not a JSON object. Write each row as {…}.');
    const names: string[] = [];
    const cells: Cell[] = [];
    for (let at = text.indexOf('"'); at >= 0; at = text.indexOf('"', at)) {
      const nameEnd = stringEnd(text, at);
      names.push(unquote(text.slice(at, nameEnd)));
      let start = text.indexOf(':', nameEnd) + 1;
      while (text[start]! <= ' ') start++;
      const first = text[start];
      if (first === '"') {
        at = stringEnd(text, start);
        cells.push(unquote(text.slice(start, at)));
      } else if (first === '{' || first === '[') {
        const nested = compact(text, start);
        if (!nested) return malformed(line, text, `It nests deeper than ${MAX_DEPTH} levels. Flatten it.`);
        cells.push({ json: nested.json });
        at = nested.end;
      } else {
        SCALAR.lastIndex = start;
        const json = SCALAR.exec(text)![0];
        cells.push(json === 'null' ? null : { json });
        at = start + json.length;
      }
    }
    if (SURROGATE_ESCAPE.test(text) && [...names, ...cells].some(hasHalfCharacter)) {
      return malformed(line, text, 'A \\u escape holds half of a character. Fix the record.');
    }
    if (names.length !== this.names.length || names.some((name, i) => name !== this.names[i])) {
      this.names = names;
    }
    return { line, text, names: this.names, cells, dialect: 'json' };
  }
}

function notFiniteAt(text: string, at: number): string | undefined {
  if (text[at] !== 'N' && text[at] !== 'I' && text[at] !== '-') return undefined;
  NOT_FINITE.lastIndex = at;
  return NOT_FINITE.exec(text)?.[0];
}

/** The text with an empty array, of the same length, for each bare NaN and infinity. */
function withoutNotFinite(text: string): string {
  let result = '';
  let from = 0;
  for (let at = 0; at < text.length;) {
    const word = notFiniteAt(text, at);
    if (word) {
      result += text.slice(from, at) + '[]'.padEnd(word.length);
      from = at += word.length;
    } else at = text[at] === '"' ? stringEnd(text, at) : at + 1;
  }
  return result + text.slice(from);
}

/** Just past the closing quote of the string that opens at `start`. */
function stringEnd(text: string, start: number): number {
  for (let quote = text.indexOf('"', start + 1); ; quote = text.indexOf('"', quote + 1)) {
    if (quote < 0) return text.length;
    let slashes = 0;
    while (text[quote - slashes - 1] === '\\') slashes++;
    if (slashes % 2 === 0) return quote + 1;
  }
}

function unquote(quoted: string): string {
  return quoted.includes('\\') ? (JSON.parse(quoted) as string) : quoted.slice(1, -1);
}

/** An object or array in one spelling, whatever its indentation and escapes. Undefined if it nests too deeply. */
function compact(text: string, start: number): { json: string; end: number } | undefined {
  let json = '';
  let depth = 0;
  let at = start;
  do {
    const char = text[at]!;
    if (char === '"') {
      const quoted = text.slice(at, (at = stringEnd(text, at)));
      json += quoted.includes('\\') ? JSON.stringify(JSON.parse(quoted)) : quoted;
      continue;
    }
    const word = notFiniteAt(text, at);
    if (word) {
      json += `"${word}"`;
      at += word.length;
      continue;
    }
    if (char === '{' || char === '[') depth++;
    else if (char === '}' || char === ']') depth--;
    if (depth > MAX_DEPTH) return undefined;
    if (char > ' ') json += char;
    at++;
  } while (depth > 0);
  return { json, end: at };
}

function hasHalfCharacter(cell: Cell): boolean {
  return typeof cell === 'string' && LONE_SURROGATE.test(cell);
}
