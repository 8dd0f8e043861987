// How the values of one column travel to one column of the pool and back, and which of them cannot.
import {
  formatDecimal,
  formatTimestamp,
  isNested,
  MICROS_PER_DAY,
  parseDecimal,
  parseTimestamp,
  valueToJson,
  type ColumnType,
  type Value,
} from '#libs/core/change';
import { EXACT_COLLATION } from '../connection/t-sql.js';
import { capacityOf, exactRange, type TargetColumn } from '../table/column-types.js';
import { valueFromJson } from './json-values.js';
import type { StagedKind } from './stages.js';

export type Present = NonNullable<Value>;

export interface StagingType {
  staged: StagedKind;
  /** A staged value that the column holds, and that takes as much of a page as any. */
  sample: Present;
  /** The empty value, where there is one. COPY may load it as null. */
  empty?: string;
  /** The value as it is staged. Throws {@link Misfit} where the column would not hold it exactly. */
  stage(value: Present): Present;
  /** From a staged value to one for the column, in T-SQL. */
  load?(staged: string): string;
  /** Whether the column holds exactly this loaded value, in T-SQL, where `=` is too lenient. */
  equals?(column: string, loaded: string): string;
  /** The column in a form that the driver returns without loss, in T-SQL. */
  select?(column: string): string;
  read(selected: unknown): Present;
}

export class Misfit extends Error {}

const INTEGERS = ['byte', 'short', 'int', 'long'];
const FIRST_TIME = parseTimestamp('0001-01-01');
const FIRST_DATETIME = parseTimestamp('1753-01-01');
const LAST_TIME = parseTimestamp('9999-12-31T23:59:59.999999');
const SAMPLE_LENGTH = 32;
const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;

/** Undefined where the column is of another family of types. */
export function stagingTypeFor(type: ColumnType, target: TargetColumn): StagingType | undefined {
  const { kind } = type;
  if (kind === 'boolean') {
    return target.type === 'bit'
      ? { staged: kind, sample: true, stage: (value) => value, read: Boolean }
      : undefined;
  }
  if (kind === 'decimal' || INTEGERS.includes(kind)) return exact(type, target);
  if (kind === 'float' || kind === 'double') return floating(target);
  if (kind === 'date' || kind === 'timestamp' || kind === 'timestamp_ntz')
    return temporal(kind === 'date', target);
  if (kind === 'binary') return binary(target);
  return kind === 'string' && target.type === 'uniqueidentifier' ? uuid : textual(type, target);
}

/** Decimals are staged as text, which no Parquet reader can take for another scale. */
function exact(type: ColumnType, target: TargetColumn): StagingType | undefined {
  const range = exactRange(target);
  if (!range) return undefined;
  const decimal = type.kind === 'decimal' ? type : undefined;
  return {
    staged: decimal ? 'ascii' : type.kind === 'long' ? 'long' : 'int',
    sample: decimal ? formatDecimal(0n, decimal.scale) : type.kind === 'long' ? 0n : 0,
    stage(value) {
      const digits = String(value);
      if (/[1-9]/.test(digits.split('.')[1]?.slice(target.scale) ?? ''))
        throw new Misfit('it would be rounded');
      const unscaled = parseDecimal(digits, target.scale);
      if (unscaled < range[0] || unscaled > range[1]) throw new Misfit('it is out of range');
      return value;
    },
    load: decimal && ((staged) => `CAST(${staged} AS decimal(${decimal.precision},${decimal.scale}))`),
    select: (column) =>
      `CAST(CAST(${column} AS decimal(${target.precision},${target.scale})) AS varchar(50))`,
    read(selected) {
      const unscaled = parseDecimal(selected as string, decimal?.scale ?? 0);
      return decimal
        ? formatDecimal(unscaled, decimal.scale)
        : type.kind === 'long'
          ? unscaled
          : Number(unscaled);
    },
  };
}

function floating({ type }: TargetColumn): StagingType | undefined {
  if (type !== 'real' && type !== 'float') return undefined;
  const smallest = type === 'real' ? 2 ** -126 : 2 ** -1022;
  return {
    staged: type === 'real' ? 'float' : 'double',
    sample: 0,
    stage(value) {
      const number = value as number;
      if (!Number.isFinite(number)) throw new Misfit('the pool has no NaN or infinity');
      if (number !== 0 && Math.abs(number) < smallest) throw new Misfit('it is too close to zero');
      if (type === 'real' && Math.fround(number) !== number) throw new Misfit('it would be rounded');
      return number;
    },
    read: Number,
  };
}

/** Times are staged as text, because dedicated pools do not read Parquet's microseconds. */
function temporal(isDate: boolean, { type, scale }: TargetColumn): StagingType | undefined {
  const fine = 10n ** BigInt(Math.max(0, 6 - scale));
  const tick = { date: MICROS_PER_DAY, datetime: 10_000n, datetime2: fine, datetimeoffset: fine }[type];
  if (!tick) return undefined;
  return {
    staged: 'ascii',
    sample: formatTimestamp(0n),
    stage(value) {
      const micros = isDate ? BigInt(value as number) * MICROS_PER_DAY : (value as bigint);
      if (micros < (type === 'datetime' ? FIRST_DATETIME : FIRST_TIME) || micros > LAST_TIME) {
        throw new Misfit('its year is out of range');
      }
      if (micros % tick !== 0n) throw new Misfit('it would be rounded');
      return formatTimestamp(micros);
    },
    load: (staged) => `CONVERT(datetime2(6), ${staged}, 126)`,
    select: (column) => `CONVERT(varchar(40), CAST(${column} AS datetimeoffset(6)), 126)`,
    read(selected) {
      const micros = parseTimestamp(selected as string);
      return isDate ? Math.floor(Number(micros / 1_000_000n) / 86_400) : micros;
    },
  };
}

/** Bytes are staged as hexadecimal text, since the loader is reported to decode Parquet's binary as UTF-8. */
function binary(target: TargetColumn): StagingType | undefined {
  if (!target.type.endsWith('binary')) return undefined;
  const capacity = capacityOf(target);
  return {
    staged: 'ascii',
    sample: 'ff'.repeat(target.type === 'binary' ? capacity : Math.min(capacity, SAMPLE_LENGTH)),
    empty: '0x',
    stage(value) {
      const { length } = value as Buffer;
      if (length > capacity || (target.type === 'binary' && length < capacity)) {
        throw new Misfit(`it has ${length} bytes`);
      }
      return (value as Buffer).toString('hex');
    },
    load: (staged) => `CONVERT(varbinary(${target.length < 0 ? 'max' : capacity}), ${staged}, 2)`,
    equals: (column, loaded) => `${column} = ${loaded} AND DATALENGTH(${column}) = DATALENGTH(${loaded})`,
    read: (selected) => selected as Buffer,
  };
}

function textual(type: ColumnType, target: TargetColumn): StagingType | undefined {
  if (!target.type.endsWith('char')) return undefined;
  const capacity = capacityOf(target);
  const [wide, padded] = [target.type.startsWith('n'), !target.type.includes('var')];
  const select = (column: string): string => {
    const text = wide ? column : `CAST(${column} AS nvarchar(${capacity > 4000 ? 'max' : capacity}))`;
    return padded ? `RTRIM(${text})` : text;
  };
  return {
    staged: 'text',
    sample: 'x'.repeat(Math.min(capacity, SAMPLE_LENGTH)),
    empty: "N''",
    stage(value) {
      const text = isNested(type) ? valueToJson(value, type) : (value as string);
      const length = wide ? text.length : Buffer.byteLength(text);
      if (!wide && length !== text.length && !target.collation?.endsWith('_UTF8')) {
        throw new Misfit('it is not ASCII, and the column has a code page');
      }
      if (length > capacity) throw new Misfit(`its length is ${length}`);
      if (padded && text.endsWith(' ')) throw new Misfit('it ends in a space, which padding would hide');
      return text;
    },
    select,
    // Under every collation, `=` ignores spaces at the end.
    equals: (column, loaded) =>
      `${select(column)} COLLATE ${EXACT_COLLATION} = ${loaded} AND DATALENGTH(${select(column)}) = DATALENGTH(${loaded})`,
    read: (selected) => (isNested(type) ? valueFromJson(selected as string, type) : (selected as string)),
  };
}

const uuid: StagingType = {
  staged: 'ascii',
  sample: '00000000-0000-4000-8000-000000000000',
  stage(value) {
    if (!UUID.test(value as string)) throw new Misfit('it is not a UUID in lower case');
    return value;
  },
  load: (staged) => `CAST(${staged} AS uniqueidentifier)`,
  read: (selected) => (selected as string).toLowerCase(),
};
