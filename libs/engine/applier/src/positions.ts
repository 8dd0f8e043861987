import { SINK_FENCED, type Offsets, type Sink } from '#libs/contracts/sink';
import { TailraceError } from '#libs/core/errors';
import {
  oldestOf,
  type Feed,
  type HeldVersion,
  type KafkaContext,
  type PartitionAssignment,
  type TopicLimits,
} from '#libs/engine/pipeline';
import {
  groupOffsets,
  isSameTopic,
  listOffsets,
  type GroupOffset,
  type Landmark,
  type Slice,
  type TopicIdentity,
} from '#libs/platform/kafka';
import type { AuditNote } from './audit/journal.js';

/** An idle sink still commits this often, to record that it was there. */
const IDLE_COMMIT_MS = 3_600_000;

/** The text beside each committed group offset. */
export interface Note {
  format: 1;
  stream: string;
  /** The identity of a target that stores no offsets. The group's offset means nothing for another. */
  target?: string;
  /** The offset in the target at the time. If the target's is lower now, it was restored from a backup. */
  stored: number;
  /** Every record written before this time had been applied. */
  since: number;
  /** While rows are parked: the identity of the topic that holds them, and the mark of the last gap that was accepted. */
  parked?: { topicId: string; landmark?: Landmark; gapMark?: string };
  /** The partition's rewrite count in the target at the time. */
  rewrites?: number;
  audit?: AuditNote;
  /** The newest version of which the partition is whole in the target. Null for none; absent if the worker cannot tell. */
  held?: HeldVersion | null;
  /** A newer one, if only parked rows keep it from that. */
  reached?: HeldVersion;
}

/**
 * A retry of a parked row, or a repair, moves no offset, so a restore that undoes it would not show. Each raises a count
 * instead, which the target stores as the offset of this partition that no topic has.
 */
const counterOf = (partition: number): number => -1 - partition;

/** A sink's position in each of its partitions, and whether the topic has dropped anything that it needed. */
export class Positions {
  /** All before these offsets is applied or parked. */
  readonly settled = new Map<number, number>();
  /** What the target holds. It lags `settled` by transaction markers. */
  readonly stored = new Map<number, number>();
  readonly auditNotes = new Map<number, AuditNote>();
  /** What the target turned out to be. `unknown`: it has nothing of this sink's, as a new or a replaced one. */
  origin: 'known' | 'unknown' | 'restored' = 'known';
  /** Whether the group's offsets were those of another target, so that the sink starts over. */
  hasNewTarget = false;
  /** See {@link Note}. */
  held: HeldVersion | undefined;
  reached: HeldVersion | undefined;
  canTellVersion = true;
  /** The rewrite counts that the target holds, by their own partitions. Undefined until those are claimed. */
  private counters: Map<number, number> | undefined;
  private readonly since = new Map<number, number>();
  private hasParked = false;
  /** Whether the target may lack changes: compaction overtook the sink where retention is only assumed, or its group is gone. */
  private doubt: 'none' | 'raised' | 'reported' = 'none';
  private committed = { offsets: '', at: 0 };

  private constructor(
    private readonly kafka: KafkaContext,
    private readonly assignment: PartitionAssignment,
    private readonly sink: { pipeline: string; name: string; parkedTopic: TopicIdentity },
    /** Undefined for a topic that is not compacted. */
    private readonly limits: TopicLimits | undefined,
    private readonly target: Sink,
    /** Whether the target stores offsets. */
    readonly areInTarget: boolean,
    /** What the target gave as its identity when the offsets were read. */
    readonly targetId: string | undefined,
  ) {}

  /** The target's own offsets count if it stores any, and otherwise the group's. Commit before the first write. */
  static async open(
    kafka: KafkaContext,
    assignment: PartitionAssignment,
    sink: { pipeline: string; name: string; feed: Feed; parkedTopic: TopicIdentity },
    target: Sink,
  ): Promise<Positions> {
    const { cluster, names } = kafka;
    const { topic, partitions, definition } = assignment;
    const claimed = await target.claim(partitions);
    const targetId = await target.identity?.();
    await assignment.session.confirm();
    const [limits, group, starts, ends] = await Promise.all([
      kafka.topics.limits(topic),
      groupOffsets(cluster, names.sinkGroup(sink.pipeline, sink.name), topic, partitions),
      listOffsets(cluster, topic, partitions, 'start'),
      listOffsets(cluster, topic, partitions, 'end'),
    ]);
    const positions = new Positions(
      kafka,
      assignment,
      sink,
      sink.feed === 'latest' ? limits : undefined,
      target,
      claimed !== undefined,
      targetId,
    );
    const notes = new Map<number, Note>();
    for (const partition of partitions) {
      const note = readNote(group.get(partition));
      const isOtherTarget = note?.target !== undefined && note.target !== targetId;
      const ours = note === undefined || (note.stream === definition.stream && !isOtherTarget);
      positions.hasNewTarget ||= isOtherTarget;
      const stored = claimed ? claimed.get(partition) : ours ? group.get(partition)?.offset : undefined;
      const [start, end] = [starts.get(partition)!, ends.get(partition)!];
      // Only a sink that is new to the changes topic may begin wherever that now begins. The latest topic is needed whole.
      const needed = sink.feed === 'latest' ? 0 : note && ours ? group.get(partition)!.offset : start;
      let offset = stored ?? Math.min(needed, start);
      if (offset < start || offset > end) {
        const what =
          offset < start
            ? `${topic} no longer holds offsets ${offset} to ${start - 1} of partition ${partition}`
            : `partition ${partition} of ${topic} has lost records that the sink had read`;
        positions.requireAccepted(partition, Math.min(end, start) - 1, what);
        offset = start;
      }
      if (sink.feed === 'changes' && definition.isCopy && stored === undefined && start < end)
        positions.requireAccepted(
          partition,
          start - 1,
          `${topic} is a copy, so the sink would append its changes again`,
        );
      if (ours && note) notes.set(partition, note);
      positions.auditNotes.set(partition, notes.get(partition)?.audit ?? {});
      if (stored !== undefined) positions.stored.set(partition, stored);
      positions.settled.set(partition, offset);
      const known = note && ours && note.stored <= offset ? note.since : 0;
      positions.since.set(partition, stored ? Math.max(known, definition.streamSince) : Date.now());
    }
    if (positions.limits?.isRetentionAssumed) cluster.warnOnce(assumedRetention(topic, limits));
    await positions.inspectParked(notes);
    await positions.findOrigin(notes);
    if (positions.origin === 'known') positions.held = oldestOf(partitions.map((at) => notes.get(at)?.held));
    return positions;
  }

  /** It has asked for a comparison, or is about to, because the target may lack changes. */
  get mayLackChanges(): boolean {
    return this.doubt !== 'none';
  }

  /** All that the target must hold for a batch to be applied. */
  get expected(): Map<number, number> {
    return new Map([...this.stored, ...(this.counters ?? [])]);
  }

  /** Raises the rewrite counts through `write`, which stores offsets in the target, and tells the group. */
  async countRewrite(write: (moved: Offsets) => Promise<unknown>): Promise<void> {
    if (!this.areInTarget) return;
    const counters = this.counters ?? (await this.claimCounters());
    // The time keeps a count that was restored from reaching one that it had before.
    const next = Math.max(Date.now(), ...[...counters.values()].map((count) => count + 1));
    const moved = new Map(this.assignment.partitions.map((partition) => [counterOf(partition), next]));
    await write(moved);
    this.counters = moved;
    await this.commit();
  }

  /** Compaction drops a delete once it is older than the topic's retention for them. Throws if that may have happened here. */
  inspect({ partition, compacted }: Slice): void {
    if (!compacted || !this.limits) return;
    const { deleteRetentionMs, isRetentionAssumed } = this.limits;
    if (isRetentionAssumed && this.origin !== 'unknown' && this.doubt === 'none') this.doubt = 'raised';
    if (Date.now() - this.since.get(partition)! <= deleteRetentionMs) return;
    const assumed = isRetentionAssumed
      ? ", which the broker hides and is taken to be Kafka's one day at most"
      : '';
    const what = `${this.assignment.topic} was compacted while the sink was further behind than its delete.retention.ms${assumed}`;
    this.requireAccepted(partition, this.settled.get(partition)!, what);
  }

  advance(offsets: Offsets): void {
    for (const [partition, offset] of offsets) {
      this.stored.set(partition, offset);
      this.settled.set(partition, offset);
    }
  }

  /** A window is done. `idleAt` is when it was read, if nothing was waiting behind it. */
  finish(window: readonly Slice[], idleAt: number | undefined): void {
    for (const { partition, next, writtenAt } of window) {
      this.settled.set(partition, next);
      this.since.set(partition, Math.max(this.since.get(partition)!, writtenAt));
    }
    if (idleAt !== undefined) for (const partition of this.since.keys()) this.since.set(partition, idleAt);
  }

  /** Tells the group, for lag tools, and for sinks that store no offsets. */
  async commit(hasParked: boolean = this.hasParked): Promise<void> {
    this.hasParked = hasParked;
    if (this.doubt === 'raised') await this.askForComparison();
    const { id: topicId, landmark } = this.sink.parkedTopic;
    const parked = hasParked ? { topicId, landmark, gapMark: this.gapMark() } : undefined;
    const offsets = JSON.stringify([
      [...this.settled],
      parked,
      [...(this.counters ?? [])],
      [...this.auditNotes],
      [this.held, this.reached, this.canTellVersion],
    ]);
    if (offsets === this.committed.offsets && Date.now() - this.committed.at < IDLE_COMMIT_MS) return;
    const { stream } = this.assignment.definition;
    const entries = [...this.settled].map(([partition, offset]): [number, GroupOffset] => {
      const note: Note = {
        format: 1,
        stream,
        target: this.targetId,
        stored: this.stored.get(partition) ?? 0,
        since: this.since.get(partition)!,
        parked,
        rewrites: this.counters?.get(counterOf(partition)),
        audit: this.auditNotes.get(partition),
        held: this.canTellVersion ? (this.held ?? null) : undefined,
        reached: this.reached,
      };
      return [partition, { offset, note: JSON.stringify(note) }];
    });
    await this.assignment.session.commit(this.assignment.topic, new Map(entries));
    this.committed = { offsets, at: Date.now() };
  }

  private async findOrigin(notes: ReadonlyMap<number, Note>): Promise<void> {
    const noted = [...notes];
    if (noted.some(([, { rewrites }]) => rewrites)) await this.claimCounters();
    const wentBack = noted.some(
      ([partition, { stored, rewrites = 0 }]) =>
        (this.stored.get(partition) ?? 0) < stored ||
        (this.counters?.get(counterOf(partition)) ?? 0) < rewrites,
    );
    if (this.stored.size === 0 && (wentBack || notes.size === 0)) this.origin = 'unknown';
    else if (wentBack && this.areInTarget) this.origin = 'restored';
    // The target's offsets have outlived the group, as after a drop, and may have moved past parked rows that are gone.
    else if (notes.size === 0 && this.areInTarget) this.doubt = 'raised';
  }

  private async claimCounters(): Promise<Map<number, number>> {
    const { partitions, session } = this.assignment;
    const held =
      (await this.target.claim([...partitions, ...partitions.map(counterOf)])) ?? new Map<number, number>();
    await session.confirm();
    if (partitions.some((partition) => held.get(partition) !== this.stored.get(partition))) {
      const reason = `The offsets of sink ${this.sink.name} have changed in its target. It starts again from those.`;
      throw new TailraceError(SINK_FENCED, reason, { action: 'retry' });
    }
    return (this.counters = new Map([...held].filter(([partition]) => partition < 0)));
  }

  /** The offsets have moved past the parked rows, so a parked topic that was deleted took their only copy with it. */
  private async inspectParked(notes: ReadonlyMap<number, Note>): Promise<void> {
    const { cluster, names } = this.kafka;
    const topic = names.parked(this.sink.pipeline, this.sink.name);
    const noted = [...notes.values()].flatMap(({ parked }) => parked ?? []);
    for (const { topicId, landmark, gapMark } of new Map(
      noted.map((each) => [JSON.stringify(each), each]),
    ).values()) {
      const now = (await cluster.metadata([topic])).topics.get(topic);
      if (now && (await isSameTopic(cluster, topic, now, { id: topicId, landmark }))) this.hasParked = true;
      else if (gapMark === this.gapMark())
        throw this.missed(`${topic} was deleted while it held parked rows`);
    }
  }

  /** A delete that was compacted away shows as an extra row. */
  private async askForComparison(): Promise<void> {
    await this.kafka.control.askAudit(this.sink.pipeline, this.sink.name);
    this.doubt = 'reported';
  }

  private gapMark(): string | undefined {
    return this.kafka.control.gapMark(this.sink.pipeline, this.sink.name);
  }

  private requireAccepted(partition: number, offset: number, what: string): void {
    const { pipeline, name } = this.sink;
    const accepted = this.kafka.control.acceptedGap(
      pipeline,
      name,
      this.assignment.definition.stream,
      partition,
    );
    if (accepted === undefined || offset >= accepted) throw this.missed(what);
  }

  private missed(what: string): TailraceError {
    const { pipeline, name } = this.sink;
    const scope = `--pipeline ${pipeline} --sink ${name}`;
    return new TailraceError(
      'SINK_MISSED_CHANGES',
      `Sink ${name} may have missed changes: ${what}. Run "tailrace resume --accept-gap ${scope}" to continue, and then "tailrace verify --repair --prune ${scope}".`,
    );
  }
}

function assumedRetention(topic: string, { deleteRetentionMs }: TopicLimits): string {
  return `The broker hides delete.retention.ms of ${topic}, so it is taken to be ${deleteRetentionMs}, which is at most Kafka's default of one day. Grant DescribeConfigs on the topic.`;
}

export function readNote(offset: GroupOffset | undefined): Note | undefined {
  return offset?.note.startsWith('{"format":1,') ? (JSON.parse(offset.note) as Note) : undefined;
}
