import {
  TARGET_CHANGED,
  type Change,
  type CommitWriter,
  type Offsets,
  type Refusal,
  type Sink,
} from '#libs/contracts/sink';
import { asTailraceError, hasCode, TailraceError } from '#libs/core/errors';
import type { Mark } from '#libs/engine/pipeline';
import { Auditor } from '../audit/auditor.js';
import type { AuditHost } from '../audit/host.js';
import { Journal } from '../audit/journal.js';
import { ChangeDecoder } from '../change-decoder.js';
import type { SinkJob } from '../sink-worker.js';
import type { RowThrottle } from '../throttle.js';
import type { CommitPositions } from './commit-positions.js';
import { stageExtraRows } from './extra-rows.js';
import { describeRefusal } from './held-commit.js';
import type { RecordStager } from './record-stager.js';
import { requireWholeLatest } from './refill.js';

const NONE: ReadonlySet<Change> = new Set();

export interface VersionParts {
  sink: Sink;
  writer: CommitWriter;
  positions: CommitPositions;
  stager: RecordStager;
  throttle: RowThrottle | undefined;
}

/** The one way by which changes reach a target with `consistency: commit`: whole versions, and the audit's repairs of one. */
export class VersionWriter {
  readonly auditor: Auditor;
  /** Whether the target is known to be at a version, in the decoder's schema. */
  isAtVersion = false;
  private readonly host: AuditHost;
  private decoder: ChangeDecoder;
  private hasSoughtExtras = false;
  /** The audit's samples are then of rows that the target lacks. */
  private wasRefused = false;

  constructor(
    private readonly job: SinkJob,
    private readonly parts: VersionParts,
  ) {
    const { kafka, status, assignment, config, plugin } = job;
    const { sink, positions, throttle } = parts;
    this.decoder = new ChangeDecoder(assignment.definition, kafka.schemas, 'changes');
    this.host = {
      ...{ kafka, status, assignment, plugin, sink, positions },
      feed: 'changes',
      pipeline: kafka.config.pipelines.find(({ name }) => name === status.report().pipeline)!,
      sinkName: config.name,
      options: config.options(),
      definition: () => this.decoder.definition,
      parkedKeys: () => new Map(),
      batchRows: () => throttle?.batchRows ?? Infinity,
      admit: async (rows) => throttle?.admit(rows, assignment.signal),
      countRewrite: () => positions.commit(),
      wasRewritten: () => this.noteGeneration(),
      write: (changes) => this.repair(changes),
    };
    this.auditor = new Auditor(this.host);
  }

  /** Takes the target to a mark, up to which the changes are staged. If it refuses a row, they stay staged. */
  async write(
    mark: Mark,
    rows: number | undefined,
  ): Promise<{ refusal: Refusal; tookMs: number } | undefined> {
    const { positions, stager } = this.parts;
    const isRefill = positions.needsRefill;
    const decoder = this.decoderOf(mark);
    const isReshaped = decoder !== this.decoder;
    if (isRefill || isReshaped) await this.auditor.close();
    if (isRefill) await this.seekExtras(mark, rows, decoder);
    await this.awaitThrottle(decoder);
    if (!isRefill && !this.wasRefused) await this.checkIfRewritten();

    const hasRows = stager.leavesRows || (positions.expectsRows && !stager.staged.hasDeletes);
    const to = isRefill || stager.staged.count > 0 ? positions.slotsAt(mark, hasRows) : positions.slots;
    const begun = Date.now();
    const refusal = await this.applyStaged(mark, decoder, to, hasRows);
    this.isAtVersion = !refusal;
    this.wasRefused = !this.isAtVersion;
    if (refusal) return { refusal, tookMs: Date.now() - begun };
    positions.reach(mark, to);
    stager.clear();
    this.decoder = decoder;
    if (isRefill || isReshaped) await this.noteGeneration();
    if (isReshaped) await this.auditor.redefined();
    return undefined;
  }

  /** Changes on top of rows that were replaced would make no version, so this cannot wait for the audit's next look. */
  private async checkIfRewritten(): Promise<void> {
    const { writer, positions } = this.parts;
    const generation = await writer.generation();
    if (generation !== undefined && generation !== positions.generation) await this.auditor.spotCheck();
  }

  /** Returns whether it is another than the one that was noted before. */
  private async noteGeneration(): Promise<boolean> {
    const { writer, positions } = this.parts;
    const before = positions.generation;
    positions.generation = (await writer.generation()) ?? before;
    return before !== undefined && before !== positions.generation;
  }

  private decoderOf({ schema, schemaIds }: Mark): ChangeDecoder {
    const { kafka, status } = this.job;
    if (JSON.stringify(schema) === JSON.stringify(this.decoder.definition.schema)) return this.decoder;
    const definition = { ...kafka.checkpoints.definition(status.report().pipeline)!, schema, schemaIds };
    return new ChangeDecoder(definition, kafka.schemas, 'changes');
  }

  /** A pipeline that began without the table's rows knows of none that is extra. */
  private async seekExtras(
    { epoch, version, time }: Mark,
    rows: number | undefined,
    decoder: ChangeDecoder,
  ): Promise<void> {
    const { host } = this;
    if (this.hasSoughtExtras || host.kafka.checkpoints.audit(host.pipeline.name)?.partial) return;
    const stamp = { order: { epoch, version }, time: time ?? Date.now() };
    await stageExtraRows(host, this.parts.stager.staged, decoder, { stamp, rows });
    this.hasSoughtExtras = true;
  }

  /** The wait comes before the transaction, which so holds its locks and its connection for no longer than it must. */
  private async awaitThrottle(decoder: ChangeDecoder): Promise<void> {
    const { throttle, positions, stager } = this.parts;
    const { status, assignment } = this.job;
    if (!throttle) return;
    let rows = 0;
    for await (const changes of stager.staged.batches(decoder)) rows += changes.length;
    while (positions.admitted < rows) {
      const some = Math.min(throttle.batchRows, rows - positions.admitted);
      await throttle.admit(some, assignment.signal);
      positions.admitted += some;
      status.update({
        backlog: rows - positions.admitted,
        throttleUse: Math.round(throttle.use() * 100) / 100,
      });
      if (positions.admitted < rows) await positions.commit();
    }
  }

  private async applyStaged(
    mark: Mark,
    decoder: ChangeDecoder,
    to: Offsets,
    isSureOfRows: boolean,
  ): Promise<Refusal | undefined> {
    const { positions, stager } = this.parts;
    const { status, assignment } = this.job;
    const { auditor } = this;
    const counts = { written: 0, deleted: 0, equal: 0 };
    let hasRows = isSureOfRows;
    async function* batches(only?: (place: number) => boolean): AsyncGenerator<Change[]> {
      if (!only) counts.written = counts.deleted = 0;
      for await (const changes of stager.staged.batches(decoder, only)) {
        assignment.signal.throwIfAborted();
        status.update();
        yield changes;
        if (only) continue;
        for (const { deleted } of changes) counts[deleted ? 'deleted' : 'written']++;
        // The audit has no turn until these, or newer changes of the same keys, are in the target.
        auditor.applied(changes, NONE);
      }
    }
    const refusal = await this.apply({
      ...{ schema: decoder.definition.schema, batches, mostChanges: stager.staged.count, to },
      version: positions.shareAt(mark),
      reportRows: isSureOfRows ? undefined : (has) => void (hasRows = has),
      skipEqual: positions.needsRefill ? (rows) => void (counts.equal = rows) : undefined,
    });
    if (refusal) return refusal;
    positions.hasRows = hasRows;
    status.progress({ written: counts.written - counts.equal, deleted: counts.deleted });
    return undefined;
  }

  /**
   * The audit repairs only keys that have not changed since the target's version, and for those the latest topic holds that
   * version's rows. Its failure is the audit's own, and holds no commit up.
   */
  private async repair(changes: Change[]): Promise<Set<Change>> {
    const { positions } = this.parts;
    if (changes.length > 0) {
      await requireWholeLatest(this.job).catch((thrown: unknown) => {
        const { code, reason } = asTailraceError(thrown);
        throw hasCode(thrown, 'COMPACTOR_NEEDED', 'PIPELINE_UNSETTLED')
          ? new TailraceError(code, reason)
          : thrown;
      });
    }
    const numbered = changes.map((change, offset) => Object.assign(change, { offset }));
    const to = changes.length > 0 ? positions.slotsAfterWrite() : positions.slots;
    const refusal = await this.apply({
      ...{ schema: this.decoder.definition.schema, mostChanges: changes.length, to },
      async *batches(only) {
        if (numbered.length > 0) yield numbered.filter(({ offset }) => only?.(offset) ?? true);
      },
    });
    if (refusal) throw new TailraceError(refusal.code, `The target refuses ${describeRefusal(refusal)}`);
    positions.slots = to;
    this.auditor.applied(changes, NONE);
    return new Set();
  }

  private async apply(
    commit: Omit<Parameters<CommitWriter['apply']>[0], 'from' | 'expectsRows'>,
  ): Promise<Refusal | undefined> {
    const { writer, positions } = this.parts;
    try {
      return await writer.apply({ ...commit, from: positions.slots, expectsRows: positions.expectsRows });
    } catch (error) {
      if (!hasCode(error, TARGET_CHANGED)) throw error;
      new Journal(positions.auditNotes).owe('emptied');
      await positions.commit();
      throw error;
    }
  }
}
