// Turns a cell into text that DuckDB casts to the column's type without loss, or says why it cannot.
import { describeType, type ColumnType } from '#libs/core/change';
import { shown, type Dialect, type Fault, type Literal } from '../formats/records.js';
import { parseMoment, type DateOrder } from './dates.js';
import {
  fitsInteger,
  isPrintedDouble,
  looksLikeNumber,
  parseNotFinite,
  parseNumeral,
  type DecimalMark,
} from './numbers.js';

export interface ColumnRules {
  name: string;
  type: ColumnType;
  /** The config gives the type, so `"12"` and `007` may become numbers, and a double may round. */
  declared: boolean;
  dateOrder: DateOrder | undefined;
  decimalMark: DecimalMark | undefined;
}

/** What stands for "no value" in a column that is not text. */
export const ABSENT = /^(|null|none|#?n\/a|na|\\N)$/i;
export const TRUTH = /^(true|false)$/i;
const DECLARED_TRUTH = /^(?:(t|y|yes|1)|f|n|no|0)$/i;
const INTEGER_BITS: Partial<Record<ColumnType['kind'], number>> = { byte: 8, short: 16, int: 32, long: 64 };

const DECLARE = 'Declare a type that holds it under columns';
export const DECIMAL_FIX =
  'Set decimalMark to "," if a comma starts the fraction, or to "." if it groups thousands';
export const DATE_FIX = 'Set dateOrder to dmy if the day comes first, or to mdy if the month does';

export function valueOf(cell: string | Literal, dialect: Dialect, rules: ColumnRules): string | null | Fault {
  const { type } = rules;
  const text = typeof cell === 'string' ? cell : cell.json;
  if (type.kind === 'string') return text;
  if (type.kind === 'json') {
    const isValid = typeof cell === 'string' ? dialect !== 'json' && isJson(text) : !parseNotFinite(text);
    return isValid ? text : JSON.stringify(text);
  }
  const value = typedValue(cell, text, dialect, rules);
  if (value !== undefined) return value;
  if (dialect !== 'folder' && ABSENT.test(text)) return null;
  const reason = `Column "${rules.name}" is ${describeType(type)} and cannot hold ${shown(cell)}.`;
  const fix = dialect === 'folder' ? `It is the value of the file's folder. ${DECLARE}` : fixFor(text, rules);
  return { code: 'FILE_VALUE_MISFIT', reason: `${reason} ${fix}.` };
}

function typedValue(
  cell: string | Literal,
  text: string,
  dialect: Dialect,
  rules: ColumnRules,
): string | undefined {
  const { type, declared } = rules;
  const written = typeof cell === 'string';
  if (type.kind === 'date' || type.kind === 'timestamp' || type.kind === 'timestamp_ntz') {
    const moment = parseMoment(text, rules.dateOrder);
    const widens = type.kind === 'timestamp' ? declared : type.kind !== 'date' && moment?.kind === 'date';
    if (moment?.kind === type.kind || widens) return moment?.iso;
    return type.kind === 'date' && moment?.iso?.endsWith('T00:00:00') ? moment.iso.slice(0, 10) : undefined;
  }
  const floating = type.kind === 'double' || type.kind === 'float';
  const notFinite = floating ? parseNotFinite(text) : undefined;
  if (notFinite || (written && dialect === 'json' && !declared)) return notFinite;
  if (type.kind === 'boolean') {
    if (TRUTH.test(text)) return text.toLowerCase();
    const word = declared ? DECLARED_TRUTH.exec(text) : null;
    return word ? String(word[1] !== undefined) : undefined;
  }
  const numeral = parseNumeral(text, written && dialect !== 'folder' ? rules.decimalMark : undefined);
  if (!numeral || (written && numeral.codeLike && !declared)) return undefined;
  const { plain, wholeDigits, scale } = numeral;
  if (type.kind === 'decimal') {
    return scale <= type.scale && wholeDigits <= type.precision - type.scale ? plain : undefined;
  }
  if (type.kind === 'float') return Math.fround(Number(plain)) === Number(plain) ? plain : undefined;
  if (floating)
    return (declared ? Number.isFinite(Number(plain)) : isPrintedDouble(numeral)) ? plain : undefined;
  const bits = INTEGER_BITS[type.kind];
  return bits && fitsInteger(numeral, bits) ? plain : undefined;
}

function fixFor(text: string, { type, dateOrder, decimalMark }: ColumnRules): string {
  const moment = parseMoment(text, dateOrder);
  if (moment && !moment.iso && /^(date|timestamp)/.test(type.kind)) {
    return dateOrder ? `Dates are read as ${dateOrder}: fix the line, or set dateOrder` : DATE_FIX;
  }
  if (!decimalMark && !parseNumeral(text) && looksLikeNumber(text)) return DECIMAL_FIX;
  return 'Fix the line, list the value under nullValues, or declare a type that holds it under columns';
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}
