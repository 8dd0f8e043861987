import type { Batch, Change, Refusal } from '#libs/contracts/sink';
import { Backoff, sleep } from '#libs/core/async';
import { asTailraceError } from '#libs/core/errors';
import type { Layout } from '../catalog/layout.js';
import type { Connection } from '../connection/connection.js';
import { isCollision, isRowError, stateOf, UNIQUE_VIOLATION } from '../connection/sql-errors.js';
import { StatementSize, StatementTooLarge } from '../connection/statement-size.js';
import { LostKeys } from '../refusals/lost-keys.js';
import { refusalsOf } from '../refusals/refusal-reasons.js';
import { StandingRefusals } from '../refusals/standing-refusals.js';
import type { OffsetStore } from '../state/offsets.js';
import type { Failure } from './row-by-row.js';
import { isFast, NeedsCare, Writes, type Method, type Transaction } from './row-writer.js';
import { absentKeys } from './statements.js';
import { COLLISION_RETRIES, FEWEST_TO_LOAD, openingFor, writeChanges } from './write-changes.js';

/** Writes batches to a table of one layout. Each method is tried in a whole transaction, which leaves nothing if it fails. */
export class BatchWriter {
  private readonly writes: Writes;
  private readonly size = new StatementSize();
  private readonly standing: StandingRefusals;
  /** How many large batches to merge after a wrong guess that one holds only new rows. */
  private loadPause = 0;
  private nextLoadPause = 2;
  readonly lostKeys: LostKeys;

  constructor(
    private readonly db: Connection,
    private readonly offsets: OffsetStore,
    readonly layout: Layout,
  ) {
    this.writes = new Writes(layout);
    this.lostKeys = new LostKeys(layout);
    this.standing = new StandingRefusals(layout.table!.intercepts);
    if (layout.table!.routesToHeirs || !layout.inserts) this.loadPause = Infinity;
  }

  async write(batch: Batch): Promise<void> {
    if (batch.changes.length === 0 && batch.to.size === 0) return;
    const mayLoad = batch.changes.length >= FEWEST_TO_LOAD && !isRetry(batch);
    let method: Method = mayLoad && this.loadPause-- <= 0 ? 'load' : 'merge';
    const backoff = new Backoff(20, 1000);
    for (let collisions = 0; ;) {
      try {
        await this.transact(batch, method);
        return this.size.recover();
      } catch (error) {
        if (error instanceof StatementTooLarge) continue;
        if (isCollision(error) && collisions++ < COLLISION_RETRIES) await sleep(backoff.next());
        else method = this.methodAfter(method, error);
      }
    }
  }

  /** Throws the error unless a slower method may get past it. */
  private methodAfter(method: Method, error: unknown): Method {
    if (method === 'careful' || !(error instanceof NeedsCare || isRowError(error))) throw error;
    if (method !== 'load' || stateOf(error) !== UNIQUE_VIOLATION) return 'careful';
    this.loadPause = this.nextLoadPause;
    this.nextLoadPause = Math.min(this.nextLoadPause * 2, 64);
    return 'merge';
  }

  private transact(batch: Batch, method: Method): Promise<void> {
    const { db, layout, writes, size } = this;
    const opening = openingFor(
      layout,
      this.offsets.compareAndSet(
        layout.place,
        batch,
        batch.changes.map(({ partition }) => partition),
      ),
    );
    return db.transaction(opening.statements, async (opened) => {
      const equal = batch.skipEqual && { rows: 0 };
      const tx = { db, layout, writes, size, now: opening.confirm(opened), equal };
      const refusals = await this.apply(tx, batch, method);
      batch.skipEqual?.(equal!.rows);
      if (refusals.length === 0) return;
      // A deferred constraint must fail now if at all, or these rows would be parked twice.
      await db.query('SET CONSTRAINTS ALL IMMEDIATE');
      await batch.park(refusals).catch((error: unknown) => {
        throw asTailraceError(error);
      });
    });
  }

  private async apply(tx: Transaction, batch: Batch, method: Method): Promise<Refusal[]> {
    let { changes } = batch;
    let standing: Refusal[] = [];
    if (isRetry(batch)) {
      standing = await this.standing.among(tx, changes);
      const left = new Set(standing.map(({ change }) => change));
      changes = changes.filter((change) => !left.has(change));
      if (this.standing.areAtFault(changes)) method = 'rowByRow';
    }
    const failures = this.lostKeys.note(
      changes,
      changes.length > 0 ? await this.writeChanges(tx, changes, method) : [],
    );
    batch.passOver?.(await leftUndone(tx, changes, failures));
    if (failures.length === 0) return standing;
    const refusals = await refusalsOf(tx.db, tx.layout, failures);
    this.standing.remember(failures, refusals);
    return standing.concat(refusals);
  }

  private async writeChanges(tx: Transaction, changes: Change[], method: Method): Promise<Failure[]> {
    if (!isFast(method)) await tx.db.query('SET CONSTRAINTS ALL IMMEDIATE');
    return writeChanges(tx, changes, method);
  }
}

/** The deletes that the sink ignores, and the rows that it does not insert. */
async function leftUndone(
  { db, layout, writes, size, now }: Transaction,
  changes: Change[],
  failures: Failure[],
): Promise<Change[]> {
  const undone = layout.deletes === 'ignore' ? changes.filter((change) => change.deleted) : [];
  if (layout.inserts) return undone;
  const failed = new Set(failures.map(({ change }) => change));
  const upserts = changes.filter((change) => !change.deleted && !failed.has(change));
  for await (const { changes: some, data } of writes.keys.chunks(upserts, now, size.rows)) {
    const absent = await size.run(some.length, () =>
      db.queryArrays<[number]>(absentKeys(layout, writes.keys.fields), data),
    );
    for (const [n] of absent) undone.push(some[n - 1]!);
  }
  return undone;
}

/** A batch of parked rows moves no offset of the topic's. */
function isRetry({ from, to }: Batch): boolean {
  return [...to].every(([partition, offset]) => partition < 0 || from.get(partition) === offset);
}
