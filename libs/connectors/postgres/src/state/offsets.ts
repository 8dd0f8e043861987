// The offsets that the table has reached. They are bound to the table by a regclass, which names one life of it and
// yet is dumped and restored by name: a table recreated starts from nothing, a restored database carries on.
import { SINK_FENCED, type Batch, type Offsets, type SinkContext } from '#libs/contracts/sink';
import { TailraceError } from '#libs/core/errors';
import { randomUUID } from 'node:crypto';
import { regclass, type Place } from '../catalog/catalog.js';
import type { Connection, Result } from '../connection/connection.js';
import { isCollision, LOCK_NOT_AVAILABLE, stateOf } from '../connection/sql-errors.js';
import { endTransactions } from '../connection/stalled-workers.js';
import { literal } from '../names.js';
import { checkFormat, STATE_FORMAT } from './bindings.js';

/** How long the last owner has to finish its transaction. */
const PATIENCE = '2s';
const CLAIM_ATTEMPTS = 4;

export function createOffsetsTable(place: Place): string {
  return `CREATE TABLE ${place.offsets} (pipeline text, sink text, stream text, partition integer, target regclass, next_offset bigint, owner uuid NOT NULL, format integer NOT NULL, PRIMARY KEY (pipeline, sink, stream, partition, target))`;
}

/** A statement that moves offsets, and the check of its result. */
export interface OffsetMove {
  statement: string;
  confirm(result: Result): void;
}

export class OffsetStore {
  private readonly owner = randomUUID();

  constructor(private readonly name: Pick<SinkContext, 'pipeline' | 'sink' | 'stream'>) {}

  /** What is stored, without taking it over. */
  async read(db: Connection, place: Place): Promise<Offsets> {
    const { rows } = await db.query<{ partition: number; next_offset: string }>(
      `SELECT partition, next_offset FROM ${place.offsets} WHERE ${this.mine(place)} AND next_offset IS NOT NULL`,
    );
    return new Map(rows.map((row) => [row.partition, Number(row.next_offset)]));
  }

  async claim(db: Connection, place: Place, partitions: number[]): Promise<Offsets> {
    const { pipeline, sink } = this.name;
    const list = listOf(partitions);
    const forget = (table: string): string =>
      `DELETE FROM ${table} WHERE pipeline = ${literal(pipeline)} AND sink = ${literal(sink)}
        AND NOT EXISTS (SELECT FROM pg_class WHERE oid = target)`;
    const takeOver = `${this.insert(place, partitions)} DO UPDATE SET owner = excluded.owner
      RETURNING partition, next_offset, format`;
    const opening = [`SET LOCAL lock_timeout = '${PATIENCE}'`, forget(place.offsets), forget(place.bindings)];
    for (let attempt = 1; ; attempt++) {
      try {
        return await db.transaction(opening, async () => {
          const { rows } = await db.query<{ partition: number; next_offset: string | null; format: number }>(
            takeOver,
          );
          for (const row of rows) checkFormat(row.format, place.offsets);
          const stored = rows.filter((row) => row.next_offset !== null);
          return new Map(stored.map((row) => [row.partition, Number(row.next_offset)]));
        });
      } catch (error) {
        if (attempt === CLAIM_ATTEMPTS || !(stateOf(error) === LOCK_NOT_AVAILABLE || isCollision(error))) {
          throw error;
        }
        // A row's xmax is the transaction that is changing it.
        await endTransactions(
          db,
          `SELECT xmax::text FROM ${place.offsets} WHERE ${this.mine(place)} AND partition = ANY (${list})`,
        );
      }
    }
  }

  /** A statement that takes over those of the partitions that no worker has claimed before. */
  claimUnowned(place: Place, partitions: number[]): string {
    return `${this.insert(place, partitions)} DO NOTHING`;
  }

  /**
   * Moves the batch's offsets only if this worker still owns them and they are where it left them. It is the first
   * write of the rows' transaction, so its locks keep a new owner waiting until those rows are in or undone.
   */
  compareAndSet(place: Place, { from, to }: Pick<Batch, 'from' | 'to'>, alsoChecked: number[]): OffsetMove {
    const partitions = new Set(alsoChecked);
    for (const partition of to.keys()) partitions.add(partition);
    const moves = [...partitions].map(
      (at) => `(${at}, ${from.get(at) ?? 'NULL'}::bigint, ${to.get(at) ?? from.get(at) ?? 'NULL'}::bigint)`,
    );
    return {
      statement: `UPDATE ${place.offsets} SET next_offset = move.next
        FROM (VALUES ${moves.join(', ')}) move (part, expected, next)
        WHERE ${this.mine(place)} AND partition = move.part
          AND owner = '${this.owner}' AND next_offset IS NOT DISTINCT FROM move.expected`,
      confirm: ({ rowCount }) => {
        if (rowCount === moves.length) return;
        throw new TailraceError(
          SINK_FENCED,
          `Another worker has taken over ${place.table}, or the table or its offsets were replaced. This one starts again from the stored offsets.`,
          { action: 'retry' },
        );
      },
    };
  }

  private insert(place: Place, partitions: number[]): string {
    const { pipeline, sink, stream } = this.name;
    return `INSERT INTO ${place.offsets} (pipeline, sink, stream, partition, target, owner, format)
      SELECT ${[pipeline, sink, stream].map(literal).join(', ')}, unnest(${listOf(partitions)}), ${regclass(place.table)},
        '${this.owner}', ${STATE_FORMAT}
      ON CONFLICT (pipeline, sink, stream, partition, target)`;
  }

  private mine(place: Place): string {
    const { pipeline, sink, stream } = this.name;
    return `pipeline = ${literal(pipeline)} AND sink = ${literal(sink)} AND stream = ${literal(stream)} AND target = ${regclass(place.table)}`;
  }
}

function listOf(partitions: number[]): string {
  return `${literal(`{${partitions.toSorted((a, b) => a - b).join(',')}}`)}::integer[]`;
}
