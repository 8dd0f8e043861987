import type { Change, Offsets, Sink, SinkContext, SinkPlugin } from '#libs/contracts/sink';
import { withScope } from '#libs/core/async';
import type { SinkConfig } from '#libs/core/config';
import {
  PartitionConsumer,
  type Feed,
  type KafkaContext,
  type PartitionAssignment,
  type WorkerStatus,
} from '#libs/engine/pipeline';
import { Auditor } from './audit/auditor.js';
import { ChangeDecoder } from './change-decoder.js';
import type { EntryBudget } from './entry-budget.js';
import { ParkedRetries } from './parking/parked-retries.js';
import { registerParkedSubjects } from './parking/parked-subjects.js';
import { Parking } from './parking/parking.js';
import { Positions } from './positions.js';
import { TargetWriter, type DeliverBatch } from './target-writer.js';
import { RowThrottle } from './throttle.js';
import { VersionTracker } from './version/version-tracker.js';
import { WindowReader, type Window } from './window-reader.js';

/** A throttled sink writes about this much of its budget at a time. */
const THROTTLED_BATCH_MS = 250;
/** While the throttle's use is above zero, it is reported anew this often. */
const THROTTLE_REPORT_MS = 1000;

/** One sink of one pipeline, and the partitions that this replica has of it. */
export interface SinkJob {
  kafka: KafkaContext;
  status: WorkerStatus;
  assignment: PartitionAssignment;
  config: SinkConfig;
  plugin: SinkPlugin;
  deliver: DeliverBatch;
  /** For a table of a wildcard entry. */
  budget?: EntryBudget;
}

/** Feeds one sink from some partitions, for one attempt. Any error ends it; the next starts from the stored offsets. */
export async function runSinkWorker(job: SinkJob): Promise<void> {
  const { kafka, status, assignment, config, plugin } = job;
  await registerParkedSubjects(kafka, status, assignment, config.name);
  const parking = await Parking.open(kafka, status, assignment, config);
  const context = contextOf(job);
  const sink = await plugin.open(config.options(), context);
  try {
    await sink.prepare(assignment.definition.schema);
    const feed = plugin.feed?.(config.options()) ?? 'latest';
    const name = { pipeline: context.pipeline, name: config.name, feed, parkedTopic: parking.identity };
    const positions = await Positions.open(kafka, assignment, name, sink);
    const worker = new SinkWorker(job, context, feed, sink, parking, positions);
    await withScope(assignment.signal, (scope) => worker.run(scope.signal));
  } finally {
    await Promise.allSettled([sink.close(), parking.close()]);
  }
}

class SinkWorker {
  private readonly windows: WindowReader;
  private readonly target: TargetWriter;
  private readonly retries: ParkedRetries;
  private readonly auditor: Auditor;
  private readonly versions: VersionTracker;

  constructor(
    private readonly job: SinkJob,
    { pipeline, share, signal }: SinkContext,
    feed: Feed,
    sink: Sink,
    private readonly parking: Parking,
    private readonly positions: Positions,
  ) {
    const { kafka, status, assignment, config, plugin, deliver } = job;
    const lingerMs = plugin.lingerMs?.(config.options()) ?? 0;
    const throttle = throttleOf(job, share);
    const decoder = new ChangeDecoder(assignment.definition, kafka.schemas, feed);
    this.target = new TargetWriter({ sink, deliver, parking, positions, throttle, status, signal }, decoder);
    this.retries = new ParkedRetries(
      parking,
      positions,
      this.target,
      config.parked.retryEvery,
      () => `${kafka.control.retryMark(pipeline, config.name)} ${kafka.control.lookTicket(pipeline)}`,
    );
    this.auditor = new Auditor({
      ...{ kafka, status, assignment, feed, plugin, sink, positions },
      pipeline: kafka.config.pipelines.find(({ name }) => name === pipeline)!,
      sinkName: config.name,
      options: config.options(),
      definition: () => this.target.prepared.definition,
      parkedKeys: () => parking.keys,
      batchRows: () => this.target.batchRows,
      admit: async (rows) => throttle?.admit(rows, signal),
      countRewrite: () => this.target.countRewrite(),
      write: (changes) => this.repair(changes),
    });
    const { target, auditor } = this;
    this.versions = new VersionTracker(job, { feed, sink, parking, positions, target, auditor });
    const consumer = new PartitionConsumer(kafka, status, assignment, positions.settled);
    const options = { pipeline, feed, lingerMs, waitMs: () => this.waitMs };
    this.windows = new WindowReader(kafka, consumer, decoder, options, signal);
  }

  async run(signal: AbortSignal): Promise<void> {
    try {
      await this.resume(signal);
      while (!signal.aborted) {
        await this.applyWindow(await this.windows.next());
        await this.betweenWindows();
      }
    } finally {
      this.windows.consumer.reader.close();
      await this.auditor.close();
    }
  }

  /** Takes up what the partitions' last owner left: parked rows, an audit and a version. */
  private async resume(signal: AbortSignal): Promise<void> {
    await this.parking.load(this.target.prepared);
    await this.auditor.start();
    await this.versions.start(() => this.windows.consumer.wakeIfIdle(), signal);
    await this.positions.commit();
    await this.retries.run();
  }

  private async applyWindow(window: Window): Promise<void> {
    const { positions, parking, target } = this;
    for (const slice of window.slices) positions.inspect(slice);
    if (window.decoder !== target.prepared) await this.changeSchema(window.decoder);
    for (const [partition, records] of window.unreadable) await parking.setAside(partition, records);
    if (window.ends.size > 0) await this.applyBatches(window);
    positions.finish(window.slices, window.idleAt);
    this.versions.saw(window);
    await target.commitOffsets();
    this.job.status.progress();
    target.reportThrottleUse();
  }

  private async changeSchema(decoder: ChangeDecoder): Promise<void> {
    await this.auditor.close();
    await this.target.prepare(decoder);
    await this.auditor.redefined();
  }

  private async applyBatches({ changes, ends }: Window): Promise<void> {
    const { positions, parking, target, auditor } = this;
    for (let done = 0; ;) {
      const batch = changes.slice(done, done + target.batchRows);
      done += batch.length;
      const left = changes.length - done;
      // A record that was passed over has a newer one later in the window, so the offsets may move past it.
      const to = left > 0 ? offsetsAfter(batch) : ends;
      await target.admit(batch.length);
      await parking.release(target.prepared.definition, batch);
      const needed = await auditor.needed(batch);
      this.noteApplied(batch, await target.write(needed.changes, to, needed.skipEqual));
      positions.advance(to);
      this.job.status.update({ backlog: this.windows.consumer.reader.backlog + left });
      if (left === 0) return;
      await positions.commit();
    }
  }

  /** The audit, the parked rows and the version have their turns. A drain ends only after them. */
  private async betweenWindows(): Promise<void> {
    const { windows, auditor, retries } = this;
    const draining = windows.isDrained;
    await (draining ? auditor.finish() : auditor.turn());
    await this.target.commitOffsets();
    if (retries.isDue({ draining })) await retries.run();
    await this.versions.turn({ draining });
    await this.target.commitOffsets();
    if (draining) windows.consumer.finishDrain();
  }

  private async repair(changes: Change[]): Promise<Set<Change>> {
    // A target without offsets cannot fence a worker that has lost its partitions.
    if (changes.length > 0 && !this.positions.areInTarget) await this.job.assignment.session.confirm();
    const parked = await this.target.write(changes);
    this.noteApplied(changes, parked);
    return parked;
  }

  private noteApplied(changes: Change[], parked: Set<Change>): void {
    this.auditor.applied(changes, parked);
    if (parked.size > 0) this.retries.soon();
  }

  private get waitMs(): number {
    const isThrottled = (this.job.status.report().throttleUse ?? 0) > 0;
    return Math.min(
      isThrottled ? THROTTLE_REPORT_MS : Infinity,
      this.auditor.waitMs,
      this.retries.waitMs,
      this.versions.waitMs,
    );
  }
}

export function throttleOf({ config, plugin, budget }: SinkJob, share: number): RowThrottle | undefined {
  const { rowsPerSecond } = config.throttle;
  const batchMs = Math.max(THROTTLED_BATCH_MS, plugin.lingerMs?.(config.options()) ?? 0);
  if (!rowsPerSecond) return undefined;
  return budget?.throttle(rowsPerSecond, batchMs) ?? new RowThrottle(rowsPerSecond * share, batchMs);
}

export function contextOf({ kafka, status, assignment, config, budget }: SinkJob): SinkContext {
  const { definition, partitions, signal } = assignment;
  return {
    pipeline: status.report().pipeline,
    sink: config.name,
    stream: definition.stream,
    isFormerPipeline: (name) => kafka.isFormerPipeline(name),
    share: partitions.length / definition.partitions,
    entry: budget && { identity: budget, share: budget.share },
    folder: kafka.config.folder,
    limits: kafka.config.limits,
    log: status.log,
    signal,
  };
}

function offsetsAfter(changes: readonly Change[]): Offsets {
  return new Map(changes.map(({ partition, offset }) => [partition, offset + 1]));
}
