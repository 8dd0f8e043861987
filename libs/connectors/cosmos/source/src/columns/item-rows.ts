import {
  contentOf,
  convertField,
  DocumentShape,
  fromField,
  isTombstone,
  keyColumnNames,
  member,
  partitionValueToText,
  pathParts,
  RESERVED_FIELDS,
  stampOf,
  stringifyExact,
  toField,
  type Fields,
} from '#libs/connectors/cosmos/client';
import { DELETED, KEPT, META, type Part, type Reject, type RowRules } from '#libs/contracts/source';
import type { Column, Row, Value } from '#libs/core/change';
import type { Session } from '#libs/platform/duckdb';
import type { FeedItem } from '../feed-item.js';
import type { CosmosSourceOptions } from '../options.js';

const META_COLUMNS: Column[] = [
  { name: META.version, type: { kind: 'long' } },
  { name: META.time, type: { kind: 'long' } },
  { name: META.removed, type: { kind: 'boolean' } },
  { name: META.rank, type: { kind: 'long' } },
];
/** Rows are as wide as the schema however small their documents, so they are made a few at a time. */
const APPEND_ROWS = 2048;
const REJECT_CHARACTERS = 500_000;

/** What becomes of an item: the source has removed it, `where` leaves it out, it meets `deleteWhen`, or it is a row. */
export type Verdict = 'removed' | 'leftOut' | 'deleted' | 'kept';

/** Whether the document is gone, marked as deleted, or one of the sink's tombstones. */
export function isRemoval(
  { document, partitionKey }: FeedItem,
  softDelete: CosmosSourceOptions['softDelete'],
): boolean {
  if (!document) return true;
  if (softDelete && member(document, softDelete.field) === softDelete.value) return true;
  return document._deleted === true && isTombstone(document, stampOf(document, partitionKey));
}

/** Feed items as the rows of a step. */
export class ItemRows {
  private readonly shape: DocumentShape;
  /** For each key column, its position in the partition key; -1 for the id. */
  private readonly levels: number[];
  private readonly keyFields: string[];
  private readonly declaredSystemFields: string[];
  /** The declared columns outside the key, with their positions. */
  private readonly declared: [number, Column][];

  /** `columns` starts with `key`. */
  constructor(
    private readonly columns: Column[],
    private readonly key: Column[],
    paths: readonly string[],
    private readonly options: CosmosSourceOptions,
  ) {
    this.shape = new DocumentShape(columns, [...key.keys()]);
    this.levels = key.map(({ name }) => (name === 'id' ? -1 : keyColumnNames(paths).indexOf(name)));
    this.keyFields = ['id', ...paths.map(pathParts).flatMap((parts) => (parts.length === 1 ? parts : []))];
    this.declaredSystemFields = RESERVED_FIELDS.filter((field) => columns.some(({ name }) => name === field));
    this.declared = [...columns.entries()].filter(
      ([at, column]) => at >= key.length && options.columns.includes(column),
    );
  }

  /** A table of the items, dropped when the caller moves on. Those of {@link rejectOf} are left out. */
  async *part(
    session: Session,
    pages: AsyncIterable<FeedItem[]> | Iterable<readonly FeedItem[]>,
  ): AsyncIterable<Part> {
    const table = await session.createTable([...this.columns, ...META_COLUMNS]);
    try {
      let rank = 0n;
      for await (const items of pages) {
        for (let start = 0; start < items.length; start += APPEND_ROWS) {
          const rows = items.slice(start, start + APPEND_ROWS).map((item) => this.rowOf(item, rank++));
          await session.append(
            table,
            rows.filter((row) => row !== undefined),
          );
        }
      }
      yield { sql: `SELECT * FROM ${table}`, last: true };
    } finally {
      await session.dropTable(table);
    }
  }

  async verdictsOf(
    session: Session,
    items: readonly FeedItem[],
    rules: RowRules | undefined,
  ): Promise<Verdict[]> {
    const verdicts = items.map((it): Verdict =>
      isRemoval(it, this.options.softDelete) ? 'removed' : 'kept',
    );
    if (!rules?.verdicts || !verdicts.includes('kept')) return verdicts;
    for await (const { sql } of this.part(session, [items])) {
      const others = await session.all<{ place: number; kept: boolean }>(
        `SELECT ${META.rank}::DOUBLE AS place, ${KEPT} AS kept FROM (${rules.verdicts(sql)}) WHERE ${DELETED} OR NOT ${KEPT}`,
      );
      for (const { place, kept } of others)
        if (verdicts[place] === 'kept') verdicts[place] = kept ? 'deleted' : 'leftOut';
    }
    return verdicts;
  }

  /** Why an item can be no row, if it cannot. */
  rejectOf(item: FeedItem): Reject | undefined {
    const column = this.key[this.keyOf(item).indexOf(undefined)];
    if (!column) return undefined;
    return {
      code: 'COSMOS_KEY_TYPE',
      reason:
        `Its "${column.name}" is not a ${column.type.kind}, as the key is. Fix the document, or make a new pipeline ` +
        `with columns: { ${column.name}: string }, which takes every value.`,
      origin: `document ${JSON.stringify(item.id)} at _lsn ${item.lsn}`,
      content: stringifyExact(item.document ?? item).slice(0, REJECT_CHARACTERS),
    };
  }

  private keyOf({ id, partitionKey }: FeedItem): (Value | undefined)[] {
    return this.key.map(({ type }, at) => {
      const level = this.levels[at]!;
      const field = level < 0 ? id : partitionKey[level];
      if (type.kind === 'string') return fromField(level < 0 ? id : partitionValueToText(field), type);
      const value = fromField(field, type) ?? undefined;
      return value !== undefined && toField(value, type) === field ? value : undefined;
    });
  }

  private rowOf(item: FeedItem, rank: bigint): Row | undefined {
    const key = this.keyOf(item);
    if (key.includes(undefined)) return undefined;
    const fields: Fields = item.document ? contentOf(item.document) : new Map<string, unknown>();
    // An object in a partition key's place counts as no value, so the key does not hold it.
    for (const name of this.keyFields) if (typeof (fields.get(name) ?? 0) !== 'object') fields.delete(name);
    for (const name of this.declaredSystemFields) {
      if (item.document?.[name] !== undefined) fields.set(name, item.document[name]);
    }
    const row = this.shape.toRow(fields);
    for (const [at, { name, type }] of this.declared)
      row[at] ??= convertField(fields.get(name), type) ?? null;
    row.splice(0, key.length, ...(key as Row));
    row.push(
      BigInt(item.version ?? item.lsn),
      BigInt(item.time * 1000),
      isRemoval(item, this.options.softDelete),
      rank,
    );
    return row;
  }
}
