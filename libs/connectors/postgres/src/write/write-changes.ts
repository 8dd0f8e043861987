// What a transaction does that writes rows, be they one batch or a whole commit.
import type { Change } from '#libs/contracts/sink';
import { fingerprintQuery, regclass } from '../catalog/catalog.js';
import type { Layout } from '../catalog/layout.js';
import type { Result } from '../connection/connection.js';
import type { OffsetMove } from '../state/offsets.js';
import { CarefulWrite } from './careful-write.js';
import { CascadeGuard } from './cascades.js';
import { inKeyOrder } from './key-order.js';
import { SpellingWriter } from './key-spellings.js';
import type { Failure } from './row-by-row.js';
import { isFast, RowWriter, type Method, type Transaction } from './row-writer.js';

/** In a smaller batch, guessing that every row is new gains too little. */
export const FEWEST_TO_LOAD = 500;
export const COLLISION_RETRIES = 5;

/** Thrown, with nothing written, when the table is no longer as the layout describes it. */
export class TableChanged extends Error {}

/** The statements that come before the rows. */
export interface Opening {
  statements: string[];
  /** Throws unless the offsets have moved and the table is as described. Returns the server's time, in microseconds. */
  confirm(results: Result[]): bigint;
}

export function openingFor(layout: Layout, move: OffsetMove): Opening {
  const { table } = layout.place;
  const { mayLock, hasTriggers, fingerprint } = layout.table!;
  return {
    statements: [
      // The lock comes first, so that the table checked here is the table written below.
      mayLock ? `LOCK TABLE ONLY ${table} IN ROW EXCLUSIVE MODE` : `SELECT FROM ONLY ${table} LIMIT 0`,
      move.statement,
      `SELECT (${fingerprintQuery(regclass(table), hasTriggers)}), (extract(epoch FROM now()) * 1e6)::bigint AS now`,
    ],
    confirm([, moved, seen]) {
      move.confirm(moved!);
      const state = seen!.rows[0] as { fingerprint: string; now: string };
      if (state.fingerprint !== fingerprint) throw new TableChanged();
      return BigInt(state.now);
    },
  };
}

/** Returns the changes that did not take effect. */
export async function writeChanges(tx: Transaction, changes: Change[], method: Method): Promise<Failure[]> {
  const { db, layout } = tx;
  const guard = changes.some((change) => change.deleted) ? await CascadeGuard.open(db, layout) : undefined;
  const rows = new RowWriter(tx, method, guard);
  const writer = layout.spellings ? await SpellingWriter.open(tx, layout.writer, rows, changes) : rows;
  return new CarefulWrite(tx, writer, !guard && !layout.spellings).run(
    isFast(method) ? inKeyOrder(changes) : changes,
  );
}
