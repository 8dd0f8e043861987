import {
  targetEmptied,
  type CommitWriter,
  type Offsets,
  type Refusal,
  type SinkContext,
  type VersionShare,
  type WholeCommit,
} from '#libs/contracts/sink';
import { Backoff, sleep } from '#libs/core/async';
import type { PipelineSchema } from '#libs/core/change';
import type { Place } from '../catalog/catalog.js';
import type { Layout } from '../catalog/layout.js';
import type { Connection, Result } from '../connection/connection.js';
import { isCollision, isRowError, stateOf, UNIQUE_VIOLATION } from '../connection/sql-errors.js';
import { endTableMakers } from '../connection/stalled-workers.js';
import { StatementSize, StatementTooLarge } from '../connection/statement-size.js';
import type { PostgresOptions } from '../options.js';
import { refusalsOf } from '../refusals/refusal-reasons.js';
import { fitTable, makeWayForDdl, prepareShared } from '../schema/prepare.js';
import type { OffsetStore } from '../state/offsets.js';
import type { VersionTable } from '../state/versions.js';
import type { Failure } from '../write/row-by-row.js';
import { NeedsCare, Writes, type Method, type Transaction } from '../write/row-writer.js';
import { ownRows } from '../write/statements.js';
import { COLLISION_RETRIES, openingFor, TableChanged } from '../write/write-changes.js';
import { writeCommitRows } from './commit-rows.js';

/** In a smaller commit, rows that trade unique values mostly meet in one batch, which needs fewer placeholders. */
const FEWEST_TO_FREE_FIRST = 20_000;
/** An enum or a narrow check may leave no value for a placeholder. */
const SWAP_ADVICE = 'If rows only swap such values, declare the constraint DEFERRABLE.';

/** One way to write a commit, in a transaction of its own. */
interface Attempt {
  method: Method;
  /** Constraints that can wait for the commit's end do. One that fails there names no row. */
  defers: boolean;
  freesFirst: boolean;
}

/** The table as it fits one schema. */
interface Fitted {
  layout: Layout;
  writes: Writes;
  /** The names of its keys and foreign keys that may be deferred, as SQL. */
  deferrable: string[];
}

/** Undoes the transaction. */
class Refused extends Error {
  constructor(readonly refusal: Refusal) {
    super(refusal.reason);
  }
}

/** Writes a commit's DDL, rows and offsets in one transaction. */
export class PostgresCommitWriter implements CommitWriter {
  private readonly size = new StatementSize();
  private slots: number[] = [];
  /** As of the claim. */
  private place!: Place;
  private showsVersion = false;
  /** Offsets belong to a table, so they are claimed in the transaction that makes it. */
  private isClaimed = false;
  /** As of the last transaction that committed. */
  private fitted: Fitted | undefined;

  constructor(
    private readonly db: Connection,
    private readonly offsets: OffsetStore,
    private readonly versions: VersionTable,
    private readonly options: PostgresOptions,
    private readonly context: SinkContext,
  ) {}

  async claim(schema: PipelineSchema, slots: number[]): Promise<Offsets> {
    const { db, offsets } = this;
    const place = await prepareShared(db, this.options, this.context, schema);
    this.slots = slots;
    this.place = place;
    this.isClaimed = place.oid !== null;
    if (this.isClaimed) return offsets.claim(db, place, slots);
    await endTableMakers(db, place.table);
    return new Map();
  }

  async recordVersion(share: VersionShare, held: Offsets): Promise<void> {
    const { place, offsets, slots } = this;
    if (this.isClaimed)
      await this.versions.record(place, share, offsets.compareAndSet(place, { from: held, to: held }, slots));
  }

  async apply(commit: WholeCommit): Promise<Refusal | undefined> {
    this.showsVersion = await this.versions.prepare(this.place);
    let attempt: Attempt = { method: 'load', defers: true, freesFirst: false };
    let mayRename = true;
    const backoff = new Backoff(20, 1000);
    for (let collisions = 0; ;) {
      try {
        this.fitted = await this.db.transaction([], () => this.transact(commit, attempt, mayRename));
        this.isClaimed = true;
        this.size.recover();
        return undefined;
      } catch (error) {
        if (error instanceof Refused) return error.refusal;
        await makeWayForDdl(this.db, this.options, error);
        if (error instanceof TableChanged) {
          this.fitted = undefined;
          mayRename = false;
        } else if (isCollision(error) && collisions++ < COLLISION_RETRIES) await sleep(backoff.next());
        else if (!(error instanceof StatementTooLarge)) attempt = attemptAfter(attempt, error, commit);
      }
    }
  }

  /** `TRUNCATE` gives a table new files. `pg_relation_size` takes a lock, and so waits for one that is under way. */
  async generation(): Promise<number | undefined> {
    const { oid } = this.fitted?.layout.place ?? this.place;
    if (oid === null) return undefined;
    const [row] = await this.db.transaction([], () =>
      this.db.queryArrays<[string | null]>(
        `WITH RECURSIVE parts (id) AS (SELECT $1::oid UNION SELECT inhrelid FROM pg_inherits, parts WHERE inhparent = id)
        SELECT sum(pg_relation_filenode(id)::bigint)::text FROM parts WHERE pg_relation_size(id) IS NOT NULL`,
        [oid],
      ),
    );
    return row![0] === null ? undefined : Number(row![0]);
  }

  private async transact(commit: WholeCommit, attempt: Attempt, mayRename: boolean): Promise<Fitted> {
    const isKnown = this.fitted?.layout.schema === commit.schema;
    const fitted = isKnown ? this.fitted! : await this.fit(commit.schema, mayRename);
    const { layout } = fitted;
    const tx = await this.open(fitted, commit, attempt.defers);
    const method = attempt.method === 'load' && layout.table!.routesToHeirs ? 'merge' : attempt.method;
    const failure = await writeCommitRows(tx, commit, method, attempt.freesFirst);
    if (failure) throw new Refused(await this.refusalOf(layout, failure));
    commit.reportRows?.((await this.db.query(`SELECT FROM ${ownRows(layout)} LIMIT 1`)).rowCount === 1);
    commit.skipEqual?.(tx.equal!.rows);
    return fitted;
  }

  private async refusalOf(layout: Layout, failure: Failure): Promise<Refusal> {
    const refusal = (await refusalsOf(this.db, layout, [failure]))[0]!;
    if (failure.state !== UNIQUE_VIOLATION) return refusal;
    return { ...refusal, reason: `${refusal.reason.replace(/\.?$/, '.')} ${SWAP_ADVICE}` };
  }

  /** DDL changes the transaction's time limits, which the rows need as they were. */
  private async fit(schema: PipelineSchema, mayRename: boolean): Promise<Fitted> {
    const { db } = this;
    const [limits] = await db.queryArrays(
      "SELECT current_setting('statement_timeout'), current_setting('lock_timeout')",
    );
    const layout = await fitTable(db, this.options, this.context, schema, mayRename);
    await db.query(
      "SELECT set_config('statement_timeout', $1, true), set_config('lock_timeout', $2, true)",
      limits,
    );
    const deferrable = await db.queryArrays<[string]>(
      `SELECT format('%s.%I', connamespace::regnamespace, conname) FROM pg_constraint
      WHERE conrelid = $1 AND condeferrable AND contype <> 't'`,
      [layout.place.oid],
    );
    return { layout, writes: new Writes(layout), deferrable: deferrable.flat() };
  }

  /** Moves the offsets, and makes sure that the table is as the commit expects it. */
  private async open(
    { layout, writes, deferrable }: Fitted,
    commit: WholeCommit,
    defers: boolean,
  ): Promise<Transaction> {
    const { db, offsets, slots, size } = this;
    if (!this.isClaimed) await db.query(offsets.claimUnowned(layout.place, slots));
    const opening = openingFor(layout, offsets.compareAndSet(layout.place, commit, slots));
    const statements = [
      ...opening.statements,
      `SELECT FROM ${ownRows(layout)} LIMIT ${commit.expectsRows ? 1 : 0}`,
      ...(this.showsVersion && commit.version ? [this.versions.statement(layout.place, commit.version)] : []),
      ...(defers ? deferrable.map((name) => `SET CONSTRAINTS ${name} DEFERRED`) : []),
      ...(defers ? [] : ['SET CONSTRAINTS ALL IMMEDIATE']),
    ];
    const results = (await db.query(statements.join(';\n'))) as unknown as Result[];
    const now = opening.confirm(results);
    if (commit.expectsRows && results[opening.statements.length]!.rowCount === 0)
      throw targetEmptied(layout.place.table);
    return { db, layout, writes, size, now, equal: commit.skipEqual && { rows: 0 } };
  }
}

/** Throws the error unless a more careful attempt may get past it, or find the row at fault. */
function attemptAfter(last: Attempt, error: unknown, { mostChanges }: WholeCommit): Attempt {
  if (!last.defers || !(error instanceof NeedsCare || isRowError(error))) throw error;
  if (last.method === 'careful') return { ...last, defers: false };
  const meetsValue = stateOf(error) === UNIQUE_VIOLATION;
  if (last.method === 'load' && meetsValue) return { ...last, method: 'merge' };
  return { method: 'careful', defers: true, freesFirst: meetsValue && mostChanges >= FEWEST_TO_FREE_FIRST };
}
