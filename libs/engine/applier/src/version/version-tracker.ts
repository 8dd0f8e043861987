import type { Sink } from '#libs/contracts/sink';
import { heldVersionOf, type Feed, type HeldVersion, type Mark } from '#libs/engine/pipeline';
import type { Auditor } from '../audit/auditor.js';
import { isInDoubt } from '../audit/journal.js';
import type { Parking } from '../parking/parking.js';
import type { Positions } from '../positions.js';
import type { SinkJob } from '../sink-worker.js';
import type { TargetWriter } from '../target-writer.js';
import type { Window } from '../window-reader.js';
import { hasReached, Milestones } from './milestones.js';

/** Recording versions takes at most this share of the time, so that rows seldom wait behind it. */
const RECORDING_SHARE = 1 / 20;
const LONGEST_REST_MS = 1000;

export interface TrackerParts {
  feed: Feed;
  sink: Sink;
  parking: Parking;
  positions: Positions;
  target: TargetWriter;
  auditor: Auditor;
}

/**
 * Keeps the newest version of which a worker's partitions are whole in the target: each key has its row of that version, or
 * a later one. It moves only between windows, since within one a record may have been passed over for a newer one.
 */
export class VersionTracker {
  private readonly milestones: Milestones;
  private readonly pipeline: string;
  /** Where compaction has dropped records, the ones that replaced them lie before these offsets. */
  private readonly floor = new Map<number, number>();
  private restUntil = 0;
  private isResting = false;
  /** The comparison that the positions asked for is done. */
  private isCompared = false;

  constructor(
    private readonly job: SinkJob,
    private readonly parts: TrackerParts,
  ) {
    this.pipeline = job.status.report().pipeline;
    this.milestones = new Milestones(job.kafka, this.pipeline, job.assignment, parts.feed);
  }

  /** How long the worker may wait for records before the next turn. */
  get waitMs(): number {
    return this.isResting ? this.restUntil - Date.now() : Infinity;
  }

  /** Call it before the first write, once the audit has looked at the target. `wake` asks for a turn. */
  async start(wake: () => void, signal: AbortSignal): Promise<void> {
    await this.record(this.isRefuted ? undefined : this.parts.positions.held);
    this.milestones.added.listen(wake, signal);
    void this.milestones.follow(signal);
  }

  /** A window has been applied. */
  saw({ slices, unreadable }: Window): void {
    for (const { partition, compacted, stableOffset } of slices)
      if (compacted) this.floor.set(partition, stableOffset);
    if (unreadable.some(([, records]) => records.length > 0)) this.milestones.forget();
    if (slices.length > 0) this.milestones.sawRows();
  }

  /** Commit the positions after it. */
  async turn({ draining }: { draining: boolean }): Promise<void> {
    const { positions, parking } = this.parts;
    if (draining) await this.milestones.sampleNow(this.job.assignment.signal);
    positions.canTellVersion = !this.milestones.isBlind;
    if (positions.held && this.isRefuted) await this.record(undefined);
    const reached = this.reached();
    const isNews = reached !== undefined && reached.sequence > (positions.held?.sequence ?? 0);
    const isDue = isNews && parking.size === 0;
    this.isResting = isDue && !draining && Date.now() < this.restUntil;
    if (isDue && !this.isResting) await this.record(reached);
    positions.reached = isNews && !isDue ? reached : undefined;
  }

  /** The target is not as the sink left it, or the source's versions have started again. */
  private get isRefuted(): boolean {
    const { held } = this.parts.positions;
    return this.isTargetInDoubt || (held !== undefined && held.epoch < this.firstEpoch);
  }

  private get firstEpoch(): number {
    return this.job.kafka.checkpoints.mark(this.pipeline)?.firstEpoch ?? 0;
  }

  private get isTargetInDoubt(): boolean {
    return [...this.parts.positions.auditNotes.values()].some(isInDoubt);
  }

  private reached(): HeldVersion | undefined {
    const { settled, mayLackChanges } = this.parts.positions;
    this.isCompared ||= mayLackChanges && !this.parts.auditor.hasWork;
    if (mayLackChanges && !this.isCompared) return undefined;
    const mark = this.milestones.reachedBy(settled)?.mark;
    if (!mark || this.isTargetInDoubt || !hasReached(settled, this.floor) || !this.isPreparedFor(mark))
      return undefined;
    return mark.epoch >= this.firstEpoch ? heldVersionOf(mark) : undefined;
  }

  /** A commit may add a column and change no row. */
  private isPreparedFor(mark: Mark): boolean {
    const { row } = this.parts.target.prepared.definition.schemaIds;
    return (
      row === mark.schemaIds.row ||
      row === this.job.kafka.checkpoints.definition(this.pipeline)?.schemaIds.row
    );
  }

  /** The target hears first, so that it is never behind what `status` and `wait` say. */
  private async record(held: HeldVersion | undefined): Promise<void> {
    const { sink, positions } = this.parts;
    const { partitions, definition } = this.job.assignment;
    const begun = Date.now();
    await sink.recordVersion?.(
      { held, partitions, partitionCount: definition.partitions },
      positions.expected,
    );
    if (held && held !== positions.held)
      this.restUntil = Date.now() + Math.min(LONGEST_REST_MS, (Date.now() - begun) / RECORDING_SHARE);
    positions.held = held;
    this.job.status.update({ whole: held });
  }
}
