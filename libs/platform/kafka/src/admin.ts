import { sleep } from '#libs/core/async';
import { someOf, TailraceError } from '#libs/core/errors';
import type { Cluster } from './connection/cluster.js';
import { brokerError, isRefusal } from './errors.js';
import type { Broker, GroupDescription } from './protocol/kafkajs-parts.js';
import { offsetFetch, type GroupOffset } from './protocol/offset-requests.js';
import { describesConfigs } from './protocol/versions.js';

const TOPIC_RESOURCE = 2;
const NO_SUCH_GROUP = 'Dead';
const DELETION_MS = 30_000;

export type { GroupOffset };

/** `start`: the oldest offset kept. `stable`: the end of what is committed. `end`: the end, open transactions included. */
export type Boundary = 'start' | 'stable' | 'end';

export function partitionRange(count: number): number[] {
  return Array.from({ length: count }, (_, partition) => partition);
}

export async function listOffsets(
  cluster: Cluster,
  topic: string,
  partitions: readonly number[],
  boundary: Boundary,
): Promise<Map<number, number>> {
  return (await listOffsetsOfTopics(cluster, new Map([[topic, partitions]]), boundary)).get(topic)!;
}

/** The same for the partitions of many topics, with one request to each leader. */
export function listOffsetsOfTopics(
  cluster: Cluster,
  wanted: ReadonlyMap<string, readonly number[]>,
  boundary: Boundary,
): Promise<Map<string, Map<number, number>>> {
  const timestamp = boundary === 'start' ? -2 : -1;
  const names = [...wanted.keys()];
  const all = [...wanted].flatMap(([topic, partitions]) =>
    partitions.map((partition) => ({ topic, partition })),
  );
  return cluster.patiently(someOf(names), async () => {
    const offsets = new Map(names.map((topic) => [topic, new Map<number, number>()]));
    try {
      for (const [leader, places] of await cluster.byLeader(all, ({ topic, partition }) => [
        topic,
        partition,
      ])) {
        const topics: Parameters<Broker['listOffsets']>[0]['topics'] = [];
        for (const { topic, partition } of places) {
          if (topics.at(-1)?.topic !== topic) topics.push({ topic, partitions: [] });
          topics.at(-1)!.partitions.push({ partition, timestamp });
        }
        const request = { isolationLevel: boundary === 'stable' ? 1 : 0, topics };
        const { responses } = await cluster.leader(leader, places, 'lookup', (broker) =>
          broker.listOffsets(request),
        );
        for (const { topic, partitions } of responses)
          for (const { partition, offset } of partitions) offsets.get(topic)!.set(partition, Number(offset));
      }
    } catch (error) {
      for (const topic of names) cluster.forgetLeaders(topic);
      throw error;
    }
    return offsets;
  });
}

/** A group's committed offsets, without the partitions that have none. `stable` waits out transactions that hold one. */
export function groupOffsets(
  cluster: Cluster,
  groupId: string,
  topic: string,
  partitions: readonly number[],
  { stable = false }: { stable?: boolean } = {},
): Promise<Map<number, GroupOffset>> {
  return cluster.coordinator({ kind: 'group', id: groupId }, 'lookup', (broker) =>
    offsetFetch(broker, groupId, topic, partitions, stable),
  );
}

async function describeGroup(cluster: Cluster, groupId: string): Promise<GroupDescription> {
  const { groups } = await cluster.coordinator({ kind: 'group', id: groupId }, 'lookup', (broker) =>
    broker.describeGroups({ groupIds: [groupId] }),
  );
  return groups[0] ?? { state: NO_SUCH_GROUP, members: [] };
}

export async function countMembers(cluster: Cluster, groupId: string): Promise<number> {
  return (await describeGroup(cluster, groupId)).members.length;
}

export async function groupExists(cluster: Cluster, groupId: string): Promise<boolean> {
  return (await describeGroup(cluster, groupId)).state !== NO_SUCH_GROUP;
}

/** All that the members of a group which shares jobs have offered to do. Undefined while a rebalance hides it. */
export async function offeredJobs(cluster: Cluster, groupId: string): Promise<Set<string> | undefined> {
  const offers = (await describeGroup(cluster, groupId)).members.map(({ memberMetadata }) => memberMetadata);
  if (offers.some((offer) => !offer?.length)) return undefined;
  return new Set(offers.flatMap((offer) => JSON.parse(offer!.toString()) as string[]));
}

/** Deletes a group that has no members, with its offsets. One that does not exist is no error. */
export function deleteGroup(cluster: Cluster, groupId: string): Promise<void> {
  return cluster.coordinator({ kind: 'group', id: groupId }, 'admin', async (broker) => {
    const error = (await broker.deleteGroups([groupId])).results[0]?.error;
    if (error && brokerError(error) !== 'GROUP_ID_NOT_FOUND') throw error;
  });
}

/** The names of all topics that this client may see. */
export async function listTopics(cluster: Cluster): Promise<string[]> {
  const { topicMetadata } = await cluster.anyBroker('the cluster', (broker) => broker.metadata([]));
  return topicMetadata.map(({ topic }) => topic);
}

/** Those of a topic's settings that the broker shows. It may hide some, or refuse the request or this client altogether. */
export async function topicConfig(
  cluster: Cluster,
  topic: string,
  configNames: string[],
): Promise<Partial<Record<string, string>>> {
  if (!(await cluster.offers(describesConfigs))) return {};
  const resources = [{ type: TOPIC_RESOURCE, name: topic, configNames }];
  try {
    const answer = await cluster.anyBroker(topic, (broker) => broker.describeConfigs({ resources }));
    const shown = (answer.resources[0]?.configEntries ?? []).filter(({ configValue }) => configValue);
    return Object.fromEntries(shown.map((entry) => [entry.configName, entry.configValue!]));
  } catch (error) {
    if (isRefusal(error)) return {};
    throw error;
  }
}

/** Deletes those of the topics that exist, and waits until they are gone. A consumer may have the broker make one anew. */
export async function deleteTopics(cluster: Cluster, names: readonly string[]): Promise<void> {
  const doomed = (await cluster.metadata(names)).topics;
  const topics = [...doomed.keys()];
  if (topics.length === 0) return;
  await cluster.controller(topics.join(', '), (broker) =>
    broker.deleteTopics({ topics, timeout: DELETION_MS }),
  );
  for (const deadline = Date.now() + DELETION_MS; Date.now() < deadline; await sleep(50)) {
    const now = (await cluster.metadata(topics)).topics;
    if ([...now].every(([name, { id }]) => id !== doomed.get(name)!.id)) return;
  }
  throw new TailraceError('KAFKA_UNAVAILABLE', `Kafka has yet to delete ${topics.join(', ')}.`, {
    action: 'retry',
  });
}
