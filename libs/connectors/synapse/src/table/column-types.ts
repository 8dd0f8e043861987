// The pool's types: which one a new column gets, and what an existing one can hold.
import type { ColumnType } from '#libs/core/change';
import { EXACT_COLLATION } from '../connection/t-sql.js';
import type { SynapseOptions } from '../options.js';

/** A column as the catalog describes it. */
export interface TargetColumn {
  name: string;
  type: string;
  /** In bytes; -1 for `max`. */
  length: number;
  precision: number;
  scale: number;
  collation: string | null;
  nullable: boolean;
  /** It has an identity or a default, so an insert may leave it out. */
  filled: boolean;
}

const FIXED: Partial<Record<ColumnType['kind'], string>> = {
  boolean: 'bit',
  // tinyint has no negative values.
  byte: 'smallint',
  short: 'smallint',
  int: 'int',
  long: 'bigint',
  float: 'real',
  double: 'float',
  date: 'date',
  timestamp: 'datetime2(6)',
  timestamp_ntz: 'datetime2(6)',
};

const BITS: Record<string, number> = { smallint: 16, int: 32, bigint: 64, smallmoney: 32, money: 64 };

export function newColumnType(
  type: ColumnType,
  isKey: boolean,
  textLength: SynapseOptions['textLength'],
): string {
  if (type.kind === 'decimal') return `decimal(${type.precision},${type.scale})`;
  const length = isKey && textLength === 'max' ? 4000 : textLength;
  if (type.kind === 'binary') return `varbinary(${length === 'max' ? length : length * 2})`;
  return FIXED[type.kind] ?? `nvarchar(${length})${isKey ? ` COLLATE ${EXACT_COLLATION}` : ''}`;
}

/** How the catalog would describe a column of this type, as {@link newColumnType} writes it. */
export function plannedTarget(name: string, definition: string): TargetColumn {
  const [, type, size, decimals] = /^(\w+)(?:\((\w+)(?:,(\d+))?\))?/.exec(definition)!;
  const length = size === 'max' ? -1 : Number(size ?? 0) * (type === 'nvarchar' ? 2 : 1);
  const [precision, scale] = decimals ? [size, decimals] : [0, type === 'datetime2' ? size : 0];
  const sizes = { length, precision: Number(precision), scale: Number(scale) };
  return { name, type: type!, ...sizes, collation: null, nullable: true, filled: false };
}

/** The least and greatest unscaled values of an exact numeric column. */
export function exactRange({ type, precision }: TargetColumn): [bigint, bigint] | undefined {
  if (type === 'tinyint') return [0n, 255n];
  if (type === 'decimal' || type === 'numeric')
    return [1n - 10n ** BigInt(precision), 10n ** BigInt(precision) - 1n];
  const bits = BITS[type];
  return bits ? [-(2n ** BigInt(bits - 1)), 2n ** BigInt(bits - 1) - 1n] : undefined;
}

/** In UTF-16 units for `nvarchar` and `nchar`, otherwise in bytes. */
export function capacityOf({ type, length }: TargetColumn): number {
  return length < 0 ? Infinity : type.startsWith('n') ? length / 2 : length;
}

export function describeTarget(target: TargetColumn): string {
  const { type, length, precision, scale } = target;
  if (/char|binary/.test(type)) return `${type}(${length < 0 ? 'max' : capacityOf(target)})`;
  if (/^(decimal|numeric)$/.test(type)) return `${type}(${precision},${scale})`;
  return /^datetime(2|offset)$/.test(type) ? `${type}(${scale})` : type;
}
