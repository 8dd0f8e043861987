import { stableDigest } from '#libs/core/change';
import { counted, hasCode } from '#libs/core/errors';
import {
  readToEnd,
  WIRE_PREFIX_BYTES,
  wireSchemaId,
  type Cluster,
  type KafkaRecord,
  type Producer,
} from '#libs/platform/kafka';
import type { KafkaContext } from '../kafka-context.js';
import type { WorkerStatus } from '../workers/worker-status.js';
import { decodeStored, encodeStored } from './stored-json.js';

/** Keeps a record under the broker's default size limit, even with every character escaped. */
const LONGEST_CONTENT = 2 ** 17;

const FOREIGN = {
  code: 'FOREIGN_RECORD',
  reason: 'The record is not an event of this pipeline. Keep other producers off the topic.',
};

/** Input that could not become an event, kept for inspection. */
export interface Rejected {
  code: string;
  reason: string;
  origin: string;
  content: string;
  at: number;
}

/** How many inputs a reject stands for. A file with very many has a last one whose reason begins with the count of the rest. */
export function inputsIn({ code, reason }: Pick<Rejected, 'code' | 'reason'>): number {
  return (code === 'FILE_MORE_REJECTS' && parseInt(reason)) || 1;
}

/** The key is a hash, so that the same input seen again is kept once. */
export function writeRejected(producer: Producer, topic: string, input: Omit<Rejected, 'at'>): void {
  const key = stableDigest(`${input.code}\n${input.origin}\n${input.content}`);
  const content = input.content.slice(0, LONGEST_CONTENT);
  producer.put(topic, 0, Buffer.from(key), encodeStored({ ...input, content, at: Date.now() }));
}

export function removeRejected(producer: Producer, topic: string, id: string): void {
  producer.put(topic, 0, Buffer.from(id), null);
}

export interface Unreadable {
  record: KafkaRecord;
  verdict: 'foreign' | 'damaged';
}

/** Keeps records that are not the pipeline's events. If one has a key of the pipeline's, it asks for a resync to repair that key. */
export function setAside(
  kafka: KafkaContext,
  status: WorkerStatus,
  producer: Producer,
  { topic, partition }: { topic: string; partition: number },
  unreadable: readonly Unreadable[],
): void {
  if (unreadable.length === 0) return;
  const { pipeline } = status.report();
  const rejected = kafka.names.rejected(pipeline);
  for (const { record } of unreadable) {
    writeRejected(producer, rejected, {
      ...FOREIGN,
      origin: `${topic}, partition ${partition}, offset ${record.offset}`,
      content: JSON.stringify({
        key: record.key?.toString('base64') ?? null,
        value: record.value?.toString('base64') ?? null,
      }),
    });
  }
  status.log.error(
    { code: FOREIGN.code },
    `Partition ${partition} of ${topic} has ${counted(unreadable.length, 'record')} that ${pipeline} did not publish, kept in ${rejected}.`,
  );
  if (unreadable.some(({ verdict }) => verdict === 'damaged')) {
    kafka.control.writeRequest(producer, pipeline, {
      type: 'resync',
      reason: `a record in ${topic} has one of its keys and cannot be read`,
      automatic: true,
      ...repairOf(kafka, pipeline, unreadable),
    });
  }
}

/** A record whose schema this worker never got may be one that the source can read, and so no difference to a resync. */
function repairOf(
  { checkpoints, schemas }: KafkaContext,
  pipeline: string,
  unreadable: readonly Unreadable[],
): { repair?: string[]; everyRow?: boolean } {
  const retired = checkpoints.definition(pipeline)?.retiredKeyIds ?? [];
  const keys = unreadable.flatMap(
    ({ verdict, record: { buffer, keyStart, keyEnd, valueStart, valueEnd } }) =>
      verdict === 'damaged' &&
      schemas.loaded(wireSchemaId(buffer, valueStart, valueEnd)) === undefined &&
      !retired.includes(wireSchemaId(buffer, keyStart, keyEnd))
        ? buffer.toString('base64', keyStart + WIRE_PREFIX_BYTES, keyEnd)
        : [],
  );
  if (keys.length === 0) return {};
  return JSON.stringify(keys).length > LONGEST_CONTENT ? { everyRow: true } : { repair: keys };
}

/** Streams the rejects that have not been removed, oldest first. Until Kafka compacts it, an id can come more than once. */
export async function* readRejected(
  cluster: Cluster,
  topic: string,
  until: 'end' | 'stable' = 'end',
): AsyncGenerator<Rejected & { id: string }> {
  if (!(await cluster.metadata([topic])).topics.has(topic)) return;
  const removedAt = new Map<string, number>();
  let isEmpty = true;
  for await (const { records } of readToEnd(cluster, topic, [0], { until })) {
    isEmpty = false;
    for (const { key, value, offset } of records) if (!value) removedAt.set(String(key), offset);
  }
  if (isEmpty) return;
  for await (const slice of readToEnd(cluster, topic, [0], { until })) {
    for (const { key, value, offset } of slice.records) {
      if (value && offset > (removedAt.get(String(key)) ?? -1))
        yield { id: String(key), ...decodeRejected(value, `${topic}, offset ${offset}`, slice.writtenAt) };
    }
  }
}

/** A stranger's record is shown as one more reject, so that it does not hide the others. */
function decodeRejected(value: Buffer, origin: string, at: number): Rejected {
  try {
    return decodeStored<Rejected>(value.toString(), origin);
  } catch (error) {
    if (!hasCode(error, 'FOREIGN_STATE')) throw error;
    return { ...FOREIGN, origin, content: value.toString('base64').slice(0, LONGEST_CONTENT), at };
  }
}
