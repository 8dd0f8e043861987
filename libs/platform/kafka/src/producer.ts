import { inBackground } from '#libs/core/async';
import { TailraceError } from '#libs/core/errors';
import type { Cluster } from './connection/cluster.js';
import { allOf, Delivery, type Backlog } from './delivery.js';
import { brokerError } from './errors.js';
import type { Broker, TransactionIdentity } from './protocol/kafkajs-parts.js';
import { txnOffsetCommit, type Consumed } from './protocol/offset-requests.js';
import { carriesZstd, missingTransactionApis } from './protocol/versions.js';
import { BatchWriter, NO_HEADERS, spanOf, type Span } from './records/batch-writer.js';
import { codecFor, type Codec, type Compression } from './records/compression.js';

/** What brokers that list the requests of transactions, and have none, answer to the first. */
const NO_TRANSACTIONS = ['UNSUPPORTED_VERSION', 'UNSUPPORTED_FOR_MESSAGE_FORMAT', 'INVALID_REQUEST'];
/** Just under the broker's default limit of 1 MiB. */
const BATCH_BYTES = 1_000_000;
/** More than a record's framing and a batch's header take. */
export const RECORD_OVERHEAD = 128;

export interface ProducerOptions {
  /** Without one, records are written at least once and `commit` only waits for them. */
  transactionalId?: string;
  compression?: Compression;
}

interface Transactions {
  identity: TransactionIdentity;
  timeoutMs: number;
}

interface Outbox {
  topic: string;
  partition: number;
  writer: BatchWriter;
  /** What the next batch may hold. */
  batchBytes: number;
  sealed: Buffer[];
  sequence: number;
  enlisted: boolean;
  /** How many records of the open transaction are sealed. */
  records: number;
  /** The offset after the last that was stored, if the broker told it. */
  end?: number;
}

/**
 * Writes records in transactions, each from the first `add` to `commit`. It has one batch of a partition in flight, so
 * nothing is reordered. After any error it is spent: a new one with the same id fences it and aborts what it left open.
 */
export class Producer {
  /** The size of the open transaction. */
  bytes = 0;
  /** Names a record in an error. */
  describe: (topic: string, key: Buffer) => string = () => 'A record';
  /** The broker aborts a transaction that stays open for longer. */
  readonly timeoutMs: number;
  private readonly identity: TransactionIdentity | undefined;
  private readonly delivery: Delivery;
  private readonly outboxes = new Map<string, Outbox[]>();
  private batchBytes = BATCH_BYTES;
  private sending: Promise<void> = Promise.resolve();
  private open = false;

  private constructor(
    private readonly cluster: Cluster,
    private readonly lane: string,
    private readonly compression: Compression,
    private readonly codec: Codec,
    transactions: Transactions | undefined,
  ) {
    this.identity = transactions?.identity;
    this.timeoutMs = transactions?.timeoutMs ?? Infinity;
    this.delivery = new Delivery(cluster, {
      lane,
      transactionalId: this.identity?.transactionalId ?? null,
      describe: (topic, key) => this.describe(topic, key),
    });
  }

  /** With a transactional id, it resolves once the last holder is fenced and its transaction has ended. */
  static async open(cluster: Cluster, options: ProducerOptions = {}): Promise<Producer> {
    const { transactionalId } = options;
    const lane = cluster.sharedLane();
    const compression = await usableCompression(cluster, options.compression ?? 'none');
    const codec = await codecFor(compression);
    const transactions =
      transactionalId === undefined ? undefined : await startTransactions(cluster, lane, transactionalId);
    return new Producer(cluster, lane, compression, codec, transactions);
  }

  /** For topics whose `max.message.bytes` is below the broker's default. */
  limitBatches(maxMessageBytes: number): void {
    this.batchBytes = Math.min(BATCH_BYTES, maxMessageBytes - RECORD_OVERHEAD);
    for (const outbox of this.all()) outbox.batchBytes = this.batchLimit(outbox.topic);
  }

  /** Copies a record into its partition's batch. */
  add(topic: string, partition: number, key: Span, value: Span | null, headers: Buffer): void {
    const outbox = this.outboxes.get(topic)?.[partition] ?? this.createOutbox(topic, partition);
    const size = key.end - key.start + (value ? value.end - value.start : 0) + headers.length;
    if (outbox.writer.size + size > outbox.batchBytes) this.seal(outbox);
    outbox.writer.add(key, value, headers);
    this.bytes += size;
  }

  put(
    topic: string,
    partition: number,
    key: Buffer,
    value: Buffer | null,
    headers: Buffer = NO_HEADERS,
  ): void {
    this.add(topic, partition, spanOf(key), value && spanOf(value), headers);
  }

  /** Starts sending the full batches, once those before them are sent. So the caller encodes while they travel. */
  async push(): Promise<void> {
    if (this.due().length === 0) return;
    await this.sending;
    this.sending = inBackground(this.send());
  }

  /** How many records the open transaction has in each partition of a topic, without those that have none. */
  recordCounts(topic: string): Map<number, number> {
    const counts = new Map<number, number>();
    this.outboxes.get(topic)?.forEach(({ partition, records, writer }) => {
      if (records + writer.count > 0) counts.set(partition, records + writer.count);
    });
    return counts;
  }

  /** Has all records stored, and leaves the transaction open. Returns where its records end in a topic, as far as known. */
  async flush(topic: string): Promise<Map<number, number>> {
    await this.sendAll();
    const ends = new Map<number, number>();
    this.outboxes.get(topic)?.forEach(({ partition, records, end }) => {
      if (records > 0 && end !== undefined) ends.set(partition, end);
    });
    return ends;
  }

  /** Commits the records, together with a group's offsets if they are given. */
  async commit(consumed?: Consumed): Promise<void> {
    await this.sendAll(consumed?.membership.groupId);
    if (consumed) await this.sendOffsets(consumed);
    if (this.open)
      await this.transact((broker, identity) => broker.endTxn({ ...identity, transactionResult: true }));
    this.open = false;
    this.bytes = 0;
    for (const outbox of this.all()) Object.assign(outbox, { enlisted: false, records: 0 });
  }

  /** Tries to abort an open transaction, so that readers need not wait for its timeout. */
  async close(): Promise<void> {
    await this.sending.catch(() => undefined);
    if (!this.open) return;
    await this.transact((broker, identity) => broker.endTxn({ ...identity, transactionResult: false })).catch(
      () => undefined,
    );
    this.open = false;
  }

  private all(): Outbox[] {
    return [...this.outboxes.values()].flat();
  }

  private due(): Outbox[] {
    return this.all().filter((outbox) => outbox.sealed.length > 0);
  }

  /** Not beside the records: a broker that is asked to verify a transaction twice at once fails one of the requests. */
  private async sendOffsets(consumed: Consumed): Promise<void> {
    const { groupId } = consumed.membership;
    await this.cluster.coordinator({ kind: 'group', id: groupId }, this.lane, (broker) =>
      txnOffsetCommit(broker, this.identity!, consumed),
    );
  }

  private createOutbox(topic: string, partition: number): Outbox {
    if (!this.outboxes.has(topic)) this.outboxes.set(topic, []);
    const [writer, batchBytes] = [new BatchWriter(), this.batchLimit(topic)];
    const outbox = {
      topic,
      partition,
      writer,
      batchBytes,
      sealed: [],
      sequence: 0,
      enlisted: false,
      records: 0,
    };
    return (this.outboxes.get(topic)![partition] = outbox);
  }

  private batchLimit(topic: string): number {
    return Math.min(this.batchBytes, this.cluster.limits.batchBytes(topic) - RECORD_OVERHEAD);
  }

  private seal(outbox: Outbox): void {
    const { writer, sequence } = outbox;
    if (writer.count === 0) return;
    outbox.sequence = (sequence + writer.count) % 2 ** 31;
    outbox.records += writer.count;
    const identity = this.identity && {
      ...this.identity,
      producerId: BigInt(this.identity.producerId),
      sequence,
    };
    outbox.sealed.push(writer.seal(this.compression, this.codec, identity));
    outbox.batchBytes = this.batchLimit(outbox.topic);
  }

  private async sendAll(groupId?: string): Promise<void> {
    await this.sending;
    for (const outbox of this.all()) this.seal(outbox);
    await this.send(groupId);
  }

  /** A group whose offsets will follow is added to the transaction while the records travel. */
  private async send(groupId?: string): Promise<void> {
    const due = this.due();
    const backlogs = due.map(({ topic, partition, sealed }): Backlog => ({
      topic,
      partition,
      batches: sealed.splice(0),
    }));
    await this.enlist(due.filter((outbox) => !outbox.enlisted));
    await allOf([
      this.delivery.send(backlogs),
      ...(groupId === undefined ? [] : [this.enlistGroup(groupId)]),
    ]);
    for (const [i, outbox] of due.entries()) outbox.end = backlogs[i]!.end;
  }

  /** On another connection than the records, since a broker serves one request at a time on each. */
  private async enlistGroup(groupId: string): Promise<void> {
    await this.transact(
      (broker, identity) => broker.addOffsetsToTxn({ ...identity, groupId }),
      `${this.lane}-beside`,
    );
  }

  private async enlist(outboxes: Outbox[]): Promise<void> {
    if (!this.identity || outboxes.length === 0) return;
    const topics = [...new Set(outboxes.map((outbox) => outbox.topic))].map((topic) => ({
      topic,
      partitions: outboxes.filter((outbox) => outbox.topic === topic).map((outbox) => outbox.partition),
    }));
    await this.transact((broker, identity) => broker.addPartitionsToTxn({ ...identity, topics }));
    for (const outbox of outboxes) outbox.enlisted = true;
  }

  private transact(
    request: (broker: Broker, identity: TransactionIdentity) => Promise<unknown>,
    lane: string = this.lane,
  ): Promise<unknown> {
    const identity = this.identity!;
    this.open = true;
    return this.cluster.coordinator({ kind: 'transaction', id: identity.transactionalId }, lane, (broker) =>
      request(broker, identity),
    );
  }
}

async function usableCompression(cluster: Cluster, wanted: Compression): Promise<Compression> {
  if (wanted === 'zstd' && !(await cluster.offers(carriesZstd))) cluster.refuseCompression(wanted);
  return wanted === 'none' ? wanted : cluster.limits.compression(wanted);
}

/** Takes a transactional id, with the longest timeout of ours that the broker allows. */
async function startTransactions(
  cluster: Cluster,
  lane: string,
  transactionalId: string,
): Promise<Transactions> {
  const missing = await cluster.offers(missingTransactionApis);
  if (missing.length > 0) throw noTransactions(`it lacks ${missing.join(', ')}`);
  const offer = cluster.limits.transactionTimeoutMs;
  for (;;) {
    const timeoutMs = offer.value;
    try {
      const { producerId, producerEpoch } = await cluster.coordinator(
        { kind: 'transaction', id: transactionalId },
        lane,
        (broker) => broker.initProducerId({ transactionalId, transactionTimeout: timeoutMs }),
      );
      return { identity: { transactionalId, producerId, producerEpoch }, timeoutMs };
    } catch (error) {
      const type = brokerError(error) ?? '';
      if (NO_TRANSACTIONS.includes(type)) throw noTransactions(`it answers ${type}`);
      if (type !== 'INVALID_TRANSACTION_TIMEOUT') throw error;
      if (!offer.refuse(timeoutMs)) throw noTransactions('its transaction.max.timeout.ms is under a second');
    }
  }
}

function noTransactions(evidence: string): TailraceError {
  return new TailraceError(
    'KAFKA_NO_TRANSACTIONS',
    `Tailrace needs transactions, and the broker has none: ${evidence}. Azure Event Hubs has them in the Premium and Dedicated tiers, and not in Basic or Standard. Elsewhere, turn them on.`,
  );
}
