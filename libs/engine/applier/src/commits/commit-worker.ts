import type { CommitSink } from '#libs/contracts/sink';
import { sleep } from '#libs/core/async';
import { TailraceError } from '#libs/core/errors';
import { heldVersionOf, VERIFY_EVERY_MS, type Mark } from '#libs/engine/pipeline';
import { ChangeDecoder } from '../change-decoder.js';
import { Parking } from '../parking/parking.js';
import { contextOf, throttleOf, type SinkJob } from '../sink-worker.js';
import { ChangesReader } from './changes-reader.js';
import { CommitPositions } from './commit-positions.js';
import { commitHeld, RetrySchedule } from './held-commit.js';
import { RecordStager } from './record-stager.js';
import { stageEveryRow } from './refill.js';
import { StagedChanges } from './staged-changes.js';
import { VersionWriter, type VersionParts } from './version-writer.js';

/** While a version waits for its turn, the worker looks this often for a newer one or a command. */
const LOOK_EVERY_MS = 100;
const THROTTLE_REPORT_MS = 1000;

/** A version whose changes are staged, and which the target does not have yet. */
interface Pending {
  mark: Mark;
  /** How many rows the version has, where that is known. */
  rows: number | undefined;
  /** When its wait for further commits ends. */
  lingersUntil: number;
  /** Set once the target has refused it, with the revision of the pipeline's commands at that time. */
  held?: { retries: RetrySchedule; commands: number };
}

/**
 * Feeds a sink with `consistency: commit` from all partitions of the changes topic, for one attempt. It stages the changes up
 * to the source's newest mark, and has the sink apply them at once.
 */
export async function runCommitWorker(job: SinkJob): Promise<void> {
  const { kafka, assignment, config, plugin } = job;
  const context = contextOf(job);
  const staged = new StagedChanges(kafka, assignment.signal);
  const sink = (await plugin.open(config.options(), context)) as CommitSink;
  try {
    const writer = sink.commitWriter();
    const positions = await CommitPositions.open(job, writer);
    const stager = new RecordStager(kafka, context.pipeline, assignment, staged);
    const parts = { sink, writer, positions, stager, throttle: throttleOf(job, context.share) };
    await new CommitWorker(job, context.pipeline, parts).run();
  } finally {
    await Promise.allSettled([sink.close(), staged.close()]);
  }
}

class CommitWorker {
  private readonly target: VersionWriter;
  private changes!: ChangesReader;
  /** The sequence of the last mark that was looked at. */
  private seen: number | undefined;
  private pending: Pending | undefined;
  private mayHaveParked: boolean;
  private verifiedAt = Date.now();

  constructor(
    private readonly job: SinkJob,
    private readonly pipeline: string,
    private readonly parts: VersionParts,
  ) {
    this.target = new VersionWriter(job, parts);
    this.mayHaveParked = parts.positions.hadDefault;
  }

  async run(): Promise<void> {
    const { kafka, status, assignment } = this.job;
    const { checkpoints, control } = kafka;
    this.changes = await this.start();
    try {
      for (const bell of [
        status.changed,
        ...[checkpoints, control].map(({ table }) => table.changes(this.pipeline)),
      ])
        bell.listen(() => this.changes.wake(), assignment.signal);
      while (!assignment.signal.aborted) await this.turn();
    } finally {
      this.changes.close();
      await this.target.auditor.close();
    }
  }

  private async start(): Promise<ChangesReader> {
    const { kafka, status, assignment } = this.job;
    const { positions, stager, writer } = this.parts;
    if (status.failingSince === undefined) status.update({ state: 'running' });
    await this.target.auditor.start();
    await positions.commit();
    await positions.withdrawUnheld(writer);
    if (positions.needsRefill) return stageEveryRow(this.job, stager);
    return new ChangesReader(kafka, status, assignment, stager, {
      from: positions.settled,
      floor: positions.stored,
    });
  }

  /** A drain ends after a turn that began after it was asked for. */
  private async turn(): Promise<void> {
    const { kafka, status, assignment } = this.job;
    const { auditor } = this.target;
    const { draining, drainTicket } = status;
    if (draining) await kafka.checkpoints.table.sync(assignment.signal);
    await this.verifyPipeline();
    await this.stageNewestMark();
    if (this.pending && this.isDue(this.pending, draining)) await this.apply(this.pending);
    if (draining && !this.pending) await this.changes.passMarkers();
    await this.settle();
    if (this.target.isAtVersion) {
      await (draining ? auditor.finish() : auditor.turn());
      await this.parts.positions.commit();
    }
    if (draining) status.caughtUp(drainTicket);
    else if (!status.draining) await this.awaitNews();
  }

  private async verifyPipeline(): Promise<void> {
    const { kafka, assignment } = this.job;
    const { stream, schemaIds } = assignment.definition;
    const definition = kafka.checkpoints.definition(this.pipeline);
    if (definition?.stream !== stream || definition.schemaIds.key !== schemaIds.key)
      await this.parts.stager.followDefinition();
    if (Date.now() - this.verifiedAt < VERIFY_EVERY_MS) return;
    await kafka.topics.verify(this.pipeline, assignment.definition, { routine: true });
    this.verifiedAt = Date.now();
  }

  private get unseenMark(): Mark | undefined {
    const mark = this.job.kafka.checkpoints.mark(this.pipeline);
    return mark?.sequence === this.seen ? undefined : mark;
  }

  /** The mark stays the goal however many follow meanwhile, so a source that never pauses cannot keep the sink from it. */
  private async stageNewestMark(): Promise<void> {
    const { kafka, config, plugin, assignment } = this.job;
    const { stager } = this.parts;
    const mark = this.unseenMark;
    if (!mark) return;
    this.seen = mark.sequence;
    const { stream, schemaIds } = assignment.definition;
    const offsets = new Map(mark.offsets.entries());
    if (mark.stream !== stream || mark.schemaIds.key !== schemaIds.key || !this.changes.isWithin(offsets))
      return;
    const { epoch, version, rows } = kafka.checkpoints.checkpoint(this.pipeline) ?? {};
    const isAtMark = epoch === mark.epoch && version === mark.version;
    await this.changes.stageUpTo(offsets);
    if (stager.isInDoubt) await stager.askForRepair();
    const lingerMs = stager.staged.count > 0 ? (plugin.lingerMs?.(config.options()) ?? 0) : 0;
    this.pending = {
      lingersUntil: Date.now() + lingerMs,
      ...this.pending,
      mark,
      rows: isAtMark ? rows : undefined,
    };
    this.pending.held?.retries.hasten();
  }

  private isDue({ held, lingersUntil }: Pending, draining: boolean): boolean {
    if (this.parts.stager.isInDoubt) return false;
    const isAskedFor = held !== undefined && held.commands !== this.commands;
    return draining || isAskedFor || Date.now() >= (held?.retries.dueAt ?? lingersUntil);
  }

  private get commands(): number {
    return this.job.kafka.control.table.revision(this.pipeline);
  }

  private async apply(pending: Pending): Promise<void> {
    const { status, config } = this.job;
    const { mark } = pending;
    const { commands } = this;
    const refused = await this.target.write(mark, pending.rows);
    if (!refused) {
      this.pending = undefined;
      return this.releaseParked();
    }
    const retries = pending.held?.retries ?? new RetrySchedule(config.parked.retryEvery);
    retries.failed(refused.tookMs);
    pending.held = { retries, commands };
    status.update({ refused: heldVersionOf(mark) });
    status.fail(commitHeld(mark.version, this.parts.positions.held, refused.refusal), { watching: true });
  }

  /** Rows that were parked under the default consistency are in the target by now, or have been replaced. */
  private async releaseParked(): Promise<void> {
    if (!this.mayHaveParked) return;
    const { kafka, status, assignment, config } = this.job;
    const { definition, partitions } = assignment;
    const parking = await Parking.open(kafka, status, assignment, config);
    try {
      const decoder = new ChangeDecoder(definition, kafka.schemas, 'latest');
      const everything = new Map(partitions.map((partition) => [partition, Infinity]));
      for await (const changes of parking.reload(decoder, everything))
        await parking.release(definition, changes);
    } finally {
      await parking.close();
    }
    this.mayHaveParked = false;
  }

  /** Reports where the sink stands. */
  private async settle(): Promise<void> {
    const { status } = this.job;
    const { positions, stager, throttle } = this.parts;
    const { count } = stager.staged;
    if (count === 0 && !positions.needsRefill && !stager.isInDoubt)
      for (const [partition, offset] of this.changes.next) positions.settled.set(partition, offset);
    await positions.commit();
    status.update({ backlog: count, throttleUse: throttle && Math.round(throttle.use() * 100) / 100 });
    const obstacle = this.obstacle();
    const isReported =
      status.failingSince !== undefined && status.report().error?.message === obstacle?.message;
    if (obstacle && !isReported) status.fail(obstacle);
    if (!obstacle && !this.pending) status.progress({}, positions.needsRefill ? 'waiting' : 'running');
  }

  /** What only the source can remove. */
  private obstacle(): TailraceError | undefined {
    const { checkpoints } = this.job.kafka;
    const { position, pending, resync } = checkpoints.checkpoint(this.pipeline) ?? {};
    const isUnmarked = position !== undefined && !pending && !resync && !checkpoints.mark(this.pipeline);
    if (!isUnmarked && !this.parts.stager.isInDoubt) return undefined;
    const what = isUnmarked
      ? 'to mark where its version ends, which earlier releases do not'
      : 'to publish some keys again, whose records cannot be read';
    return new TailraceError(
      'PIPELINE_UNSETTLED',
      `The sink waits for the source of ${this.pipeline} ${what}. Make sure that the source runs, and is of this release.`,
      { action: 'retry' },
    );
  }

  /**
   * The source begins a transaction only when its last has ended. So records that were fetched before a sync which shows no
   * new mark all lie before the next one, and can be staged while the source is still publishing.
   */
  private async awaitNews(): Promise<void> {
    const { kafka, status, assignment } = this.job;
    if (this.pending) return sleep(LOOK_EVERY_MS, assignment.signal);
    const waitMs = Math.min(
      this.unseenMark ? 0 : VERIFY_EVERY_MS,
      status.report().throttleUse ? THROTTLE_REPORT_MS : Infinity,
      this.target.isAtVersion ? this.target.auditor.waitMs : Infinity,
    );
    if (!(await this.changes.awaitRecords(waitMs))) return;
    await kafka.checkpoints.table.sync(assignment.signal);
    if (!this.unseenMark) await this.changes.stageFetched();
  }
}
