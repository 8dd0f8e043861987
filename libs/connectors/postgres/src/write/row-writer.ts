// Sends upserts and deletes to the table, and makes sure that each statement did what it was for.
import type { Change } from '#libs/contracts/sink';
import { unfilledColumn, type Layout } from '../catalog/layout.js';
import type { Connection } from '../connection/connection.js';
import { NOT_NULL_VIOLATION } from '../connection/sql-errors.js';
import type { StatementSize } from '../connection/statement-size.js';
import { ChunkEncoder, copyPool, LARGE_CHUNK, USUAL_CHUNK, type Chunk } from '../values/chunks.js';
import type { CascadeGuard } from './cascades.js';
import { OWN_STATES, writeRowByRow, type Failure, type Write } from './row-by-row.js';
import {
  anyPresent,
  chunkRows,
  deleteStatements,
  upsertStatements,
  type UpsertStatements,
} from './statements.js';

/** How many of a large batch's keys are looked up before the guess is made that all its rows are new. */
const SAMPLE = 64;

/**
 * From the fastest to the most thorough. `load` and `merge` throw if any row fails. `careful` takes the rows of a
 * statement that fails one by one, and `rowByRow` does so from the start.
 */
export type Method = 'load' | 'merge' | 'careful' | 'rowByRow';

export function isFast(method: Method): boolean {
  return method === 'load' || method === 'merge';
}

/** Thrown when a statement succeeded and did less, or more, than it should. Only the rows one by one can say which. */
export class NeedsCare extends Error {}

/** Each call returns the changes that did not take effect. */
export interface ChangeWriter {
  upsert(changes: Change[]): Promise<Failure[]>;
  delete(changes: Change[]): Promise<Failure[]>;
}

/** The statements and encoders of one layout. */
export class Writes {
  readonly upsert: Write & UpsertStatements;
  /** The same, leaving equal rows untouched. */
  readonly upsertChanged: Write & UpsertStatements;
  readonly delete: Write;
  /** Encodes keys alone, also where a delete is soft. */
  readonly keys: ChunkEncoder;
  /** Absent if a column has no binary form here, or each statement's rows must be looked for afterwards. */
  readonly copyEncoder: ChunkEncoder | undefined;

  constructor(layout: Layout) {
    const { columns, key, own } = layout;
    const rows = new ChunkEncoder('row', 'arrays', columns, own);
    const deletes = new ChunkEncoder('key', 'arrays', key, layout.deletes === 'soft' ? own : []);
    this.keys = new ChunkEncoder('key', 'arrays', key, []);
    // A sink that tracks spellings is given equal rows too, when it adopts a table. It has only to note their keys.
    this.upsert = { encoder: rows, ...upsertStatements(layout, rows.fields, layout.spellings === 'tracked') };
    this.upsertChanged = { encoder: rows, ...upsertStatements(layout, rows.fields, true) };
    this.delete = { encoder: deletes, ...deleteStatements(layout, deletes.fields) };
    const copies = !this.upsert.unmet && rows.fields.every(({ fit }) => fit.copyPrefix);
    this.copyEncoder = copies ? new ChunkEncoder('row', 'copy', columns, own) : undefined;
  }
}

/** What the parts of one batch's transaction share. */
export interface Transaction {
  db: Connection;
  layout: Layout;
  writes: Writes;
  size: StatementSize;
  /** The server's time, in microseconds. */
  now: bigint;
  /** Set if equal rows are to stay untouched: how many have so far. */
  equal?: { rows: number };
}

export class RowWriter implements ChangeWriter {
  constructor(
    private readonly tx: Transaction,
    private readonly method: Method,
    private readonly guard: CascadeGuard | undefined,
  ) {}

  async upsert(changes: Change[]): Promise<Failure[]> {
    const { writes, equal } = this.tx;
    const { copyEncoder } = writes;
    const upsert = equal ? writes.upsertChanged : writes.upsert;
    const loads = this.method === 'load' && changes.length > 0 && (await this.looksNew(changes));
    if (loads && copyEncoder) return this.copy(copyEncoder, changes);
    const failures = await this.write(loads ? { ...upsert, chunk: upsert.insert } : upsert, changes);
    for (const failure of failures) this.requireRowsOwn(failure);
    return failures;
  }

  /** A key that no column could hold has no row to delete. */
  async delete(changes: Change[]): Promise<Failure[]> {
    const { guard, tx } = this;
    if (tx.layout.deletes === 'ignore') return [];
    const write = tx.writes.delete;
    const failures = await this.write(
      guard ? { ...write, row: guard.aroundRow(write) } : write,
      changes,
      guard,
    );
    return failures.filter(({ state }) => state !== OWN_STATES.unfit).map((it) => guard?.explain(it) ?? it);
  }

  private async write(write: Write, changes: Change[], guard?: CascadeGuard): Promise<Failure[]> {
    const { size, now } = this.tx;
    const failures: Failure[] = [];
    const most = isFast(this.method) ? LARGE_CHUNK : USUAL_CHUNK;
    for await (const chunk of write.encoder.chunks(changes, now, size.rows, most)) {
      failures.push(...unfitIn(chunk));
      if (chunk.changes.length === 0) continue;
      failures.push(...(await size.run(chunk.changes.length, () => this.writeChunk(write, chunk, guard))));
    }
    return failures;
  }

  private async writeChunk(write: Write, chunk: Chunk, guard: CascadeGuard | undefined): Promise<Failure[]> {
    const { db, now } = this.tx;
    const whole = (): Promise<boolean> => this.writeWhole(write, chunk, guard);
    if (isFast(this.method)) {
      if (await whole()) return [];
      throw new NeedsCare();
    }
    if (this.method === 'careful' && (await db.attempt(whole))) return [];
    return writeRowByRow(db, write, chunk, now);
  }

  /** False if the statement must be undone. */
  private async writeWhole(write: Write, chunk: Chunk, guard: CascadeGuard | undefined): Promise<boolean> {
    const { db, writes, equal } = this.tx;
    const run = async (): Promise<number> => (await db.query(write.chunk, chunk.data)).rowCount ?? 0;
    const touched = await (guard ? guard.aroundChunk(run) : run());
    if (touched === undefined) return false;
    const holdsForMore = async (condition: string | undefined, than: number): Promise<boolean> => {
      if (!condition) return false;
      const query = `SELECT FROM (${chunkRows(write.encoder.fields)}) s WHERE ${condition} OFFSET ${than} LIMIT 1`;
      return (await db.query(query, chunk.data)).rowCount !== 0;
    };
    const untouched = Math.max(0, chunk.changes.length - touched);
    if (untouched > 0 && (await holdsForMore(write.unmet?.untouched, 0))) return false;
    if (await holdsForMore(write.unmet?.touched, untouched)) return false;
    if (write === writes.upsertChanged) equal!.rows += untouched;
    return true;
  }

  private async copy(encoder: ChunkEncoder, changes: Change[]): Promise<Failure[]> {
    const { db, writes, size, now } = this.tx;
    const unfit: Failure[] = [];
    const sent: Buffer[] = [];
    async function* rowsOf(some: Change[]): AsyncGenerator<Buffer> {
      for await (const chunk of encoder.chunks(some, now)) {
        unfit.push(...unfitIn(chunk));
        sent.push(chunk.data[0]!);
        yield chunk.data[0]!;
      }
    }
    let copied = 0;
    for (let start = 0; start < changes.length; start += size.rows) {
      const some = changes.slice(start, start + size.rows);
      copied += await size.run(some.length, () => db.copy(writes.upsert.copy, rowsOf(some)));
      // Only the server's answer shows that the socket is done with them.
      for (const bytes of sent.splice(0)) copyPool.giveBack(bytes);
    }
    if (copied + unfit.length < changes.length) throw new NeedsCare();
    return unfit;
  }

  private async looksNew(changes: Change[]): Promise<boolean> {
    const { db, layout, writes, now } = this.tx;
    const sample = Array.from(
      { length: SAMPLE },
      (_, i) => changes[Math.floor((i * changes.length) / SAMPLE)]!,
    );
    for await (const chunk of writes.keys.chunks(sample, now)) {
      if ((await db.query(anyPresent(layout, writes.keys.fields), chunk.data)).rowCount) return false;
    }
    return true;
  }

  /** A null in a column that the pipeline does not fill is the table's fault, and would be every new row's. */
  private requireRowsOwn({ state, column, raisedAt }: Failure): void {
    if (state !== NOT_NULL_VIOLATION || raisedAt) return;
    const { layout } = this.tx;
    const target = layout.table!.columns.find(({ name }) => name === column);
    const isOurs = layout.columns.some((field) => field.target.name === column);
    if (target?.notNull && !target.generated && !isOurs) throw unfilledColumn(layout, target.name);
  }
}

function unfitIn({ unfit }: Chunk): Failure[] {
  return unfit.map(({ change, reason }) => ({ change, state: OWN_STATES.unfit, message: reason }));
}
