// The fast way to the cells of `binary-cells.ts`: from Avro's bytes, with no value in between.
import { readValue, type ByteReader, type ByteWriter, type ColumnType } from '#libs/core/change';
import {
  EPOCH_DAYS,
  EPOCH_MICROS,
  FIRST_DAY,
  nulInText,
  NUMERIC_NEGATIVE,
  writeCell,
  writeInt16,
  writeInt32,
} from './binary-cells.js';
import type { Fit } from './column-fit.js';

/** Moves one value that is known to be present. Throws a RangeError if the column cannot hold it. */
export type Transcoder = (input: ByteReader, out: ByteWriter) => void;

const EPOCH_LOW = Number(EPOCH_MICROS & 0xffff_ffffn);
const EPOCH_HIGH = Number(EPOCH_MICROS >> 32n);
/** An upper half from here on is safely after the first timestamp that Postgres has. */
const SAFE_HIGH = -49_000_000;
const SHORT_TEXT = 64;
const LONGEST_DECIMAL = 17;
const LAST_DIVISORS = [10_000, 10, 100, 1000];
const magnitude = new Uint8Array(LONGEST_DECIMAL);
const digits = new Uint16Array(LONGEST_DECIMAL);

export function plainTranscoder(source: ColumnType, fit: Fit, prefix?: Buffer): Transcoder {
  return (input, out) => {
    const value = readValue(input, source);
    writeCell(out, fit.convert ? fit.convert(value) : value, fit.wire, prefix);
  };
}

/** Every column gets the same function, so V8 can inline it into the loop over a row. */
export function fastTranscoder(source: ColumnType, fit: Fit, prefix?: Buffer): Transcoder {
  const plain = plainTranscoder(source, fit, prefix);
  if (fit.convert && fit.safeBytes === undefined) return plain;
  const { kind } = source;
  const scale = kind === 'decimal' ? source.scale : 0;
  const { safeBytes = Infinity } = fit;

  /** Returns false, having written nothing, to leave a rare value to the plain way. */
  const shortcut = (input: ByteReader, out: ByteWriter): false | void => {
    switch (kind) {
      case 'string':
      case 'json': {
        const size = input.int();
        return size <= safeBytes && moveText(input, out, size, prefix);
      }
      case 'timestamp':
      case 'timestamp_ntz': {
        input.longHalves();
        const low = (input.low >>> 0) - EPOCH_LOW;
        return input.high >= SAFE_HIGH && write64(out, input.high - EPOCH_HIGH - (low < 0 ? 1 : 0), low | 0);
      }
      case 'long':
        input.longHalves();
        return write64(out, input.high, input.low);
      case 'int':
        return write32(out, input.int());
      case 'decimal':
        return moveDecimal(input, out, scale);
      case 'double':
        return moveReversed(input, out, 8);
      case 'boolean':
        return moveReversed(input, out, 1);
      case 'float':
        return moveReversed(input, out, 4);
      case 'byte':
      case 'short':
        writeInt32(out, 2);
        return writeInt16(out, input.int());
      case 'date': {
        const days = input.int();
        return days >= FIRST_DAY && write32(out, days - EPOCH_DAYS);
      }
      case 'binary': {
        const size = input.int();
        writeInt32(out, size);
        return out.raw(input.buffer, input.advance(size), input.position);
      }
      default:
        return false;
    }
  };
  return (input, out) => {
    const start = input.position;
    if (shortcut(input, out) !== false) return;
    input.position = start;
    plain(input, out);
  };
}

function write32(out: ByteWriter, value: number): void {
  writeInt32(out, 4);
  writeInt32(out, value);
}

function write64(out: ByteWriter, high: number, low: number): void {
  out.reserve(12);
  const { words, length } = out;
  words.setInt32(length, 8);
  words.setInt32(length + 4, high);
  words.setInt32(length + 8, low);
  out.length = length + 12;
}

function moveReversed(input: ByteReader, out: ByteWriter, size: number): void {
  const start = input.advance(size);
  writeInt32(out, size);
  out.reserve(size);
  const { buffer, length } = out;
  const source = input.buffer;
  for (let i = 0; i < size; i++) buffer[length + i] = source[start + size - 1 - i]!;
  out.length = length + size;
}

function moveText(input: ByteReader, out: ByteWriter, size: number, prefix?: Buffer): void {
  const start = input.advance(size);
  const source = input.buffer;
  writeInt32(out, prefix ? size + prefix.length : size);
  if (prefix) out.raw(prefix);
  if (size > SHORT_TEXT) {
    if (source.subarray(start, start + size).includes(0)) throw nulInText();
    return out.raw(source, start, start + size);
  }
  out.reserve(size);
  const { buffer, length } = out;
  for (let i = 0; i < size; i++) if ((buffer[length + i] = source[start + i]!) === 0) throw nulInText();
  out.length = length + size;
}

/** Long division of the two's-complement bytes gives the digits in base 10,000, last first. */
function moveDecimal(input: ByteReader, out: ByteWriter, scale: number): false | void {
  const size = input.int();
  if (size === 0 || size > LONGEST_DECIMAL) return false;
  const start = input.advance(size);
  const negative = input.buffer[start]! >= 0x80;
  for (let i = size - 1, carry = 1; i >= 0; i--) {
    const byte = input.buffer[start + i]!;
    const sum = (byte ^ 0xff) + carry;
    magnitude[i] = negative ? sum : byte;
    carry = sum >> 8;
  }
  let count = 0;
  // The last digit takes only as many places as the scale leaves it.
  let divisor = LAST_DIVISORS[scale % 4]!;
  for (let first = 0; ; divisor = 10_000) {
    while (first < size && magnitude[first] === 0) first++;
    if (first === size) break;
    let rest = 0;
    for (let i = first; i < size; i++) {
      const part = (rest << 8) | magnitude[i]!;
      const quotient = (part / divisor) | 0;
      magnitude[i] = quotient;
      rest = part - quotient * divisor;
    }
    digits[count++] = rest * (10_000 / divisor);
  }
  writeInt32(out, 8 + count * 2);
  writeInt16(out, count);
  writeInt16(out, count - Math.ceil(scale / 4) - 1);
  writeInt16(out, negative ? NUMERIC_NEGATIVE : 0);
  writeInt16(out, scale);
  while (count > 0) writeInt16(out, digits[--count]!);
}
