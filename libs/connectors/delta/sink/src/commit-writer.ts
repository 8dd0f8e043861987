import type { DeltaTable } from '#libs/connectors/delta/log';
import type { EditBatch, TableWriter } from '#libs/connectors/delta/writer';
import {
  targetEmptied,
  type Change,
  type CommitWriter,
  type Offsets,
  type Refusal,
  type WholeCommit,
} from '#libs/contracts/sink';
import type { PipelineSchema } from '#libs/core/change';
import { editsOf } from './edits.js';
import type { DeltaSinkOptions } from './options.js';
import { lastRestore } from './restores.js';
import type { StoredOffsets } from './stored-offsets.js';

/**
 * Writes a source's commit as one of the table's. It needs no owner: a commit lands only on the offsets that it starts from,
 * and is then right whichever worker made it.
 */
export class DeltaCommitWriter implements CommitWriter {
  private slots: number[] = [];
  /** How far the log has been searched for a restore, and the last that was found. */
  private searched = { version: -1, restore: -1 };

  constructor(
    private readonly table: DeltaTable,
    private readonly writer: TableWriter,
    private readonly offsets: StoredOffsets,
    private readonly options: DeltaSinkOptions,
  ) {}

  async claim(_schema: PipelineSchema, slots: number[]): Promise<Offsets> {
    this.slots = slots;
    const snapshot = await this.writer.current();
    return snapshot ? this.offsets.read(snapshot, slots) : new Map();
  }

  async apply(commit: WholeCommit): Promise<Refusal | undefined> {
    let lastBatch: Change[] = [];
    async function* batches(): AsyncGenerator<EditBatch> {
      for await (const changes of commit.batches()) {
        lastBatch = changes;
        yield { edits: editsOf(changes, 'merge'), bytes: changes.reduce((sum, it) => sum + sizeOf(it), 0) };
      }
    }
    const refused = await this.writer.writeWhole(
      { ...this.options, schema: commit.schema },
      {
        batches,
        transactions: this.offsets.advance(commit),
        precondition: (snapshot) => {
          this.offsets.expect(snapshot, commit, this.slots);
          if (commit.expectsRows && snapshot.files.size === 0) throw targetEmptied(this.table.name);
        },
      },
    );
    if (refused) return { change: lastBatch[refused.index]!, code: refused.code, reason: refused.reason };
    commit.reportRows?.(Boolean((await this.writer.current())?.files.size));
    return undefined;
  }

  async generation(): Promise<number | undefined> {
    const version = (await this.writer.current())?.version;
    if (version === undefined) return undefined;
    const restore = (await lastRestore(this.table, version, this.searched.version)) ?? this.searched.restore;
    this.searched = { version, restore };
    return restore;
  }
}

function sizeOf({ deleted, keyStart, keyEnd, rowStart, rowEnd }: Change): number {
  return deleted ? keyEnd - keyStart : rowEnd - rowStart;
}
