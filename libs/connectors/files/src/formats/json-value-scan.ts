/**
 * - `ended`: the record ends before `at`.
 * - `broken`: it cannot be JSON past `at`, where a line ends inside a string or another record starts.
 * - `open`: the text ran out.
 */
export type Outcome = 'ended' | 'broken' | 'open';

const [LF, CR, SPACE, QUOTE, COMMA, SLASH, COLON] = [10, 13, 32, 34, 44, 47, 58];
const [OPEN_ARRAY, BACKSLASH, CLOSE_ARRAY, BACKTICK, OPEN_OBJECT, CLOSE_OBJECT] = [91, 92, 93, 96, 123, 125];
const STRING_RUN = /[^"\\\r\n]*/y;
/** Past this depth a record is rejected anyway, so which brackets are open no longer matters. */
const TRACKED_DEPTH = 128;

/** Where the next character is that means something inside a string. */
export function endOfRun(text: string, from: number): number {
  STRING_RUN.lastIndex = from;
  STRING_RUN.test(text);
  return STRING_RUN.lastIndex;
}

/** Finds the end of one record, over as many chunks as that takes. It follows only brackets, strings and line ends. */
export class JsonValueScan {
  /** `value`: within the record. `after`: past its last bracket. `line`: in what is no record, up to the line's end. */
  private stage: 'value' | 'after' | 'line';
  private readonly brackets: number[] = [];
  private depth = 0;
  private inString = false;
  private escaped = false;
  private last = 0;
  /** How much white space the present line starts with, while it has nothing else. */
  private leading = -1;

  constructor(
    text: string,
    public at: number,
    /** That of the record's first line. */
    private readonly indent: number,
    private readonly inArray: boolean,
  ) {
    const first = text.charCodeAt(at);
    const isValue = inArray ? first !== SLASH && first !== BACKTICK : first === OPEN_OBJECT;
    this.stage = isValue ? 'value' : 'line';
  }

  advance(text: string, isLast: boolean): Outcome {
    for (; this.at < text.length; this.at++) {
      const char = text.charCodeAt(this.at);
      const endsLine = char === LF || char === CR;
      if (this.inString) {
        if (endsLine) return 'broken';
        this.inString = this.escaped || char !== QUOTE;
        this.escaped = !this.escaped && char === BACKSLASH;
        // A search costs more than a short string's characters do, so one starts only now and then.
        if (this.at % 64 === 0 && this.inString && !this.escaped) this.at = endOfRun(text, this.at + 1) - 1;
      } else if (this.stage !== 'value') {
        if (endsLine) return 'ended';
        if (this.stage === 'line' || char <= SPACE || char === COMMA) continue;
        if (char === OPEN_OBJECT || char === OPEN_ARRAY || char === SLASH) return 'ended';
        // A bracket that closes too early must not pass for the end of a row.
        this.stage = 'line';
      } else if (this.depth === 0 && (endsLine || char === COMMA || char === CLOSE_ARRAY)) return 'ended';
      else if (endsLine) this.leading = 0;
      else if (char <= SPACE) this.leading += Number(this.leading >= 0);
      else if (char === OPEN_OBJECT && this.startsAnother()) return 'broken';
      else if (this.closes(char) && this.inArray) {
        this.at++;
        return 'ended';
      }
    }
    return isLast && this.depth === 0 && !this.inString ? 'ended' : 'open';
  }

  /** Whether an object here starts a line as the record did, in a place where JSON allows no value. */
  private startsAnother(): boolean {
    if (this.inArray || this.leading < 0 || this.leading > this.indent) return false;
    const { last } = this;
    return !(
      last === COLON ||
      last === OPEN_ARRAY ||
      (last === COMMA && this.brackets[this.depth - 1] === OPEN_ARRAY)
    );
  }

  /** Takes in a character outside strings. True if it closes the record. */
  private closes(char: number): boolean {
    this.last = char;
    this.leading = -1;
    if (char === QUOTE) this.inString = true;
    else if (char === OPEN_OBJECT || char === OPEN_ARRAY) {
      if (this.depth < TRACKED_DEPTH) this.brackets[this.depth] = char;
      this.depth++;
    } else if ((char === CLOSE_OBJECT || char === CLOSE_ARRAY) && this.depth > 0 && --this.depth === 0) {
      this.stage = 'after';
      return true;
    }
    return false;
  }
}
