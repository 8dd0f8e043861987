import {
  deletionVectorId,
  pathKey,
  type AddFile,
  type DeltaTable,
  type Protocol,
  type Snapshot,
  type Transaction,
} from '#libs/connectors/delta/log';
import { Backoff, sleep } from '#libs/core/async';
import { hasCode, messageOf, type Logger } from '#libs/core/errors';
import type { Session } from '#libs/platform/duckdb';
import {
  canCheckpoint,
  checkpointInterval,
  lastCheckpointVersion,
  writeCheckpoint,
} from './commit/checkpoint.js';
import type { Draft } from './commit/commit-text.js';
import { isOn } from './commit/properties.js';
import { TableLog } from './commit/table-log.js';
import { planCompaction } from './files/compaction.js';
import { DataFiles, type FileLimits } from './files/data-files.js';
import { indexedLeaves } from './files/statistics.js';
import { appendRows, mergeRows } from './rows/merge.js';
import { keepChunksSmall, withScan } from './rows/scans.js';
import { StagedRows, type Edit, type RefusedEdit } from './rows/staged-rows.js';
import { requireEmptyNewColumns } from './schema/own-columns.js';
import { planAlteration, type TableDesign } from './schema/table-design.js';
import { copiesOf, rewriteRows, type Copy } from './schema/table-rewrite.js';
import { TableShape } from './schema/table-shape.js';
import { WholeWrite, type WholeEdits } from './whole-write.js';

export interface Write {
  /** Gives the same edits on each call. In a merge, there is at most one for each key. */
  edits(): Iterable<Edit>;
  /** Stored in the same commit as the rows. */
  transactions: Transaction[];
  /** Stored too if there is anything else to commit. They are no reason for a commit. */
  riders: Transaction[];
  /** Called if a commit was made. */
  committed(): void;
  /** Throws unless the write may follow this state. It sees the very state that the commit follows. */
  precondition(snapshot: Snapshot): void;
  /** Takes the edits that the table cannot hold. It is awaited before the commit, and may call `record`. */
  refuse(refused: RefusedEdit[]): Promise<void>;
}

/** The state that a draft was made from. */
interface Basis {
  snapshot: Snapshot;
  shape: TableShape;
  protocol: Protocol;
}

/** After this many rewrites for nothing, or this many versions lost to others, a writer asks for a turn. */
const PATIENT_REWRITES = 2;
const PATIENT_RACES = 8;
const SHORTEST_TURN_MS = 5000;

/** Writes batches to one table, one at a time, beside any other writers. The table's engine must be its own. */
export class TableWriter {
  private readonly log: TableLog;
  private design!: TableDesign;
  private basis: Basis | undefined;
  private checkpointed: number | undefined;
  /** Tells how long a turn must be. */
  private attemptStarted = 0;

  constructor(
    private readonly table: DeltaTable,
    private readonly limits: FileLimits,
    private readonly logger: Logger,
  ) {
    this.log = new TableLog(table);
  }

  /** Creates the table or alters it to fit. It comes before `record` and `write`. */
  async prepare(design: TableDesign): Promise<void> {
    await this.adopt(design);
    await this.fit();
  }

  /** The table's state now, if there is a table. It alters nothing. */
  async current(): Promise<Snapshot | undefined> {
    await this.log.catchUp();
    return this.log.snapshot;
  }

  /** In place of `prepare` and `write`: does both in one commit, or nothing if the table refuses an edit. */
  async writeWhole(design: TableDesign, edits: WholeEdits): Promise<RefusedEdit | undefined> {
    if (design.schema !== this.design?.schema) await this.adopt(design);
    for (let lost = 0; ; lost++) {
      if (lost >= PATIENT_REWRITES) await this.askForTurn();
      this.attemptStarted = Date.now();
      const outcome = await new WholeWrite(this.table, this.log, this.limits, design, edits).run();
      if ('refused' in outcome) return outcome.refused;
      if ('lost' in outcome) continue;
      if (outcome.written) await this.fit().then(() => this.tidy(outcome.written!));
      return undefined;
    }
  }

  /** Commits transactions alone, if `decide` gives any. It sees the very state that the commit follows, and may be asked again. */
  async record(operation: string, decide: (snapshot: Snapshot) => Transaction[]): Promise<void> {
    for (;;) {
      const { snapshot } = await this.fit();
      const transactions = decide(snapshot);
      if (transactions.length === 0) return;
      if (await this.log.tryCommit({ operation, transactions, isBlindAppend: true })) return;
    }
  }

  /** Commits the edits and the transactions together, and then tidies the table if that is due. */
  async write(write: Write): Promise<void> {
    for (let lost = 0; ; lost++) {
      if (lost >= PATIENT_REWRITES) await this.askForTurn();
      const basis = await this.fit();
      write.precondition(basis.snapshot);
      this.attemptStarted = Date.now();
      const written = await this.withFiles(basis, (session, out) => this.attempt(write, basis, session, out));
      if (written) return this.tidy(written);
    }
  }

  private async adopt(design: TableDesign): Promise<void> {
    // Rows have no order, and only without one does DuckDB bound a row group by its bytes.
    await this.table.engine.use((session) => session.run('SET GLOBAL preserve_insertion_order = false'));
    [this.design, this.basis] = [design, undefined];
  }

  /** Catches up, and alters the table until it fits. Others may change its columns at any time. */
  private async fit(): Promise<Basis> {
    for (;;) {
      await this.log.awaitTurn();
      if (this.basis && this.stillFits(this.basis)) return this.basis;
      const { snapshot } = this.log;
      if (snapshot) await requireEmptyNewColumns(this.table, snapshot, this.design);
      const { protocol, metaData, rewrites } = planAlteration(this.table.name, snapshot, this.design);
      if (snapshot && rewrites) {
        await this.rewrite(snapshot, []);
        continue;
      }
      if (snapshot && !protocol && !metaData) {
        const shape = new TableShape(this.table.name, snapshot.metadata, this.design);
        return (this.basis = { snapshot, shape, protocol: snapshot.protocol });
      }
      const operation = snapshot ? 'UPDATE SCHEMA' : 'CREATE TABLE';
      if (await this.log.tryCommit({ operation, protocol, metaData })) {
        this.logger.info(
          { table: this.table.name, protocol },
          snapshot ? 'altered the table' : 'created the table',
        );
      }
    }
  }

  /** Alters the table and replaces its files in one commit, unless another writer gets in the way. */
  private async rewrite(snapshot: Snapshot, copies: Copy[]): Promise<void> {
    const { table, design } = this;
    const { mode, schema } = design;
    const columns = [...schema.columns, ...copies.map(({ as }) => as)];
    const { protocol, metaData } = planAlteration(table.name, snapshot, {
      ...design,
      schema: { ...schema, columns },
    });
    const shape = new TableShape(table.name, metaData!, design);
    const removes = [...snapshot.files.values()];
    let wanted: Copy[] = [];
    this.attemptStarted = Date.now();
    const written = await this.withFiles({ snapshot, shape }, async (session, out) => {
      const lossy = await rewriteRows(table, session, out, { snapshot, shape, mode, copies });
      // The source publishes a key's present values again, but not its history.
      if (mode === 'append' && copies.length === 0) wanted = copiesOf(lossy, shape);
      if (wanted.length > 0) return false;
      return this.log.tryCommit({ operation: 'WRITE', protocol, metaData, adds: out.adds, removes });
    });
    if (written) this.logger.info({ table: table.name }, 'rewrote the table with new column types');
    else if (wanted.length > 0) await this.rewrite(snapshot, wanted);
    else await this.askForTurn();
  }

  private stillFits({ snapshot, shape, protocol }: Basis): boolean {
    return (
      this.log.snapshot === snapshot && snapshot.metadata === shape.metadata && snapshot.protocol === protocol
    );
  }

  /** False if another writer got in the way. */
  private async attempt(write: Write, basis: Basis, session: Session, out: DataFiles): Promise<boolean> {
    const { snapshot, shape } = basis;
    const isMerge = this.design.mode === 'merge';
    const staged = await StagedRows.load(this.table, session, shape, write.edits());
    if (staged.refused.length > 0) await write.refuse(staged.refused);
    if (!this.stillFits(basis)) return false;
    const seen = new Set(snapshot.files.values());
    const { holders, removed } =
      isMerge && staged.count > 0 ? await mergeRows(staged, seen, out) : await appendRows(staged, out);
    if (out.adds.length + removed.length + write.transactions.length === 0) return true;
    const transactions = [...write.riders, ...write.transactions];
    const draft = { adds: out.adds, removes: removed, cdc: out.cdc, transactions, isBlindAppend: !isMerge };
    const landed = await this.commit(
      { operation: isMerge ? 'MERGE' : 'WRITE', ...draft },
      basis,
      holders,
      async () => {
        write.precondition(snapshot);
        const unseen = isMerge ? [...snapshot.files.values()].filter((file) => !seen.has(file)) : [];
        for (const file of unseen) seen.add(file);
        return unseen.length === 0 || (await staged.holders(unseen)).length === 0;
      },
    );
    if (landed) write.committed();
    return landed;
  }

  /**
   * Commits on top of whatever others have committed meanwhile. False if they changed the table's columns or
   * protocol, took away rows of a file that the draft `reads`, or did what `stillHolds` objects to.
   */
  private async commit(
    draft: Draft,
    basis: Basis,
    reads: readonly AddFile[],
    stillHolds: () => Promise<boolean> | boolean,
  ): Promise<boolean> {
    const isLive = (file: AddFile): boolean => {
      const live = basis.snapshot.files.get(pathKey(file.path));
      return live !== undefined && deletionVectorId(live) === deletionVectorId(file);
    };
    const pause = new Backoff(5, 250);
    for (let lost = 1; ; lost++) {
      await this.log.awaitTurn();
      if (!this.stillFits(basis) || !reads.every(isLive) || !(await stillHolds())) return false;
      if (await this.log.tryCommit(draft)) return true;
      if (lost >= PATIENT_RACES) await this.askForTurn();
      else await sleep(pause.next(), this.table.signal);
    }
  }

  private askForTurn(): Promise<void> {
    return this.log.askForTurn(Math.max(SHORTEST_TURN_MS, 3 * (Date.now() - this.attemptStarted)));
  }

  /** Runs `work`, which says whether it committed. Gives the data files that it added, or else deletes them. */
  private withFiles(
    { snapshot, shape }: Pick<Basis, 'snapshot' | 'shape'>,
    work: (session: Session, out: DataFiles) => Promise<boolean>,
  ): Promise<AddFile[] | undefined> {
    return this.table.engine.use(async (session) => {
      await keepChunksSmall(session);
      const out = new DataFiles(this.table, session, shape, indexedLeaves(shape, snapshot), this.limits);
      try {
        if (await work(session, out)) return out.adds;
      } catch (error) {
        // A commit that may yet land needs its files, and a store in trouble is not asked to delete.
        if (hasCode(error, 'SINK_FENCED', 'MEMORY_LIMIT', 'SCRATCH_FULL')) await out.discard();
        throw error;
      }
      await out.discard();
      return undefined;
    }, this.table.signal);
  }

  /** The batch is durable by now, so trouble here costs a warning and the work is tried again after a later one. */
  private async tidy(written: AddFile[]): Promise<void> {
    const chores = { compaction: () => this.compact(written), checkpoint: () => this.checkpoint() };
    for (const [chore, run] of Object.entries(chores)) {
      try {
        await run();
      } catch (error) {
        if (this.table.signal?.aborted) return;
        this.logger.warn({ table: this.table.name, error: messageOf(error) }, `${chore} failed`);
      }
    }
  }

  private async compact(written: AddFile[]): Promise<void> {
    await this.log.catchUp();
    const basis = this.basis!;
    const { snapshot, shape } = basis;
    // Rows get new ids when they are copied, which a commit that claims to change nothing must not cause.
    if (!this.stillFits(basis) || this.log.isOthersTurn || isOn(shape.metadata, 'delta.enableRowTracking'))
      return;
    const groups = planCompaction(shape, snapshot.files.values(), written, this.limits.fileBytes);
    if (groups.length === 0) return;
    await this.withFiles(basis, async (_, out) => {
      for (const files of groups) {
        await withScan(this.table, shape.layout, files, (sql) =>
          out.writeRows(sql, files[0]!.partitionValues),
        );
      }
      const removes = groups.flat();
      return this.commit(
        { operation: 'OPTIMIZE', rearranges: true, adds: out.adds, removes },
        basis,
        removes,
        () => true,
      );
    });
  }

  private async checkpoint(): Promise<void> {
    const basis = this.basis!;
    const { snapshot, shape } = basis;
    const isDue = (): boolean =>
      snapshot.version - (this.checkpointed ?? -Infinity) >= checkpointInterval(shape.metadata);
    if (!this.stillFits(basis) || !canCheckpoint(shape.metadata) || !isDue()) return;
    this.checkpointed = await lastCheckpointVersion(this.table, snapshot);
    if (!isDue()) return;
    this.checkpointed = snapshot.version;
    await writeCheckpoint(this.table, snapshot, shape);
  }
}
