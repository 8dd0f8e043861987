import { asTailraceError, Backoff, sleep } from '#libs/core';
import type { Batch, Change, Refusal } from '#libs/sink';
import { CarefulWrite } from './careful-write.js';
import { fingerprintQuery, regclass } from './catalog.js';
import { ChunkEncoder } from './chunks.js';
import type { Connection } from './connection.js';
import { inKeyOrder } from './key-order.js';
import type { Layout } from './layout.js';
import type { OffsetStore } from './offsets.js';
import type { Write } from './row-by-row.js';
import { isCollision, isRowError, QUERY_CANCELED, stateOf, UNIQUE_VIOLATION } from './sql-errors.js';
import { anyPresent, deleteStatements, upsertStatements } from './statements.js';

/** In a smaller batch, guessing that every row is new gains too little. */
const FEWEST_TO_LOAD = 500;
/** How many of a large batch's keys are looked up before that guess is made. */
const SAMPLE = 64;
/** The end of a COPY leaves the server idle for a moment, so each is long, unless it meets a `statement_timeout`. */
const COPY_ROWS = { most: 2 ** 15, fewest: 2 ** 6 };
const COLLISION_RETRIES = 5;

/** Thrown, with nothing written, when the table's columns are no longer those of the layout. */
export class TableChanged extends Error {}

/** From the fastest to the most thorough. Each is a whole transaction, and a failed one leaves nothing behind. */
type Method = 'load' | 'merge' | 'careful';

/** Writes batches to a table of one layout. */
export class BatchWriter {
  private readonly upsert: Write & { insert: string; copy: string };
  private readonly delete: Write;
  /** Absent if a column has no binary form here, or row security rules COPY out. */
  private readonly copyEncoder: ChunkEncoder | undefined;
  /** How many large batches to merge after a wrong guess that one holds only new rows. */
  private loadPause = 0;
  private nextLoadPause = 2;
  private copyRows = COPY_ROWS.most;

  constructor(
    private readonly db: Connection,
    private readonly offsets: OffsetStore,
    readonly layout: Layout,
  ) {
    const { columns, key, own, table } = layout;
    const rows = new ChunkEncoder('row', 'arrays', columns, own);
    const keys = new ChunkEncoder(
      'key',
      'arrays',
      key,
      own.some(({ role }) => role === 'deleted') ? own : [],
    );
    this.upsert = { encoder: rows, ...upsertStatements(layout, rows.fields) };
    this.delete = { encoder: keys, ...deleteStatements(layout, keys.fields) };
    const copies = !table!.rowSecurity && rows.fields.every(({ fit }) => fit.copyPrefix);
    this.copyEncoder = copies ? new ChunkEncoder('row', 'copy', columns, own) : undefined;
    if (table!.inherited) this.loadPause = Infinity;
  }

  async write(batch: Batch): Promise<void> {
    if (batch.changes.length === 0 && batch.to.size === 0) return;
    const isLarge = batch.changes.length >= FEWEST_TO_LOAD;
    let method: Method = isLarge && this.loadPause-- <= 0 ? 'load' : 'merge';
    const backoff = new Backoff(20, 1000);
    for (let collisions = 0; ;) {
      try {
        return await this.transact(batch, method);
      } catch (error) {
        if (isCollision(error) && collisions++ < COLLISION_RETRIES) await sleep(backoff.next());
        else if (method === 'load' && stateOf(error) === QUERY_CANCELED && this.copyRows > COPY_ROWS.fewest)
          this.copyRows /= 8;
        else if (method === 'careful' || !isRowError(error)) throw error;
        else if (method === 'load' && stateOf(error) === UNIQUE_VIOLATION) {
          this.loadPause = this.nextLoadPause;
          this.nextLoadPause = Math.min(this.nextLoadPause * 2, 64);
          method = 'merge';
        } else method = 'careful';
      }
    }
  }

  private transact(batch: Batch, method: Method): Promise<void> {
    const { db, layout } = this;
    const move = this.offsets.compareAndSet(layout.place, batch);
    const opening = [
      // The lock comes first, so that the table checked here is the table written below.
      `LOCK TABLE ONLY ${layout.place.table} IN ROW EXCLUSIVE MODE`,
      move.statement,
      `SELECT (${fingerprintQuery(regclass(layout.place.table))}), (extract(epoch FROM now()) * 1e6)::bigint AS now`,
    ];
    return db.transaction(opening, async ([, moved, seen]) => {
      move.confirm(moved!);
      const state = seen!.rows[0] as { fingerprint: string; now: string };
      if (state.fingerprint !== layout.table!.fingerprint) throw new TableChanged();
      const now = BigInt(state.now);
      const refusals =
        method === 'careful'
          ? await new CarefulWrite(db, layout, { upsert: this.upsert, delete: this.delete }, now).run(
              batch.changes,
            )
          : await this.writeAll(inKeyOrder(batch.changes), method, now);
      if (refusals.length === 0) return;
      // A deferred constraint must fail now if at all, or these rows would be parked twice.
      await db.query('SET CONSTRAINTS ALL IMMEDIATE');
      await batch.park(refusals).catch((error: unknown) => {
        throw asTailraceError(error);
      });
    });
  }

  /** Deletes go first, to free unique values. A key that no column could hold has no row to delete. */
  private async writeAll(changes: Change[], method: Method, now: bigint): Promise<Refusal[]> {
    const { db, upsert } = this;
    const loads = method === 'load' && (await this.looksNew(changes, now));
    const deletes = changes.filter((change) => change.deleted);
    const upserts = deletes.length > 0 ? changes.filter((change) => !change.deleted) : changes;
    for await (const chunk of this.delete.encoder.chunks(deletes, now))
      await db.query(this.delete.chunk, chunk.data);
    if (loads && this.copyEncoder) return this.copy(this.copyEncoder, upserts, now);
    const unfit: Refusal[] = [];
    for await (const chunk of upsert.encoder.chunks(upserts, now)) {
      unfit.push(...chunk.unfit);
      await db.query(loads ? upsert.insert : upsert.chunk, chunk.data);
    }
    return unfit;
  }

  private async copy(encoder: ChunkEncoder, changes: Change[], now: bigint): Promise<Refusal[]> {
    const unfit: Refusal[] = [];
    async function* rowsOf(some: Change[]): AsyncGenerator<Buffer> {
      for await (const chunk of encoder.chunks(some, now)) {
        unfit.push(...chunk.unfit);
        yield chunk.data[0]!;
      }
    }
    for (let start = 0; start < changes.length; start += this.copyRows)
      await this.db.copy(this.upsert.copy, rowsOf(changes.slice(start, start + this.copyRows)));
    return unfit;
  }

  private async looksNew(changes: Change[], now: bigint): Promise<boolean> {
    const sample = Array.from(
      { length: SAMPLE },
      (_, i) => changes[Math.floor((i * changes.length) / SAMPLE)]!,
    );
    const { encoder } = this.delete;
    for await (const chunk of encoder.chunks(sample, now)) {
      if ((await this.db.query(anyPresent(this.layout, encoder.fields), chunk.data)).rowCount) return false;
    }
    return true;
  }
}
