import { TailraceError } from '#libs/core/errors';
import type { Address } from './connection/broker-connection.js';
import type { Cluster } from './connection/cluster.js';
import { brokerError, isHangUp } from './errors.js';
import { produce, type OutgoingBatch } from './protocol/requests.js';
import { AT } from './records/batch-layout.js';
import { compressionOf, recordsOf } from './records/batch-reader.js';
import { repack } from './records/batch-split.js';
import { recycle } from './records/batch-writer.js';

const TOO_LARGE = ['MESSAGE_TOO_LARGE', 'RECORD_LIST_TOO_LARGE'];
/** Event Hubs answers with the second. */
const WRONG_COMPRESSION = ['UNSUPPORTED_COMPRESSION_TYPE', 'UNSUPPORTED_FOR_MESSAGE_FORMAT'];
/** More than the fields around a batch take in a request, besides its topic's name. */
const BATCH_FRAMING = 16;

/** One partition's batches, in order. */
export interface Backlog {
  topic: string;
  partition: number;
  batches: Buffer[];
  /** The offset after the last batch that was stored, if the broker told it. */
  end?: number;
}

/** The first batch of a backlog. */
type Head = OutgoingBatch & { backlog: Backlog };

export interface Sender {
  lane: string;
  transactionalId: string | null;
  /** Says which record it is, for the error about one that is too large. */
  describe(topic: string, key: Buffer): string;
}

const sizeOf = (heads: readonly Head[]): number =>
  heads.reduce((size, { topic, bytes }) => size + topic.length + BATCH_FRAMING + bytes.length, 0);

/**
 * Brings batches to their partitions' leaders, one batch of a partition at a time. What a broker refuses for its size or its
 * compression is packed anew. Sending a transaction's batch again is safe: the broker knows it by its sequence.
 */
export class Delivery {
  constructor(
    private readonly cluster: Cluster,
    private readonly sender: Sender,
  ) {}

  /** Empties the backlogs. */
  async send(backlogs: readonly Backlog[]): Promise<void> {
    const waiting = (): Backlog[] => backlogs.filter(({ batches }) => batches.length > 0);
    while (waiting().length > 0) {
      const topics = [...new Set(waiting().map(({ topic }) => topic))];
      await this.cluster.patiently(topics.join(', '), () =>
        this.sendHeads(waiting()).catch((error: unknown) => {
          for (const topic of topics) this.cluster.forgetLeaders(topic);
          throw error;
        }),
      );
    }
  }

  private async sendHeads(backlogs: Backlog[]): Promise<void> {
    const heads: Head[] = [];
    for (const backlog of backlogs) {
      await this.fit(backlog);
      heads.push({ topic: backlog.topic, partition: backlog.partition, bytes: backlog.batches[0]!, backlog });
    }
    const leaders = await this.cluster.byLeader(heads, ({ topic, partition }) => [topic, partition]);
    await allOf(leaders.map(([leader, led]) => this.sendTo(leader, led)));
  }

  /** Brings the first batch within the limits that were learned since it was sealed. */
  private async fit({ topic, batches }: Backlog): Promise<void> {
    const { limits } = this.cluster;
    const batch = batches[0]!;
    const [limit, sealedWith] = [limits.batchBytes(topic), compressionOf(batch)];
    const compression = sealedWith === 'none' ? sealedWith : limits.compression(sealedWith);
    if (compression !== sealedWith || (batch.length > limit && !isOneRecord(batch)))
      batches.splice(0, 1, ...(await repack(batch, limit, compression)));
  }

  private async sendTo(leader: Address, heads: Head[]): Promise<void> {
    const requests = pack(heads, this.cluster.limits.requestBytes);
    const largest = requests[0]!;
    if (!this.cluster.limits.isProven(sizeOf(largest))) {
      // Alone, so that a broken connection can be put down to it.
      if (!(await this.probe(leader, largest))) return;
      requests.shift();
    }
    await allOf(requests.map((request) => this.produce(leader, request, this.sender.lane))).catch(
      (error: unknown) => {
        if (isHangUp(error)) this.cluster.limits.forgetProof();
        throw error;
      },
    );
  }

  /**
   * A broker says that a request is too large only by hanging up. That is taken for the reason once it has done so twice,
   * the second time on a new connection that carried nothing else. False if so.
   */
  private async probe(leader: Address, request: Head[]): Promise<boolean> {
    const { cluster } = this;
    if (!(await this.hangsUp(leader, request, this.sender.lane))) return true;
    const lane = cluster.ownLane();
    if (!(await this.hangsUp(leader, request, lane).finally(() => cluster.closeLane(lane)))) return true;
    if (request.length === 1 && isOneRecord(request[0]!.bytes)) {
      throw await this.tooLarge(
        request[0]!,
        "the broker hangs up on a request of that size. Raise the broker's socket.request.max.bytes, which on Event Hubs is fixed at 1 MB",
      );
    }
    cluster.limits.refuseRequest(sizeOf(request));
    cluster.warnOnce('The broker hangs up on large requests, so they are kept smaller.');
    return false;
  }

  private async hangsUp(leader: Address, request: Head[], lane: string): Promise<boolean> {
    let wasSent = false;
    try {
      await this.produce(leader, request, lane, () => (wasSent = true));
      return false;
    } catch (error) {
      if (wasSent && isHangUp(error)) return true;
      throw error;
    }
  }

  private async produce(
    leader: Address,
    request: Head[],
    lane: string,
    onSending?: () => void,
  ): Promise<void> {
    const { transactionalId } = this.sender;
    const refused = await this.cluster.leader(leader, request, lane, (broker) => {
      onSending?.();
      return produce(broker, transactionalId, request, ({ backlog, bytes }, baseOffset) => {
        backlog.end = baseOffset < 0 ? undefined : baseOffset + bytes.readInt32BE(AT.count);
      });
    });
    this.cluster.limits.prove(sizeOf(request));
    for (const head of request) if (!refused.has(head)) recycle(head.backlog.batches.shift()!);
    for (const [batch, error] of refused) await this.learn(batch, error);
  }

  /** Throws unless the batch can be packed to suit the broker. */
  private async learn(batch: OutgoingBatch, error: Error): Promise<void> {
    const { cluster } = this;
    const { topic, bytes } = batch;
    const type = brokerError(error) ?? '';
    const compression = compressionOf(bytes);
    if (WRONG_COMPRESSION.includes(type) && compression !== 'none') {
      cluster.refuseCompression(compression);
    } else if (!TOO_LARGE.includes(type)) {
      throw error;
    } else if (isOneRecord(bytes)) {
      const setting = type === 'MESSAGE_TOO_LARGE' ? 'max.message.bytes' : 'segment.bytes';
      throw await this.tooLarge(batch, `the broker refuses it. Raise ${setting} on that topic`);
    } else {
      cluster.limits.refuseBatch(topic, bytes.length);
      cluster.warnOnce(`${topic} refuses large batches, so they are kept smaller.`);
    }
  }

  private async tooLarge({ topic, bytes }: OutgoingBatch, fix: string): Promise<TailraceError> {
    const [record] = await recordsOf(bytes);
    return new TailraceError(
      'ROW_TOO_LARGE',
      `${this.sender.describe(topic, record!.key!)} takes ${bytes.length} bytes in ${topic}, and ${fix}, or leave the large column out with "select".`,
    );
  }
}

function isOneRecord(batch: Buffer): boolean {
  return batch.readInt32BE(AT.count) === 1;
}

/** Requests of up to `limit` bytes, the largest first. A batch that is larger goes alone. */
function pack(heads: Head[], limit: number): Head[][] {
  const requests: Head[][] = [];
  let room = 0;
  for (const head of heads) {
    const size = sizeOf([head]);
    if (size > room) {
      requests.push([]);
      room = limit;
    }
    requests.at(-1)!.push(head);
    room -= size;
  }
  return requests.sort((a, b) => sizeOf(b) - sizeOf(a));
}

/** Throws only once all have ended, so that nothing is still in flight when the caller sends again. */
export async function allOf(work: Promise<void>[]): Promise<void> {
  for (const outcome of await Promise.allSettled(work))
    if (outcome.status === 'rejected') throw outcome.reason;
}
