// A version's every row, for a target that cannot be brought to it by the changes alone.
//
// The latest topic is no version: the compactor's windows end anywhere, and Kafka removes older records while it is read. But
// it holds all that lies below the compactor's offsets from before the read, and nothing beyond those from after it. So with
// the changes from the former on, it gives exactly the version of any mark that is not before the latter.
import type { Offsets } from '#libs/contracts/sink';
import { TailraceError } from '#libs/core/errors';
import type { KafkaContext } from '#libs/engine/pipeline';
import { groupOffsets, listOffsets, readToEnd } from '#libs/platform/kafka';
import type { SinkJob } from '../sink-worker.js';
import { ChangesReader } from './changes-reader.js';
import type { RecordStager } from './record-stager.js';

/** Stages the pipeline's whole state. The reader that it returns tells which marks that can be completed to. */
export async function stageEveryRow(job: SinkJob, stager: RecordStager): Promise<ChangesReader> {
  const { kafka, status, assignment } = job;
  const { pipeline } = status.report();
  const before = await requireWholeLatest(job);
  await requireBeginning(job);
  const { partitions, signal } = assignment;
  for await (const slice of readToEnd(kafka.cluster, kafka.names.latest(pipeline), partitions, { signal })) {
    await stager.stage('latest', slice.partition, slice.records);
    status.update({ backlog: stager.staged.count });
  }
  const after = await requireWholeLatest(job);

  await kafka.checkpoints.table.sync(signal);
  const starts = await listOffsets(kafka.cluster, assignment.topic, partitions, 'start');
  const reader = new ChangesReader(
    kafka,
    status,
    assignment,
    stager,
    rereadOf(kafka, pipeline, before, starts),
  );
  try {
    await reader.stageUpTo(after);
    return reader;
  } catch (error) {
    reader.close();
    throw error;
  }
}

/**
 * The changes are read from the newest mark on if that is earlier, since only they show whether the latest topic has gone
 * beyond it. Where retention has removed them, it has if the source is in the middle of a version.
 */
function rereadOf(
  { checkpoints }: KafkaContext,
  pipeline: string,
  passedOn: Offsets,
  starts: Offsets,
): { from: Offsets; floor: Offsets } {
  const mark = checkpoints.mark(pipeline);
  const { pending, resync, epoch } = checkpoints.checkpoint(pipeline) ?? {};
  const isMidway = pending !== undefined || resync !== undefined || epoch !== mark?.epoch;
  const from = [...passedOn].map(([partition, offset]): [number, number] => {
    const marked = Math.max(mark?.offsets[partition] ?? offset, starts.get(partition)!);
    return [partition, Math.min(offset, marked)];
  });
  return { from: new Map(from), floor: mark && isMidway ? starts : new Map() };
}

/** Returns the compactor's offsets. Throws if the latest topic may lack changes below them. */
export async function requireWholeLatest({ kafka, status, assignment }: SinkJob): Promise<Offsets> {
  const { cluster, names, control } = kafka;
  const { pipeline } = status.report();
  const { topic, partitions, definition, signal } = assignment;
  const output = await listOffsets(cluster, names.latest(pipeline), partitions, 'stable');
  const committed = await groupOffsets(cluster, names.compactorGroup(pipeline), topic, partitions, {
    stable: true,
  });
  const starts = await listOffsets(cluster, topic, partitions, 'start');
  const offsets = new Map<number, number>();
  for (const partition of partitions) {
    const { offset = output.get(partition) === 0 ? 0 : -1, note = '' } = committed.get(partition) ?? {};
    const isOfOtherTopic = /^[\da-f]{32}$/.test(note) && note !== definition.topicIds.changes;
    if (offset < starts.get(partition)! || isOfOtherTopic) {
      const reason = `The sink waits for the compactor of ${pipeline}, which has lost its place. Make sure that the compactor runs.`;
      throw new TailraceError('COMPACTOR_NEEDED', reason, { action: 'retry' });
    }
    offsets.set(partition, offset);
  }
  // A compactor that skips changes asks for a resync in the same transaction.
  await control.table.sync(signal);
  if ([...control.requests(pipeline).values()].some((each) => each.type === 'resync' && each.automatic)) {
    const reason = `The sink waits for a resync of ${pipeline}, which repairs its latest topic. Make sure that the source runs.`;
    throw new TailraceError('PIPELINE_UNSETTLED', reason, { action: 'retry' });
  }
  return offsets;
}

async function requireBeginning({ kafka, status, assignment, config }: SinkJob): Promise<void> {
  const { pipeline } = status.report();
  const topic = kafka.names.latest(pipeline);
  const starts = await listOffsets(kafka.cluster, topic, assignment.partitions, 'start');
  if ([...starts.values()].every((start) => start === 0)) return;
  if (kafka.control.acceptedGap(pipeline, config.name, assignment.definition.stream, 0) !== undefined) return;
  throw new TailraceError(
    'SINK_MISSED_CHANGES',
    `Sink ${config.name} needs every row, and ${topic} has lost its beginning. Run "tailrace resync --pipeline ${pipeline}", and then "tailrace resume --accept-gap --pipeline ${pipeline} --sink ${config.name}".`,
  );
}
