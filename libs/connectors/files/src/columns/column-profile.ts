// Looks at every value of a column and chooses the narrowest type that loses nothing.
import { widensTo, type ColumnType } from '#libs/core/change';
import { ambiguous, originOf, shown, type Literal, type Row } from '../formats/records.js';
import type { FilesOptions } from '../options.js';
import { ABSENT, DATE_FIX, DECIMAL_FIX, TRUTH } from './cell-values.js';
import { parseMoment, type DateOrder } from './dates.js';
import type { Fractions } from './fractions.js';
import {
  fitsInteger,
  looksLikeNumber,
  parseNotFinite,
  parseNumeral,
  survivesDouble,
  type Numeral,
} from './numbers.js';

type Kind =
  | 'boolean'
  | 'number'
  | 'notFinite'
  | 'bareNotFinite'
  | 'date'
  | 'timestamp'
  | 'timestamp_ntz'
  | 'nested'
  | 'quotedNumber'
  | 'code'
  | 'text';
type Doubt = 'comma' | 'point' | 'dayOrMonth';

interface Example {
  origin: string;
  value: string;
}

const DECLARE = 'Declare its type under columns to end this warning.';
const MAX_DIGITS = 38;
const LONG_DIGITS = 19;
/** Room is left on both sides of the point, because a 38-digit decimal can never be widened. */
const USUAL_SCALE = 18;
/** After this many words the column is plainly text, and looking further would only cost time. */
const ENOUGH_TEXT = 100;
/** The years 1995 to 2036, as a spreadsheet counts days. */
const SERIAL_DATE = /^(3[5-9]|4\d)\d{3}(\.|$)/;
const POINT_MAY_GROUP = /^-?[1-9]\d{0,2}\.\d{3}$/;

export class ColumnProfile {
  /** The orders of day and month that some value proved, each with the files that have such a value. */
  readonly orders = new Map<DateOrder, Set<string>>();
  private readonly kinds = new Map<Kind, Example & { count: number }>();
  private readonly doubts = new Map<Doubt, Example>();
  private wholeDigits = 0;
  private scale = 0;
  private fractional = false;
  private provesPoint = false;
  private allLong = true;
  private allDouble = true;
  private allSerial = true;

  constructor(
    private readonly name: string,
    private readonly options: FilesOptions,
    private readonly isNew: boolean,
    readonly fractions: Fractions,
  ) {}

  see(cell: string | Literal, record: Row, file: string): void {
    if (typeof cell === 'string' && this.isNew && this.count('text') >= ENOUGH_TEXT) return;
    const example = (): Example => ({ origin: originOf(file, record.line), value: shown(cell) });
    const doubt = (about: Doubt): void => void (this.doubts.has(about) || this.doubts.set(about, example()));
    const kind =
      typeof cell === 'string' ? this.seeText(cell, record, file, doubt) : this.seeLiteral(cell.json);
    if (!kind) return;
    const seen = this.kinds.get(kind);
    if (seen) seen.count++;
    else this.kinds.set(kind, { ...example(), count: 1 });
  }

  /** The type of a new column. `note` hears why one that is mostly numbers or dates became text. */
  infer(note: (message: string) => void): ColumnType {
    const only = (...kinds: Kind[]): boolean =>
      this.kinds.has(kinds[0]!) && [...this.kinds.keys()].every((kind) => kinds.includes(kind));
    if (this.kinds.has('nested')) return { kind: 'json' };
    if (only('boolean')) return { kind: 'boolean' };
    const { clash, mayBeCodes } = this.fractions;
    if (only('number') && clash && mayBeCodes) {
      note(`Column "${this.name}" is read as text, as it has both ${clash[0]} and ${clash[1]}. ${DECLARE}`);
      return { kind: 'string' };
    }
    if (only('number', 'notFinite') || only('bareNotFinite', 'number', 'notFinite')) {
      this.refuse('comma', `depends on the decimal mark. ${DECIMAL_FIX}`);
      this.refusePointInDoubt();
      const type = this.numberType();
      if (this.allSerial) {
        note(
          `Column "${this.name}" is read as numbers, though they could be a spreadsheet's dates. If they are, ` +
            `format the cells as dates and save the file again. ${DECLARE}`,
        );
      }
      if (type) return type;
    }
    for (const kind of ['date', 'timestamp', 'timestamp_ntz'] as const) {
      if (!(kind === 'timestamp_ntz' ? only(kind, 'date') : only(kind))) continue;
      if (this.orders.size !== 1) this.refuse('dayOrMonth', `could be two dates. ${DATE_FIX}`);
      return { kind };
    }
    const [most, odd] = [...this.kinds].sort(([, a], [, b]) => b.count - a.count);
    if (!most) note(`Column "${this.name}" has no value yet, so it is read as text. ${DECLARE}`);
    else if (this.kinds.has('bareNotFinite') && most[0] !== 'number')
      note(
        `Column "${this.name}" is text, and so is its ${this.kinds.get('bareNotFinite')!.value}. List that under nullValues if it means null. ${DECLARE}`,
      );
    else if (only('quotedNumber'))
      note(`Column "${this.name}" is read as text, as its numbers are in quotes. ${DECLARE}`);
    else if (odd && !this.kinds.has('code') && most[0] !== 'text') {
      note(
        `Column "${this.name}" is read as text because of ${odd[1].value} at ${odd[1].origin}. ${DECLARE}`,
      );
    }
    return { kind: 'string' };
  }

  /** A known column's type, widened where its new values need that. Values that still do not fit are rejected. */
  widen(type: ColumnType): ColumnType {
    if (type.kind === 'date' && this.kinds.has('timestamp_ntz')) return { kind: 'timestamp_ntz' };
    if (!widensTo(type, { kind: 'long' })) return type;
    this.refusePointInDoubt();
    if (this.allLong) return this.kinds.has('number') ? { kind: 'long' } : type;
    const exact = decimalFor(Math.max(LONG_DIGITS, this.wholeDigits), this.scale);
    return exact ?? (this.scale > 0 ? decimalFor(LONG_DIGITS, MAX_DIGITS - LONG_DIGITS)! : type);
  }

  /** Why a column of numbers may hold codes, if it may. */
  doubtAbout(type: ColumnType): string | undefined {
    if (!this.fractions.mayBeCodes || !['double', 'decimal'].includes(type.kind)) return undefined;
    return (
      `Column "${this.name}" is read as numbers, though it writes some fractions with a last zero and some shorter, ` +
      `as codes such as 1.10 and 1.1 are. Such codes would become one value. ${DECLARE}`
    );
  }

  /** In a file with semicolons, `1.234` may well be a thousand, unless another value shows what the point means. */
  refusePointInDoubt(): void {
    if (this.provesPoint) return;
    this.refuse(
      'point',
      'could be read in two ways. Set decimalMark to "," if its point groups thousands, else to "."',
    );
  }

  private count(kind: Kind): number {
    return this.kinds.get(kind)?.count ?? 0;
  }

  private seeLiteral(json: string): Kind {
    if (json[0] === '{' || json[0] === '[') return 'nested';
    if (json === 'true' || json === 'false') return 'boolean';
    const numeral = parseNumeral(json);
    this.allSerial = false;
    return numeral ? this.seeNumber(numeral) : parseNotFinite(json) ? 'bareNotFinite' : 'text';
  }

  private seeText(
    text: string,
    { dialect }: Row,
    file: string,
    doubt: (about: Doubt) => void,
  ): Kind | undefined {
    const { dateOrder } = this.options;
    const inFolder = dialect === 'folder';
    const decimalMark = inFolder ? undefined : this.options.decimalMark;
    const moment = parseMoment(text, dateOrder);
    const numeral = moment || dialect === 'json' ? undefined : parseNumeral(text, decimalMark);
    if (numeral) {
      if (numeral.codeLike) return 'code';
      if (dialect === 'semicolons' && !decimalMark && POINT_MAY_GROUP.test(text)) doubt('point');
      else this.provesPoint ||= numeral.fractional;
      if (numeral.fractional && !decimalMark) this.fractions.see(text, numeral, inFolder ? '' : file);
      return this.seeNumber(numeral);
    }
    if (moment) {
      if (moment.proves)
        this.orders.set(moment.proves, (this.orders.get(moment.proves) ?? new Set()).add(file));
      else if (!moment.iso) doubt('dayOrMonth');
      return moment.kind;
    }
    if (ABSENT.test(text)) return inFolder ? 'text' : undefined;
    if (parseNotFinite(text)) return 'notFinite';
    if (dialect === 'json') return parseNumeral(text)?.codeLike === false ? 'quotedNumber' : 'text';
    if (TRUTH.test(text)) return 'boolean';
    if (decimalMark || inFolder || !looksLikeNumber(text)) return 'text';
    doubt('comma');
    return 'number';
  }

  private seeNumber(numeral: Numeral): Kind {
    this.wholeDigits = Math.max(this.wholeDigits, numeral.wholeDigits);
    this.scale = Math.max(this.scale, numeral.scale);
    this.fractional ||= numeral.fractional;
    this.allSerial &&= SERIAL_DATE.test(numeral.plain);
    this.allLong &&= fitsInteger(numeral, 64);
    this.allDouble &&= survivesDouble(numeral);
    return 'number';
  }

  private numberType(): ColumnType | undefined {
    if (this.kinds.has('notFinite') || this.kinds.has('bareNotFinite'))
      return this.allDouble ? { kind: 'double' } : undefined;
    if (this.fractional && this.allDouble) return { kind: 'double' };
    return this.allLong ? { kind: 'long' } : decimalFor(this.wholeDigits, this.scale);
  }

  private refuse(doubt: Doubt, reason: string): void {
    const example = this.doubts.get(doubt);
    if (!example) return;
    const text = `${example.value} in column "${this.name}" ${reason}; or declare the column a string under columns.`;
    throw ambiguous(example.origin, text);
  }
}

function decimalFor(wholeDigits: number, scale: number): ColumnType | undefined {
  if (wholeDigits + scale > MAX_DIGITS) return undefined;
  const roomy = scale === 0 ? 0 : Math.max(scale, Math.min(USUAL_SCALE, MAX_DIGITS - wholeDigits));
  return { kind: 'decimal', precision: MAX_DIGITS, scale: roomy };
}
