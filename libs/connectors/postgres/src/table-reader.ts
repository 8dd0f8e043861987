// Reads the table back in the pipeline's types. Each page is a short transaction of its own, so a slow reader
// holds up neither vacuum nor DDL.
import { Change, hasKey, SchemaCodecs, type EncodedReader } from '#libs/contracts/sink';
import type { EncodedRow, Row } from '#libs/core/change';
import { indexedKey, requireWritable, type Field, type Layout } from './catalog/layout.js';
import type { Connection } from './connection/connection.js';
import { isRowError } from './connection/sql-errors.js';
import { literal } from './names.js';
import { ChunkEncoder } from './values/chunks.js';
import { Respelling } from './values/respelling.js';
import { asText, StoredRows, type Texts } from './values/stored-rows.js';
import { chunkRows, collated, isLive, ownRows, sameKey, valueOf } from './write/statements.js';

const FIRST_PAGE_ROWS = 100;
/** A reader who needs only the first rows then costs the table few. */
const PAGE_GROWTH = 5;
const PAGE_ROWS = 10_000;
const PAGE_BYTES = 4 * 2 ** 20;
const NO_STAMP = { order: { epoch: 0, version: 0 }, time: 0 };
const TEXT_FORMS = [
  "SET LOCAL DateStyle = 'ISO, YMD'",
  "SET LOCAL TimeZone = 'UTC'",
  'SET LOCAL extra_float_digits = 3',
  "SET LOCAL bytea_output = 'hex'",
];

interface Page {
  rows: EncodedRow[];
  /** Their size as the server sent them, and the last one's key. */
  bytes: number;
  lastKey: Texts;
}

export class TableReader implements EncodedReader {
  private readonly codecs: SchemaCodecs;
  private readonly stored: StoredRows;
  private readonly settings: string[];

  constructor(
    private readonly db: Connection,
    readonly layout: Layout,
  ) {
    this.codecs = new SchemaCodecs(layout.schema);
    this.stored = new StoredRows(layout);
    // A comparison of rows finds its operators on the search path, and must agree with the order of the index.
    const schemas = layout.key
      .flatMap(({ comparison }) => comparison?.operatorSchema ?? [])
      .filter((it) => it !== 'pg_catalog');
    const path = `concat_ws(', ', nullif(current_setting('search_path'), ''), ${schemas.map(literal).join(', ')})`;
    this.settings = [
      ...TEXT_FORMS,
      ...(schemas.length > 0 ? [`SELECT set_config('search_path', ${path}, true)`] : []),
    ];
  }

  /** In the order of the key's index, from the start or after the key `start`. */
  async *scan(start?: Row): AsyncGenerator<EncodedRow[]> {
    const { layout } = this;
    if (!layout.table) return;
    // A table whose primary key is about to be widened has no index on the whole key yet.
    const isRekeyed = layout.rekeys && layout.key.every(({ present }) => present);
    const key = isRekeyed ? layout.key : indexedKey(layout);
    if (!key) return requireWritable(layout);
    const order = key.map((field) => collated(field, `t.${field.sql}`)).join(', ');
    const wanted = [isLive(layout), ...key.map((field) => `t.${field.sql} IS NOT NULL`)].join(' AND ');
    const selection = [this.stored.selection, ...key.map((field) => asText(field, `t.${field.sql}`))].join(
      ', ',
    );
    const beyond = (texts: Texts): string =>
      `AND (${order}) > (${texts.map((text) => literal(text!)).join(', ')})`;
    const first = start && (await this.textsOfKey(start, key));
    for (let after = first ? beyond(first) : '', limit = FIRST_PAGE_ROWS; ;) {
      const { rows, bytes, lastKey } = await this.readPage(
        `SELECT ${selection} FROM ${ownRows(layout)} t WHERE ${wanted} ${after} ORDER BY ${order} LIMIT ${limit}`,
      );
      if (rows.length > 0) yield rows;
      if (rows.length < limit) return;
      after = beyond(lastKey);
      limit = Math.min(PAGE_ROWS, limit * PAGE_GROWTH, Math.ceil((PAGE_BYTES * rows.length) / bytes));
    }
  }

  async lookup(keys: readonly EncodedRow[]): Promise<EncodedRow[]> {
    const { layout } = this;
    if (layout.key.some((field) => !field.present)) return [];
    const encoder = new ChunkEncoder('key', 'arrays', layout.key, [], () => false);
    const query = `SELECT ${this.stored.record} FROM (${chunkRows(layout.key)}) s
      JOIN ${ownRows(layout)} t ON ${sameKey(layout, layout.key)} WHERE ${isLive(layout)}`;
    const found: EncodedRow[] = [];
    const changes = keys.map((key) => this.changeOf(key));
    await this.selectEach<[EncodedRow]>(encoder, query, changes, (page) => {
      for (const [row] of page) if (hasKey(row)) found.push(row);
    });
    return found;
  }

  /** Has the server parse the values that it would respell, and reads them back. */
  async normalize(rows: readonly EncodedRow[]): Promise<readonly EncodedRow[]> {
    const { layout } = this;
    if (!layout.columns.some(({ fit }) => fit.respells)) return rows;
    const results = new Map<Change, EncodedRow>(rows.map((row) => [this.changeOf(row), row]));
    for (const part of ['row', 'key'] as const) {
      const sources = part === 'row' ? layout.columns : layout.key;
      const encoder = new ChunkEncoder(part, 'arrays', sources, [], (field) => !field.fit.respells);
      const { fields } = encoder;
      if (fields.length === 0) continue;
      const texts = fields.map((field) => asText(field, valueOf(fields, field)));
      const respelling = new Respelling(layout, fields, part);
      await this.selectEach(
        encoder,
        `SELECT ${texts.join(', ')} FROM (${chunkRows(fields)}) s`,
        [...results.keys()].filter(({ deleted }) => deleted === (part === 'key')),
        (page, changes) =>
          changes.forEach((change, n) => results.set(change, respelling.apply(change, page[n]!))),
      );
    }
    return [...results.values()];
  }

  private readPage(query: string): Promise<Page> {
    const { db, settings, stored } = this;
    const read = async (): Promise<Page> => {
      const page: Page = { rows: [], bytes: 0, lastKey: [] };
      await db.copyOut(query, (bytes) => {
        page.rows.push(stored.readCopied(bytes));
        page.bytes += bytes.length;
      });
      return page.rows.length > 0 ? { ...page, lastKey: stored.furtherTexts() } : page;
    };
    return db.transaction(settings, read, 'READ ONLY');
  }

  private changeOf({ buffer, keyStart, keyEnd, rowStart, rowEnd }: EncodedRow): Change {
    return new Change(this.codecs, NO_STAMP, buffer, keyStart, keyEnd, rowStart, rowEnd);
  }

  /** A key as the server writes it, in the order of these fields. */
  private async textsOfKey(values: Row, fields: Field[]): Promise<Texts | undefined> {
    const { key } = this.layout;
    const texts = fields.map((field) => asText(field, valueOf(key, field)));
    let found: Texts | undefined;
    await this.selectEach(
      new ChunkEncoder('key', 'arrays', key, [], () => false),
      `SELECT ${texts.join(', ')} FROM (${chunkRows(key)}) s`,
      [Change.of(this.codecs, NO_STAMP, values, null)],
      (page) => (found = page[0]),
    );
    return found;
  }

  /** Runs the query over the changes, leaving out those with a value that the server refuses. */
  private async selectEach<R extends unknown[] = Texts>(
    encoder: ChunkEncoder,
    query: string,
    all: Change[],
    take: (page: R[], changes: Change[]) => unknown,
  ): Promise<void> {
    for await (const { changes, data } of encoder.chunks(all, 0n)) {
      try {
        take(await this.select<R>(query, data), changes);
      } catch (error) {
        if (!isRowError(error)) throw error;
        if (changes.length <= 1) continue;
        await this.selectEach(encoder, query, changes.slice(0, changes.length >> 1), take);
        await this.selectEach(encoder, query, changes.slice(changes.length >> 1), take);
      }
    }
  }

  private select<R extends unknown[]>(query: string, values: Buffer[]): Promise<R[]> {
    const { db, settings, stored } = this;
    return db.transaction(settings, () => db.queryArrays<R>(query, values, stored.types), 'READ ONLY');
  }
}
