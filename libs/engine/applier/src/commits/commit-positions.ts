import type { CommitWriter, Offsets, VersionShare } from '#libs/contracts/sink';
import { requireFormat, TailraceError } from '#libs/core/errors';
import { heldVersionOf, type HeldVersion, type Mark } from '#libs/engine/pipeline';
import { groupOffsets, listOffsets, type GroupOffset } from '#libs/platform/kafka';
import type { AuditPositions } from '../audit/host.js';
import { Journal, type AuditNote } from '../audit/journal.js';
import type { SinkJob } from '../sink-worker.js';

const FORMAT = 1;
/** An idle sink still commits this often, so that the group keeps its offsets. */
const IDLE_COMMIT_MS = 3_600_000;
/** With more changes to read than this, and than so many for each row, a refill is less work. */
const FAR_BEHIND = { changes: 5_000_000, perRow: 4 };

/**
 * What the target stores, as the offsets of partitions that no topic has. The real partitions' numbers are those of the
 * default consistency, whose offsets are in the latest topic.
 */
const SLOT = {
  offsetOf: (partition: number): number => 1_000_000 + partition,
  format: 2_000_000,
  /** The id of the key's schema. */
  key: 2_000_001,
  /** 1 if the target is sure to have rows. */
  hasRows: 2_000_002,
  /** Rises with each write, so that a restore shows. */
  writes: 2_000_003,
};

/** The text beside each of the group's offsets in the changes topic. */
interface Note {
  format: 1;
  stream: string;
  held?: HeldVersion;
  /** The target's count at the time. */
  writes?: number;
  admitted?: number;
  hasRows?: boolean;
  generation?: number;
  audit?: AuditNote;
}

/** Where a sink with `consistency: commit` stands in the changes topic, and whether it can go on from there. */
export class CommitPositions implements AuditPositions {
  /** All before these offsets is applied. */
  readonly settled = new Map<number, number>();
  /** The offsets of the last mark that changed the target. */
  readonly stored = new Map<number, number>();
  readonly auditNotes = new Map<number, AuditNote>();
  origin: AuditPositions['origin'] = 'known';
  readonly hasNewTarget = false;
  readonly areInTarget = true;
  readonly targetId = undefined;
  /** How many of the staged changes the throttle has let through. A restart need not wait for those again. */
  admitted = 0;
  held: HeldVersion | undefined;
  /** The target said that the last write left it rows, which the slots cannot know in advance of one that deletes. */
  hasRows = false;
  /** The target's, when it was last seen to be as the sink left it. */
  generation: number | undefined;
  private canFollow = false;
  private committed = { text: '', at: 0 };

  private constructor(
    private readonly job: SinkJob,
    /** What the target holds. */
    public slots: Offsets,
  ) {}

  static async open(job: SinkJob, writer: CommitWriter): Promise<CommitPositions> {
    const { kafka, status, assignment } = job;
    const { partitions, definition, session, signal } = assignment;
    const { offsetOf, ...facts } = SLOT;
    const { schema } = kafka.checkpoints.mark(status.report().pipeline) ?? definition;
    await session.confirm();
    const wanted = [...partitions, ...partitions.map(offsetOf), ...Object.values(facts)];
    const positions = new CommitPositions(job, await writer.claim(schema, wanted));
    await Promise.all([session.confirm(), kafka.checkpoints.table.sync(signal)]);
    requireFormat(positions.slots.get(SLOT.format) ?? FORMAT, FORMAT, "The sink's state in its target");
    await positions.readGroup();
    positions.canFollow = await positions.leadsOn();
    await positions.withdrawUnheld(writer);
    if (!positions.canFollow) for (const partition of partitions) positions.settled.set(partition, 0);
    return positions;
  }

  /** Whether the target needs every row, since the changes alone would not make a version of it. */
  get needsRefill(): boolean {
    return !this.canFollow || new Journal(this.auditNotes).owed !== undefined;
  }

  get expectsRows(): boolean {
    return !this.needsRefill && (this.hasRows || this.slots.get(SLOT.hasRows) === 1);
  }

  /** Whether the sink has ever written with the default consistency. */
  get hadDefault(): boolean {
    return this.job.assignment.partitions.some((partition) => this.slots.has(partition));
  }

  /** What the target holds once it has reached a mark. The default consistency would then start over. */
  slotsAt({ offsets, schemaIds }: Mark, hasRows: boolean): Offsets {
    const slots = new Map(this.slotsAfterWrite());
    for (const [partition, offset] of offsets.entries()) {
      slots.set(SLOT.offsetOf(partition), offset);
      if (slots.has(partition)) slots.set(partition, 0);
    }
    return slots.set(SLOT.format, FORMAT).set(SLOT.key, schemaIds.key).set(SLOT.hasRows, Number(hasRows));
  }

  /** The time keeps a count that was restored from reaching one that it had before. */
  slotsAfterWrite(): Offsets {
    return new Map(this.slots).set(SLOT.writes, Math.max(Date.now(), (this.slots.get(SLOT.writes) ?? 0) + 1));
  }

  shareAt(held: HeldVersion | undefined): VersionShare {
    const { partitions } = this.job.assignment;
    return { held, partitions, partitionCount: partitions.length };
  }

  /** Keeps a target that holds no version from showing one to its readers. */
  async withdrawUnheld(writer: CommitWriter): Promise<void> {
    if (!this.held || new Journal(this.auditNotes).owed)
      await writer.recordVersion?.(this.shareAt(undefined), this.slots);
  }

  reach(mark: Mark, slots: Offsets): void {
    if (this.needsRefill) for (const note of this.auditNotes.values()) note.owed = note.progress = undefined;
    this.slots = slots;
    for (const [partition, offset] of mark.offsets.entries())
      this.settled.set(partition, Math.max(offset, this.settled.get(partition)!));
    this.held = heldVersionOf(mark);
    this.canFollow = true;
    this.admitted = 0;
  }

  /** Tells the group, for `status`, `wait` and lag tools. */
  async commit(): Promise<void> {
    const { status, assignment } = this.job;
    if (new Journal(this.auditNotes).owed) this.held = undefined;
    const { held, admitted, hasRows, generation } = this;
    const writes = this.slots.get(SLOT.writes);
    const { stream } = assignment.definition;
    const entries = [...this.settled].map(([partition, offset]): [number, GroupOffset] => {
      const audit = this.auditNotes.get(partition);
      const note: Note = { format: 1, stream, held, writes, admitted, hasRows, generation, audit };
      return [partition, { offset, note: JSON.stringify(note) }];
    });
    const text = JSON.stringify(entries);
    if (text === this.committed.text && Date.now() - this.committed.at < IDLE_COMMIT_MS) return;
    await assignment.session.commit(assignment.topic, new Map(entries));
    this.committed = { text, at: Date.now() };
    status.update({ version: held?.version, versionTime: held?.time, whole: held });
  }

  /** The group's offsets are past the target's by records that are no events, which retention may have removed since. */
  private async readGroup(): Promise<void> {
    const { kafka, status, assignment, config } = this.job;
    const { topic, partitions, definition } = assignment;
    const group = kafka.names.sinkGroup(status.report().pipeline, config.name);
    const committed = await groupOffsets(kafka.cluster, group, topic, partitions);
    const writes = this.slots.get(SLOT.writes);
    if (writes === undefined && !this.hadDefault) this.origin = 'unknown';
    for (const partition of partitions) {
      const { offset = 0, note: text = '' } = committed.get(partition) ?? {};
      const parsed = text.startsWith('{"format":1,') ? (JSON.parse(text) as Note) : undefined;
      const note = parsed?.stream === definition.stream ? parsed : undefined;
      const isCurrent = note !== undefined && note.writes === writes;
      const stored = this.slots.get(SLOT.offsetOf(partition));
      if (stored !== undefined) this.stored.set(partition, stored);
      this.settled.set(partition, Math.max(stored ?? 0, isCurrent ? offset : 0));
      this.auditNotes.set(partition, note?.audit ?? {});
      if (writes !== undefined && writes < (note?.writes ?? 0)) this.origin = 'restored';
      this.admitted = isCurrent ? (note.admitted ?? 0) : 0;
      this.hasRows = isCurrent && note.hasRows === true;
      this.generation = note?.generation;
      this.held = writes !== undefined && this.origin === 'known' ? note?.held : undefined;
    }
  }

  private async leadsOn(): Promise<boolean> {
    const { kafka, status, assignment } = this.job;
    const { topic, partitions, definition } = assignment;
    const { pipeline } = status.report();
    const wasWrittenByDefault = partitions.some((partition) => this.slots.get(partition));
    if (wasWrittenByDefault) this.held = undefined;
    if (wasWrittenByDefault || this.slots.get(SLOT.key) !== definition.schemaIds.key) return false;

    const [starts, ends] = await Promise.all([
      listOffsets(kafka.cluster, topic, partitions, 'start'),
      listOffsets(kafka.cluster, topic, partitions, 'end'),
    ]);
    const isPartial = kafka.checkpoints.audit(pipeline)?.partial;
    const lost = [...this.settled].filter(
      ([at, offset]) => offset < starts.get(at)! || offset > ends.get(at)!,
    );
    if (lost.length > 0) {
      if (isPartial) for (const [partition] of lost) this.requireAccepted(partition, starts.get(partition)!);
      const reason = `${topic} no longer holds the changes that the sink needs next. The target will be compared with the pipeline.`;
      status.log.warn({ code: 'CHANGES_MISSED' }, reason);
      return false;
    }
    const behind = [...this.settled].reduce((sum, [at, offset]) => sum + ends.get(at)! - offset, 0);
    const rows = kafka.checkpoints.checkpoint(pipeline)?.rows ?? 0;
    return isPartial === true || behind < Math.max(FAR_BEHIND.changes, rows * FAR_BEHIND.perRow);
  }

  /** A pipeline that began without the table's rows cannot tell a row whose delete was missed from one that it never had. */
  private requireAccepted(partition: number, start: number): void {
    const { kafka, status, assignment, config } = this.job;
    const { pipeline } = status.report();
    const accepted = kafka.control.acceptedGap(
      pipeline,
      config.name,
      assignment.definition.stream,
      partition,
    );
    if (accepted !== undefined && accepted >= start) return;
    const scope = `--pipeline ${pipeline} --sink ${config.name}`;
    throw new TailraceError(
      'SINK_MISSED_CHANGES',
      `Sink ${config.name} may have missed deletes: ${assignment.topic} no longer holds the changes that it needs next. Run "tailrace resume --accept-gap ${scope}" to continue, and then "tailrace verify --repair --prune ${scope}".`,
    );
  }
}
