import { DeltaTable } from '#libs/connectors/delta/log';
import { readRows, snapshotIfAny, TableWriter, type TableDesign } from '#libs/connectors/delta/writer';
import type {
  Batch,
  CommitSink,
  CommitWriter,
  Offsets,
  SinkContext,
  TargetPlan,
  Writer,
} from '#libs/contracts/sink';
import type { PipelineSchema, Row } from '#libs/core/change';
import type { Finding } from '#libs/core/errors';
import { Engine } from '#libs/platform/duckdb';
import { openStore } from '#libs/platform/storage';
import { checkTable, planTable } from './checks.js';
import { DeltaCommitWriter } from './commit-writer.js';
import { editsOf } from './edits.js';
import { historySchema, liveRows, newestChanges } from './history.js';
import type { DeltaSinkOptions } from './options.js';
import { lastRestore } from './restores.js';
import { StoredOffsets } from './stored-offsets.js';

/** Writes each batch as one commit, with its offsets. A commit lands only on the offsets that its batch starts from. */
export class DeltaSink implements CommitSink {
  private readonly writer: TableWriter;
  private readonly offsets: StoredOffsets;

  private constructor(
    private readonly options: DeltaSinkOptions,
    context: SinkContext,
    private readonly table: DeltaTable,
  ) {
    const limits = { fileBytes: options.fileSize, memoryBytes: context.limits.memory };
    this.writer = new TableWriter(table, limits, context.log);
    this.offsets = new StoredOffsets(table.name, context);
  }

  static async open(options: DeltaSinkOptions, context: SinkContext): Promise<DeltaSink> {
    const { folder, signal, limits } = context;
    const store = await openStore(options.path, options.storage, { folder, signal });
    const engine = await Engine.open({
      memoryBytes: limits.memory,
      scratchBytes: limits.scratch,
      scratchFolder: limits.scratchFolder,
      log: context.log,
    });
    return new DeltaSink(options, context, new DeltaTable(store, engine, { signal }));
  }

  prepare(schema: PipelineSchema): Promise<void> {
    return this.writer.prepare(this.design(schema));
  }

  /** The claim rides on the first commit, so a worker with nothing to do writes nothing. */
  async claim(partitions: number[]): Promise<Offsets> {
    let held!: Offsets;
    let isContested = false;
    await this.writer.record('CLAIM PARTITIONS', (snapshot) => {
      held = this.offsets.read(snapshot, partitions);
      this.offsets.claim(snapshot, partitions);
      isContested = this.offsets.isParking(snapshot, partitions);
      return isContested ? this.offsets.unstoredClaims() : [];
    });
    if (isContested) this.offsets.claimsStored();
    return held;
  }

  apply(batch: Batch): Promise<void> {
    return this.writer.write({
      edits: () => editsOf(batch.changes, this.options.mode),
      transactions: this.offsets.advance(batch),
      riders: this.offsets.unstoredClaims(),
      committed: () => this.offsets.claimsStored(),
      precondition: (snapshot) => this.offsets.expect(snapshot, batch),
      refuse: async (refused) => {
        await this.writer.record('PARK ROWS', (snapshot) => this.offsets.announceParking(snapshot, batch));
        await batch.park(
          refused.map(({ index, code, reason }) => ({ change: batch.changes[index]!, code, reason })),
        );
      },
    });
  }

  commitWriter(): CommitWriter {
    return new DeltaCommitWriter(this.table, this.writer, this.offsets, this.options);
  }

  scan(schema: PipelineSchema): AsyncIterable<Row[]> {
    return this.rows(schema);
  }

  async lookup(schema: PipelineSchema, keys: Row[]): Promise<Row[]> {
    const found: Row[] = [];
    if (keys.length > 0) for await (const rows of this.rows(schema, keys)) found.push(...rows);
    return found;
  }

  async wasRestored(): Promise<boolean> {
    return (await lastRestore(this.table, (await this.table.head()).version)) !== undefined;
  }

  async otherWriters(): Promise<Writer[]> {
    const snapshot = await this.writer.current();
    return snapshot ? this.offsets.otherWriters(snapshot) : [];
  }

  plan(schema: PipelineSchema): Promise<TargetPlan> {
    return planTable(this.table, this.design(schema), this.offsets);
  }

  check(schema: PipelineSchema): Promise<Finding[]> {
    return checkTable(this.table, this.design(schema));
  }

  close(): Promise<void> {
    return this.table.engine.close();
  }

  private design(schema: PipelineSchema): TableDesign {
    return { ...this.options, schema: this.options.mode === 'append' ? historySchema(schema) : schema };
  }

  private async *rows(schema: PipelineSchema, keys?: Row[]): AsyncGenerator<Row[]> {
    const snapshot = await snapshotIfAny(this.table);
    if (!snapshot) return;
    const isHistory = this.options.mode === 'append';
    for await (const rows of readRows(this.table, snapshot, {
      ...(isHistory ? newestChanges(schema) : { schema }),
      keys,
    })) {
      yield isHistory ? liveRows(rows, schema) : rows;
    }
  }
}
