import {
  describeType,
  evolveColumns,
  fieldsIn,
  findColumn,
  IncompatibleColumn,
  isInteger,
  isNested,
  keyColumnsOf,
  matchColumns,
  needsRewrite,
  sameOutline,
  widensTo,
  type Column,
  type ColumnType,
  type PipelineSchema,
  type Retyping,
} from '#libs/core/change';
import { TailraceError } from '#libs/core/errors';

export interface Evolved {
  /** Its types may be wider than the source's: a column never narrows. */
  schema: PipelineSchema;
  retiredColumns: Column[];
  /** Keys have other bytes than before, so every row moves. */
  keyChanged: boolean;
  /** A column that took the name of a dropped one. Targets still hold the old one's values under that name. */
  reborn: string | undefined;
  /** Why rows that no commit touches must be compared or published again, if they must. */
  resyncReason: string | undefined;
}

export interface EvolveOptions {
  /** The operator has asked for a resync, and so accepts any change. */
  accepted?: boolean;
  /** The config has chosen the types, and so accepts any change but the key's. */
  retyped?: boolean;
  /** The source's schema is one for all its rows, as a table's is and that of files is not. */
  coversOldRows?: boolean;
  /** A resync would lose rows, so none is asked for where targets can convert the values that they hold. */
  outlivesRows?: boolean;
}

/** How a pipeline's schema follows its source. Throws for a change that may cost a target values, unless it is accepted. */
export function evolveSchema(
  pipeline: string,
  previous: Pick<Evolved, 'schema' | 'retiredColumns'> | undefined,
  next: PipelineSchema,
  { accepted = false, retyped = false, coversOldRows = true, outlivesRows = false }: EvolveOptions = {},
): Evolved {
  if (!previous)
    return {
      schema: next,
      retiredColumns: [],
      keyChanged: false,
      reborn: undefined,
      resyncReason: undefined,
    };
  const live = previous.schema.columns;
  const known = [...live, ...previous.retiredColumns];
  const matches = matchColumns(known, next.columns);
  const olds = matches.map((at) => known[at]);
  const hasSameKey = String(next.key.map((at) => matches[at])) === String(previous.schema.key);
  const idsHold = next.key.every((at) => olds[at] && idOf(olds[at]) === idOf(next.columns[at]!));

  const columns = evolveColumns(known, next.columns, (change) => {
    const { old, next: column, path, from, to } = change;
    // A column that was dropped, or has given its name to another, has no values to lose.
    const isAnother = previous.retiredColumns.includes(old) || (idsHold && isReplaced(old, column));
    if (!accepted && !retyped && !isAnother && !losesNothing(change))
      throw schemaIncompatible(pipeline, new IncompatibleColumn(path, from, to));
  });
  const schema = { columns, key: next.key };
  const moved = hasSameKey ? next.key.filter((at) => !hasSameBytes(olds[at]!.type, columns[at]!.type)) : [];
  const isKeyFollowed = hasSameKey && moved.every((at) => keepsIdentity(olds[at]!.type, columns[at]!.type));
  if (!isKeyFollowed && !accepted) throw keyChanged(pipeline, previous.schema, schema);
  // Under a key, even a widening may be one after which every row is published again.
  for (const at of moved) columns[at]!.retypings = (olds[at]!.retypings ?? 0) + 1;

  const reborn = columns.find((_, i) => matches[i]! >= live.length)?.name;
  const changed = columns.find((column, i) => {
    const old = olds[i];
    if (!old) return false;
    if (coversOldRows) return needsRewrite(old, column) || !hasSameValues(old, column);
    if (outlivesRows && becomesText(old.type, column.type) && !next.key.includes(i)) return false;
    return retypingsIn(old) !== retypingsIn(column) || isReplaced(old, column);
  });
  return {
    schema,
    retiredColumns: known.filter(
      ({ name }, at) => !matches.includes(at) && findColumn(next.columns, name) < 0,
    ),
    keyChanged: !hasSameKey || moved.length > 0,
    reborn,
    resyncReason:
      reborn === undefined
        ? changed && describeChange(olds[columns.indexOf(changed)]!, changed)
        : `the column "${reborn}" took the name of a dropped one`,
  };
}

/** Why a resync must follow if one of the columns that the pipeline's expressions read has changed under them. */
export function changeOfInputs(previous: readonly Column[], next: readonly Column[]): string | undefined {
  for (const column of next) {
    const old = previous[findColumn(previous, column.name)];
    if (!old) continue;
    const isSameType =
      describeType(old.type) === describeType(column.type) ||
      (isInteger(old.type) && isInteger(column.type) && widensTo(old.type, column.type));
    if (!isSameType || !hasSameValues(old, column)) return describeChange(old, column);
  }
  return undefined;
}

/** Any scalar but bytes has a text. */
function becomesText(from: ColumnType, to: ColumnType): boolean {
  return to.kind === 'string' && !isNested(from) && from.kind !== 'binary';
}

/** A column may become text, and one that became text may be taken back to what it was. */
function losesNothing({ old, next, from, to }: Retyping): boolean {
  if (old.isVoid) return true;
  if (to.kind === 'string') return becomesText(from, to);
  const held = (former: ColumnType): boolean =>
    sameOutline(former, next.type) || (!isNested(former) && widensTo(next.type, former));
  return from.kind === 'string' && (old.formerTypes ?? []).some(held);
}

/** Avro writes an integer, or a decimal's digits, alike whatever the width of its type. */
function hasSameBytes(from: ColumnType, to: ColumnType): boolean {
  if (from.kind === 'decimal' && to.kind === 'decimal') return from.scale === to.scale;
  return from.kind === to.kind || (isInteger(from) && isInteger(to));
}

/** Whether every target can tell which new key an old one has become. */
function keepsIdentity(from: ColumnType, to: ColumnType): boolean {
  return widensTo(from, to) || (isInteger(from) && to.kind === 'string');
}

function idOf({ id, name }: Column): string {
  return (id ?? name).toLowerCase();
}

function isReplaced(old: Column, next: Column): boolean {
  return old.id !== undefined && next.id !== undefined && idOf(old) !== idOf(next);
}

/** False if, at any depth, the same files may give other values: from another physical column, or none. */
function hasSameValues(old: Column, next: Column): boolean {
  const origins = ({ isVoid, type }: Column): unknown[] => [
    String(isVoid),
    ...fieldsIn(type)
      .map((field) => `${field.name}=${idOf(field)}(${String(origins(field))})`)
      .sort(),
  ];
  return old.id?.toLowerCase() === next.id?.toLowerCase() && String(origins(old)) === String(origins(next));
}

function retypingsIn({ retypings = 0, type }: Column): number {
  return fieldsIn(type).reduce((sum, field) => sum + retypingsIn(field), retypings);
}

function describeChange(old: Column, next: Column): string {
  const [from, to] = [old, next].map(({ isVoid, type }) =>
    isVoid ? 'void' : describeType(type).slice(0, 200),
  );
  return from === to
    ? `the column "${next.name}", or a field of it, was replaced`
    : `the column "${next.name}" changed from ${from} to ${to}`;
}

function schemaIncompatible(pipeline: string, { message }: IncompatibleColumn): TailraceError {
  return new TailraceError(
    'SCHEMA_INCOMPATIBLE',
    `In pipeline ${pipeline}, ${message}, which does not hold its old values. Nothing of it was published. ` +
      `Run "tailrace resync --pipeline ${pipeline}" to give the targets the new type and values, or cast it back with "derive".`,
  );
}

function keyChanged(pipeline: string, from: PipelineSchema, to: PipelineSchema): TailraceError {
  const describe = (schema: PipelineSchema): string =>
    keyColumnsOf(schema)
      .map(({ name, type }) => `${name} ${describeType(type)}`)
      .join(', ');
  const renamed = keyColumnsOf(from).flatMap((old) => {
    const { name = old.name } = to.columns.find(({ id }) => id !== undefined && id === old.id) ?? {};
    return name === old.name ? [] : `The column "${old.name}" is now called "${name}". `;
  });
  const registry =
    String(from.key.map((at) => from.columns[at]!.name)) === String(to.key.map((at) => to.columns[at]!.name))
      ? ''
      : ", set the compatibility of the pipeline's -key subjects to NONE in the registry,";
  return new TailraceError(
    'KEY_CHANGED',
    `The key of pipeline ${pipeline} was (${describe(from)}) and is now (${describe(to)}). ${renamed.join('')}Put it back, or make each target's key match${registry} ` +
      `and run "tailrace resync --pipeline ${pipeline}" to publish every row under the new one.`,
  );
}
