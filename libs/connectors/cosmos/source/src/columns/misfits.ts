// Fields that reach only the overflow column, where a pipeline that selects or filters does not see them.
import {
  convertField,
  fromField,
  isObject,
  member,
  OVERFLOW_COLUMN,
  type CosmosDocument,
} from '#libs/connectors/cosmos/client';
import type { Needs, SourceWarning } from '#libs/contracts/source';
import { describeType, type Column, type ColumnType } from '#libs/core/change';
import type { FeedItem } from '../feed-item.js';
import type { CosmosSourceOptions } from '../options.js';
import { quoted, tallied, type Misfit, type Position } from '../position.js';
import { columnsOf, deservesColumn } from './inference.js';
import { isRemoval, type Verdict } from './item-rows.js';

/** Gives a document's misfits, each as its column and field. The position's columns must have grown to take the document. */
function misfitFinder(
  position: Position,
  options: CosmosSourceOptions,
): (document: CosmosDocument) => [column: string, field: string][] {
  const columns = new Map(columnsOf(position, options).map((column) => [column.name.toLowerCase(), column]));
  const hasNoRoom = options.maxInferredColumns > 0 && position.inferred.length >= options.maxInferredColumns;
  return (document) => {
    const misfits: [string, string][] = [];
    for (const [name, field] of Object.entries(document)) {
      if (field === null) continue;
      const column = columns.get(name.toLowerCase());
      if (!column) {
        if (hasNoRoom && deservesColumn(name)) misfits.push([OVERFLOW_COLUMN, name]);
      } else if (column.name !== OVERFLOW_COLUMN && !position.key.includes(column)) {
        const fits =
          column.name === name
            ? holds(column, field, options.columns.includes(column))
            : hasValue(document, column.name);
        if (!fits) misfits.push([column.name, name]);
      }
    }
    return misfits;
  };
}

/** The position's misfits, with those of these documents. */
export function countMisfits(
  position: Position,
  documents: readonly CosmosDocument[],
  options: CosmosSourceOptions,
): Misfit[] | undefined {
  const counts = new Map(position.misfits?.map((misfit) => [misfit.column, { ...misfit }]));
  const misfitsOf = misfitFinder(position, options);
  for (const document of documents) {
    for (const [column, field] of misfitsOf(document)) {
      const example = `${quoted(field)} of document ${quoted(document.id)}`;
      if (!counts.has(column)) counts.set(column, { column, count: 0, example });
      counts.get(column)!.count++;
    }
  }
  return counts.size > 0 ? [...counts.values()] : undefined;
}

/**
 * The position's misfits, with those of these items that leave a row wrong: an expression met the NULL, or the row is
 * published without the overflow column. A pipeline whose expressions read that column is taken to deal with them.
 */
export async function countLosses(
  position: Position,
  pages: AsyncIterable<FeedItem[]> | Iterable<FeedItem[]>,
  { columns, rules }: Needs,
  options: CosmosSourceOptions,
  verdictsOf: (items: FeedItem[]) => Promise<Verdict[]>,
): Promise<Misfit[] | undefined> {
  if (!rules || rules.inputs.includes(OVERFLOW_COLUMN)) return position.misfits;
  const exposed = columns.includes(OVERFLOW_COLUMN) ? [...rules.inputs, ...rules.deciding] : columns;
  const misfits = position.misfits?.map((misfit) => ({ ...misfit }));
  const atRisk = new Map(misfits?.filter((it) => exposed.includes(it.column)).map((it) => [it.column, it]));
  const misfitsOf = misfitFinder(position, options);
  const risksOf = ({ document }: FeedItem): Misfit[] =>
    misfitsOf(document!).flatMap(([column]) => atRisk.get(column) ?? []);
  for await (const page of atRisk.size > 0 ? pages : []) {
    const items = page.filter((item) => !isRemoval(item, options.softDelete) && risksOf(item).length > 0);
    for (const [at, verdict] of (await verdictsOf(items)).entries()) {
      for (const misfit of risksOf(items[at]!)) {
        if (verdict === 'kept' || rules.deciding.includes(misfit.column))
          misfit.lost = tallied(misfit.lost, 1, items[at]!.id);
      }
    }
  }
  return misfits;
}

/** `used` are the columns that the pipeline reads; all if it is undefined. */
export function misfitWarnings(
  { misfits = [] }: Position,
  columns: readonly Column[],
  used: readonly string[] | undefined,
): SourceWarning[] {
  const recount = 'The count starts again at a resync.';
  return misfits.flatMap(({ column, count, example, lost }): SourceWarning | [] => {
    if (column === OVERFLOW_COLUMN) {
      const message =
        `The inferred columns have reached maxInferredColumns, so ${count} values, such as ${example}, are only in ${OVERFLOW_COLUMN}. ` +
        `Declare the fields that need a column in "columns". If field names are data, set maxInferredColumns: 0; otherwise raise it. ${recount}`;
      return { code: 'COSMOS_COLUMNS_FULL', column, count, message };
    }
    const type = columns.find(({ name }) => name === column)?.type;
    if (!type || used?.includes(column) === false) return [];
    const message =
      `Column "${column}" (${describeType(type)}) is NULL, also in "where", for ${count} of the values read, such as ${example}: they have another ` +
      `type or letter case, and are only in ${OVERFLOW_COLUMN}. Declare a type that holds them in "columns", or fix the documents. ${recount}`;
    if (!lost) return { code: 'COSMOS_MISFIT', column, count, message };
    const loss = `Rows are wrong or missing for ${lost.count} of them, as for ${lost.example}. After fixing documents, run "tailrace resync".`;
    return { code: 'COSMOS_MISFIT', column, count, message: `${message} ${loss}`, severity: 'loss' };
  });
}

function holds({ type }: Column, field: unknown, isDeclared: boolean): boolean {
  if (type.kind === 'json') return true;
  const value = isDeclared ? convertField(field, type) : fromField(field, type);
  return value !== undefined && !hidesMember(field, type);
}

/** Whether, at any depth, a struct's field is null because the document spells it in another case. */
function hidesMember(field: unknown, type: ColumnType): boolean {
  if (type.kind === 'array') return Array.isArray(field) && field.some((it) => hidesMember(it, type.element));
  if (!isObject(field)) return false;
  if (type.kind === 'map') return Object.values(field).some((it) => hidesMember(it, type.value));
  if (type.kind !== 'struct') return false;
  return type.fields.some(({ name, type }) =>
    hasValue(field, name)
      ? hidesMember(field[name], type)
      : Object.keys(field).some(
          (other) => other.toLowerCase() === name.toLowerCase() && hasValue(field, other),
        ),
  );
}

function hasValue(object: unknown, name: string): boolean {
  return (member(object, name) ?? null) !== null;
}
