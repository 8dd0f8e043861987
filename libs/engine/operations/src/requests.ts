// Commands to running services. Each goes through the control topic, so it reaches every replica and outlasts restarts.
import { sleep, type OnProgress } from '#libs/core/async';
import type { PipelineConfig, SinkConfig } from '#libs/core/config';
import { TailraceError } from '#libs/core/errors';
import { reportsOf, type Checkpoint, type KafkaContext, type Report } from '#libs/engine/pipeline';
import { countMembers, listOffsets, partitionRange } from '#libs/platform/kafka';
import type { OperationContext } from './operation-context.js';
import { nextOffsets } from './status/lag.js';

const LOOK_EVERY_MS = 250;
/** A wait on a source or a sink ends when it has not moved for this long. */
const STALL_MS = 60_000;

/** Lets through the deletes that are held now, and no later ones. Undefined if none are held. */
export async function allowDeletes(kafka: KafkaContext, pipeline: string): Promise<Checkpoint['held']> {
  await kafka.checkpoints.table.sync();
  const held = kafka.checkpoints.checkpoint(pipeline)?.held;
  if (held) await kafka.control.request(pipeline, { type: 'allow-deletes', hold: held.id });
  return held;
}

/** Lets a sink go on past whatever its topic has dropped so far. */
export async function acceptGap(
  context: OperationContext,
  pipeline: string,
  sink: SinkConfig,
): Promise<void> {
  const { kafka } = context;
  const { stream, partitions } = await context.definition(pipeline);
  const topic = kafka.names[await context.feedOf(pipeline, sink)](pipeline);
  const ends = await listOffsets(kafka.cluster, topic, partitionRange(partitions), 'end');
  await kafka.control.acceptGap(
    pipeline,
    sink.name,
    stream,
    partitionRange(partitions).map((partition) => ends.get(partition)!),
  );
}

export function requestResync(
  kafka: KafkaContext,
  pipeline: string,
  allowDeletes: boolean = false,
): Promise<string> {
  return kafka.control.request(pipeline, {
    type: 'resync',
    reason: 'an operator asked',
    byOperator: true,
    allowDeletes,
  });
}

/** Waits until the source has fulfilled these requests. False if no source is getting there; throws if it stops. */
export async function awaitRequests(
  kafka: KafkaContext,
  pipeline: string,
  ids: readonly string[],
  signal: AbortSignal,
  stallMs: number = STALL_MS,
  onProgress?: OnProgress,
): Promise<boolean> {
  await kafka.status.sync(signal);
  const reportNow = (): Partial<Report> =>
    reportsOf(kafka, pipeline).find(({ role }) => role === 'source') ?? {};
  let last = reportNow();
  for (let movedAt = Date.now(); ; await sleep(LOOK_EVERY_MS, signal)) {
    signal.throwIfAborted();
    await Promise.all([kafka.control.table.sync(signal), kafka.status.sync(signal)]);
    if (!ids.some((id) => kafka.control.requests(pipeline).has(id))) return true;
    if (
      kafka.control.isPaused(pipeline) ||
      (await countMembers(kafka.cluster, kafka.names.sourceGroup)) === 0
    )
      return false;
    const report = reportNow();
    const { state, error, version, written, resync } = report;
    onProgress?.({
      label: pipeline,
      ...(state === 'resync' && resync ? resync : { done: 0, note: 'waiting for the source' }),
    });
    if ((state === 'stopped' || state === 'held') && error!.at !== last.error?.at) {
      throw new TailraceError(error!.code, error!.message.slice(error!.code.length + 2));
    }
    // The group's members may all serve other pipelines.
    if (state === 'resync' || version !== last.version || written !== last.written) movedAt = Date.now();
    if (Date.now() - movedAt > stallMs) return false;
    last = report;
  }
}

/** Waits until a sink has applied all that is published now. False if it, or the compactor, is not getting there. */
export async function awaitApplied(
  context: OperationContext,
  pipeline: PipelineConfig,
  sink: SinkConfig,
  signal: AbortSignal,
): Promise<boolean> {
  const { kafka } = context;
  const { cluster, names } = kafka;
  const { name } = pipeline;
  const { partitions } = await context.definition(name);
  const feed = await context.feedOf(name, sink);
  const stages = [
    ...(feed === 'latest' ? [[names.compactorGroup(name), names.changes(name)] as const] : []),
    [names.sinkGroup(name, sink.name), names[feed](name)] as const,
  ];
  for (const [group, topic] of stages) {
    const ends = await listOffsets(cluster, topic, partitionRange(partitions), 'end');
    for (let [left, movedAt] = [Infinity, Date.now()]; ; await sleep(LOOK_EVERY_MS, signal)) {
      signal.throwIfAborted();
      const next = await nextOffsets(kafka, group, topic, partitions);
      const now = [...next].reduce(
        (sum, [partition, offset]) => sum + Math.max(0, ends.get(partition)! - offset),
        0,
      );
      if (now === 0) break;
      if (now < left) [left, movedAt] = [now, Date.now()];
      if (
        Date.now() - movedAt > STALL_MS ||
        kafka.control.isPaused(name, sink.name) ||
        (await countMembers(cluster, group)) === 0
      )
        return false;
    }
  }
  return true;
}
