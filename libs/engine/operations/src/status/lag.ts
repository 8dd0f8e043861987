import { inParallel } from '#libs/core/async';
import type { KafkaContext } from '#libs/engine/pipeline';
import {
  groupOffsets,
  listOffsets,
  listOffsetsOfTopics,
  partitionRange,
  TopicReader,
  type GroupOffset,
} from '#libs/platform/kafka';

export const REQUESTS_AT_ONCE = 64;
/** Each takes a connection, and holds a batch. */
export const FETCHES_AT_ONCE = 8;

/** Where a group reads next in each partition: at its committed offset, or else at the topic's start. */
export async function nextOffsets(
  { cluster }: KafkaContext,
  group: string,
  topic: string,
  partitionCount: number,
): Promise<Map<number, number>> {
  const partitions = partitionRange(partitionCount);
  const [committed, starts] = await Promise.all([
    groupOffsets(cluster, group, topic, partitions),
    listOffsets(cluster, topic, partitions, 'start'),
  ]);
  return new Map(
    partitions.map((partition) => [
      partition,
      Math.max(committed.get(partition)?.offset ?? 0, starts.get(partition)!),
    ]),
  );
}

export interface Lag {
  /** Offsets, so a transaction's marker counts as one while the group is behind. */
  rows: number;
  /** How long the oldest record has waited in the partition that is furthest behind. */
  seconds: number;
}

export interface GroupLag extends Lag {
  committed: Map<number, GroupOffset>;
}

export interface Reader {
  group: string;
  topic: string;
  partitionCount: number;
}

/** By group, with its offsets. The ends are read last, so no record that passes from one topic to the next meanwhile is missed in both. */
export async function lagsOf(
  kafka: KafkaContext,
  readers: readonly Reader[],
): Promise<Map<string, GroupLag>> {
  const { cluster } = kafka;
  const partitions = new Map(
    readers.map(({ topic, partitionCount }) => [topic, partitionRange(partitionCount)]),
  );
  const committed = new Map<string, Map<number, GroupOffset>>();
  await inParallel(readers, REQUESTS_AT_ONCE, async ({ group, topic }) => {
    committed.set(group, await groupOffsets(cluster, group, topic, partitions.get(topic)!));
  });
  const starts = await listOffsetsOfTopics(cluster, partitions, 'start');
  const ends = await listOffsetsOfTopics(cluster, partitions, 'stable');
  const lags = new Map<string, GroupLag>();
  await inParallel(readers, FETCHES_AT_ONCE, async ({ group, topic }) => {
    const behind = [...ends.get(topic)!].map(([partition, end]) => {
      const offset = Math.max(
        committed.get(group)!.get(partition)?.offset ?? 0,
        starts.get(topic)!.get(partition)!,
      );
      return { partition, offset, rows: Math.max(0, end - offset) };
    });
    const worst = behind.reduce((most, each) => (each.rows > most.rows ? each : most));
    lags.set(group, {
      committed: committed.get(group)!,
      rows: behind.reduce((sum, { rows }) => sum + rows, 0),
      seconds: worst.rows === 0 ? 0 : await secondsWaiting(kafka, topic, worst.partition, worst.offset),
    });
  });
  return lags;
}

async function secondsWaiting(
  { cluster }: KafkaContext,
  topic: string,
  partition: number,
  offset: number,
): Promise<number> {
  const reader = new TopicReader(cluster, topic, new Map([[partition, offset]]), 0);
  const [oldest] = await reader.read(5000).finally(() => reader.close());
  return oldest ? Math.max(0, Math.round((Date.now() - oldest.firstWrittenAt) / 100) / 10) : 0;
}
