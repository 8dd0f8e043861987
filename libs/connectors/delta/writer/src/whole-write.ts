import {
  pathKey,
  Snapshot,
  type AddFile,
  type DeltaTable,
  type Transaction,
} from '#libs/connectors/delta/log';
import { hasCode } from '#libs/core/errors';
import type { Session } from '#libs/platform/duckdb';
import type { Draft } from './commit/commit-text.js';
import type { TableLog } from './commit/table-log.js';
import { DataFiles, type FileLimits } from './files/data-files.js';
import { indexedLeaves } from './files/statistics.js';
import { mergeRows } from './rows/merge.js';
import { keepChunksSmall } from './rows/scans.js';
import { StagedRows, type Edit, type RefusedEdit } from './rows/staged-rows.js';
import { requireEmptyNewColumns } from './schema/own-columns.js';
import { planAlteration, type TableDesign } from './schema/table-design.js';
import { rewriteRows } from './schema/table-rewrite.js';
import { TableShape } from './schema/table-shape.js';

/** A merge takes edits until they have this many rows, or this part of the engine's memory. */
const ROWS_IN_A_MERGE = 500_000;
const MEMORY_SHARE = 1 / 3;

export interface EditBatch {
  edits: Iterable<Edit>;
  /** About their size. */
  bytes: number;
}

/** Any number of edits to a merged table, for one commit. */
export interface WholeEdits {
  /** At most one edit for each key. Each call starts again. */
  batches(): AsyncIterable<EditBatch>;
  transactions: Transaction[];
  /** Throws unless the write may follow this state, which is empty where there is no table. */
  precondition(snapshot: Snapshot): void;
}

/** `written` is undefined if there was nothing to commit. `refused` is an edit of the last batch that was taken, by its place in that. */
export type WholeOutcome = { written: AddFile[] | undefined } | { refused: RefusedEdit } | { lost: true };

/**
 * One attempt to make or alter a table and to merge edits into it, all in one commit. The edits are merged some at a time,
 * each time into the files that the merge before has left, which no commit names yet.
 */
export class WholeWrite {
  private readonly outputs: DataFiles[] = [];
  /** The table's files at the start, and after the merges so far. */
  private before = new Set<AddFile>();
  private files = new Set<AddFile>();

  constructor(
    private readonly table: DeltaTable,
    private readonly log: TableLog,
    private readonly limits: FileLimits,
    private readonly design: TableDesign,
    private readonly write: WholeEdits,
  ) {}

  async run(): Promise<WholeOutcome> {
    try {
      const outcome = await this.attempt();
      if (!('written' in outcome)) await this.discard();
      return outcome;
    } catch (error) {
      // A commit that may yet land needs its files, and a store in trouble is not asked to delete.
      if (hasCode(error, 'SINK_FENCED', 'MEMORY_LIMIT', 'SCRATCH_FULL')) await this.discard();
      throw error;
    }
  }

  private async attempt(): Promise<WholeOutcome> {
    const { table, log, design, write } = this;
    await log.awaitTurn();
    const { snapshot } = log;
    const state = snapshot ?? new Snapshot();
    write.precondition(state);
    if (snapshot) await requireEmptyNewColumns(table, snapshot, design);
    const { protocol, metaData, rewrites } = planAlteration(table.name, snapshot, design);
    const shape = new TableShape(table.name, metaData ?? state.metadata, design);
    const isUnchanged = this.begin(snapshot);

    if (rewrites) await this.rewrite(state, shape);
    const refused = await this.mergeAll(state, shape);
    if (refused) return { refused };

    const adds = [...this.files].filter((file) => !this.before.has(file));
    const removes = [...this.before].filter((file) => !this.files.has(file));
    const { transactions } = write;
    if (!protocol && !metaData && adds.length + removes.length + transactions.length === 0)
      return { written: undefined };
    // A rewrite changes every row, which readers of the change feed take from the data files.
    const cdc = rewrites ? [] : this.outputs.flatMap((out) => out.cdc);
    const operation = snapshot ? 'MERGE' : 'CREATE TABLE AS SELECT';
    const draft = { operation, protocol, metaData, adds, removes, cdc, transactions };
    return (await this.land(draft, isUnchanged)) ? { written: adds } : { lost: true };
  }

  /** Returns whether the table's files and columns are still those of now. */
  private begin(snapshot: Snapshot | undefined): () => boolean {
    const { metadata, protocol } = snapshot ?? {};
    this.before = new Set(snapshot?.files.values());
    this.files = new Set(this.before);
    return () =>
      this.log.snapshot === snapshot &&
      snapshot?.metadata === metadata &&
      snapshot?.protocol === protocol &&
      (snapshot?.files.size ?? 0) === this.before.size &&
      [...this.before].every((file) => snapshot!.files.get(pathKey(file.path)) === file);
  }

  private rewrite(snapshot: Snapshot, shape: TableShape): Promise<void> {
    return this.withFiles(snapshot, shape, async (session, out) => {
      await rewriteRows(this.table, session, out, { snapshot, shape, mode: 'merge', copies: [] });
      this.files = new Set(out.adds);
    });
  }

  private async mergeAll(snapshot: Snapshot, shape: TableShape): Promise<RefusedEdit | undefined> {
    const batches = this.write.batches()[Symbol.asyncIterator]();
    let next = await batches.next();
    const mergeSome = async (session: Session, out: DataFiles): Promise<RefusedEdit | undefined> => {
      const staged = await StagedRows.load(this.table, session, shape, []);
      for (let bytes = 0; !next.done && !this.isEnough(staged.count, bytes); next = await batches.next()) {
        const first = staged.count;
        await staged.add(next.value.edits);
        const [refused] = staged.refused;
        if (refused) return { ...refused, index: refused.index - first };
        bytes += next.value.bytes;
      }
      await this.merge(staged, out, !next.done || this.outputs.length > 1);
      return undefined;
    };
    try {
      while (!next.done) {
        const refused = await this.withFiles(snapshot, shape, mergeSome);
        if (refused) return refused;
      }
      return undefined;
    } finally {
      await batches.return?.();
    }
  }

  private isEnough(rows: number, bytes: number): boolean {
    return rows >= ROWS_IN_A_MERGE || bytes >= this.limits.memoryBytes * MEMORY_SHARE;
  }

  /** Where one merge of a commit writes a change feed, all must, since readers then take nothing from the data files. */
  private async merge(staged: StagedRows, out: DataFiles, isOneOfMany: boolean): Promise<void> {
    const hadFiles = this.before.size > 0;
    const { removed } = await mergeRows(staged, hadFiles ? this.files : [], out, hadFiles && isOneOfMany);
    for (const file of removed) this.files.delete(file);
    for (const file of out.adds) this.files.add(file);
    for (const earlier of this.outputs) await earlier.discard(removed);
  }

  private async land(draft: Draft, isUnchanged: () => boolean): Promise<boolean> {
    const { log } = this;
    do {
      await log.awaitTurn();
      this.write.precondition(log.snapshot ?? new Snapshot());
      if (!isUnchanged()) return false;
    } while (!(await log.tryCommit(draft)));
    return true;
  }

  private withFiles<T>(
    snapshot: Snapshot,
    shape: TableShape,
    work: (session: Session, out: DataFiles) => Promise<T>,
  ): Promise<T> {
    return this.table.engine.use(async (session) => {
      await keepChunksSmall(session);
      const out = new DataFiles(this.table, session, shape, indexedLeaves(shape, snapshot), this.limits);
      this.outputs.push(out);
      return work(session, out);
    }, this.table.signal);
  }

  private async discard(): Promise<void> {
    for (const out of this.outputs) await out.discard();
  }
}
