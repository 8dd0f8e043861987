// Produce and Fetch, whose codecs in kafkajs build an object for every record.
import { check, request, send } from './exchange.js';
import { FieldWriter } from './fields.js';
import { errorFromCode, type Broker } from './kafkajs-parts.js';
import { negotiate } from './versions.js';

export interface OutgoingBatch {
  topic: string;
  partition: number;
  bytes: Buffer;
}

export interface FetchedPartition {
  partition: number;
  stableOffset: number;
  aborted: { producerId: number; firstOffset: number }[];
  records: Buffer | null;
}

/**
 * Resolves once all in-sync replicas hold the batches, with the errors of those that were refused. A partition takes one
 * batch in a request. `onStored` hears the offset of each batch's first record.
 */
export function produce<Batch extends OutgoingBatch>(
  broker: Broker,
  transactionalId: string | null,
  batches: readonly Batch[],
  onStored?: (batch: Batch, baseOffset: number) => void,
): Promise<Map<OutgoingBatch, Error>> {
  const api = negotiate(broker, 'Produce');
  const fields = (): FieldWriter => new FieldWriter(api.flexible);
  const topics = [...new Set(batches.map((batch) => batch.topic))];
  const body = [fields().string(transactionalId).int16(-1).int32(30_000).count(topics.length).bytes];
  for (const topic of topics) {
    const own = batches.filter((batch) => batch.topic === topic);
    body.push(fields().string(topic).count(own.length).bytes);
    for (const { partition, bytes } of own)
      body.push(fields().int32(partition).count(bytes.length).bytes, bytes);
  }
  return send(broker, api, body, (answer) => {
    const refused = new Map<OutgoingBatch, Error>();
    answer.structs(() => {
      const topic = answer.string();
      answer.structs(() => {
        const [partition, code, baseOffset] = [answer.int32(), answer.int16(), answer.int64()];
        answer.raw(api.version >= 5 ? 16 : 8); // append time, log start
        const batch = batches.find((each) => each.topic === topic && each.partition === partition);
        if (code === 0) onStored?.(batch!, baseOffset);
        else refused.set(batch!, errorFromCode(code));
      });
    });
    return { value: refused, throttleMs: answer.int32() };
  });
}

/** Reads committed records, waiting up to `waitMs` for the first. The first batch comes whole whatever its size. */
export function fetch(
  broker: Broker,
  topic: string,
  positions: [partition: number, offset: number][],
  { waitMs, partitionBytes, totalBytes }: { waitMs: number; partitionBytes: number; totalBytes: number },
): Promise<FetchedPartition[]> {
  const api = negotiate(broker, 'Fetch');
  const { version } = api;
  return request(
    broker,
    api,
    (body) => {
      body.int32(-1).int32(waitMs).int32(1).int32(totalBytes).int8(1);
      if (version >= 7) body.int32(0).int32(-1); // no fetch session
      body.structs([topic], () =>
        body.string(topic).structs(positions, ([partition, offset]) => {
          body.int32(partition);
          if (version >= 9) body.int32(-1); // leader epoch
          body.int64(offset);
          if (version >= 5) body.int64(-1); // log start
          body.int32(partitionBytes);
        }),
      );
      if (version >= 7) body.count(0); // topics to forget
      if (version >= 11) body.string(''); // rack
    },
    (answer) => {
      if (version >= 7) {
        check(answer.int16());
        answer.int32(); // session
      }
      const readPartition = (): FetchedPartition => {
        const partition = answer.int32();
        check(answer.int16());
        answer.int64(); // high watermark
        const stableOffset = answer.int64();
        if (version >= 5) answer.int64(); // log start
        const aborted = answer.structs(() => ({ producerId: answer.int64(), firstOffset: answer.int64() }));
        if (version >= 11) answer.int32(); // preferred replica
        return { partition, stableOffset, aborted, records: answer.bytes() };
      };
      return answer.structs(() => (answer.string(), answer.structs(readPartition))).flat();
    },
  );
}
