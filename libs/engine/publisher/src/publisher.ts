import { fingerprintOf, type Evolved, type Reject, type Step } from '#libs/contracts/source';
import { keyColumnsOf, RowCodec, rowToJson, type Column } from '#libs/core/change';
import type { PipelineConfig } from '#libs/core/config';
import type { Json } from '#libs/core/text';
import {
  writeRejected,
  type WorkerStatus,
  type Checkpoint,
  type Definition,
  type KafkaContext,
  type State,
} from '#libs/engine/pipeline';
import {
  listOffsets,
  partitionRange,
  readToEnd,
  WIRE_PREFIX_BYTES,
  type Producer,
} from '#libs/platform/kafka';
import { KeyWidths } from './key-widths.js';
import { ensureLayout, type Layout } from './layout.js';
import { MarkWriter } from './mark-writer.js';

const LONGEST_TRANSACTION_MS = 5000;

export interface Completion {
  entries?: ReadonlyMap<string, Json>;
  /** Requests that this transaction fulfils. */
  requests?: Iterable<string>;
  /** The checkpoint's version is then published whole, and nothing of a later one. It gets a mark with this time. */
  whole?: { time: number | undefined };
}

/** A pipeline's fenced producer and its stored state. Events and the checkpoint that covers them commit together. */
export class Publisher {
  /** Counts of the open transaction. */
  readonly counts = { written: 0, deleted: 0, rejected: 0 };
  /** What the status shows while transactions commit. */
  phase: State = 'running';
  /** Set if the key's type has widened. */
  keyWidths: KeyWidths | undefined;
  /** When the search for the source's present end began. */
  lookedAt = Date.now();
  private definitionIsNew = false;
  private budget = 0;
  private committedAt = Date.now();

  private constructor(
    readonly kafka: KafkaContext,
    readonly pipeline: PipelineConfig,
    readonly status: WorkerStatus,
    readonly producer: Producer,
    readonly marks: MarkWriter,
    readonly layout: Layout,
    readonly maxMessageBytes: number,
    /** As last committed; undefined for a new pipeline. */
    public checkpoint: Checkpoint | undefined,
    public definition: Definition | undefined,
    readonly entries: Map<string, Json>,
  ) {}

  /** Fences the last publisher, and only then reads what it left. */
  static async open(
    kafka: KafkaContext,
    pipeline: PipelineConfig,
    status: WorkerStatus,
    signal: AbortSignal,
  ): Promise<Publisher> {
    const { name } = pipeline;
    const producer = await kafka.producer(kafka.names.sourceTransaction(name));
    await kafka.checkpoints.takeOver(producer, name, signal);
    const definition = kafka.checkpoints.definition(name);
    await kafka.control.table.sync(signal);
    const byOperator = [...kafka.control.requests(name).values()].some(
      (request) => request.type === 'resync' && request.byOperator,
    );
    if (definition) await kafka.schemas.verify(name, definition);
    const layout = await ensureLayout(kafka, pipeline, definition, byOperator);
    const [{ maxMessageBytes }, marks] = await Promise.all([
      kafka.topics.limits(kafka.names.changes(name)),
      MarkWriter.open(kafka, name, producer, layout.partitions),
    ]);
    producer.limitBatches(maxMessageBytes);
    const { checkpoints } = kafka;
    const publisher = new Publisher(
      kafka,
      pipeline,
      status,
      producer,
      marks,
      layout,
      maxMessageBytes,
      checkpoints.checkpoint(name),
      definition,
      checkpoints.entries(name),
    );
    publisher.keyWidths = definition && (await KeyWidths.of(kafka.schemas, definition));
    producer.describe = (topic, key) =>
      topic === kafka.names.changes(name) ? publisher.describeEvent(key) : 'A record';
    await publisher.keepLandmark();
    return publisher;
  }

  /** Whether the data topics were recreated, or hold events that no checkpoint accounts for. */
  async isOutOfStep(): Promise<boolean> {
    if (this.definition)
      return (
        !this.checkpoint || JSON.stringify(this.definition.topicIds) !== JSON.stringify(this.layout.topicIds)
      );
    const { cluster, names } = this.kafka;
    const ends = await listOffsets(
      cluster,
      names.latest(this.pipeline.name),
      partitionRange(this.layout.partitions),
      'end',
    );
    if ([...ends.values()].some((end) => end > 0)) return true;
    // A first transaction that was aborted leaves offsets and no events.
    for await (const slice of readToEnd(
      cluster,
      names.changes(this.pipeline.name),
      partitionRange(this.layout.partitions),
    )) {
      if (slice.records.length > 0) return true;
    }
    return false;
  }

  /** Registers a schema. It becomes the pipeline's with the next commit. */
  async define(
    { schema: wanted, retiredColumns, keyChanged }: Evolved,
    inputs?: Column[],
  ): Promise<Definition> {
    const { name, source } = this.pipeline;
    const last = this.definition;
    const { schemas } = this.kafka;
    const keyId = keyChanged ? undefined : last?.schemaIds.key;
    const { schema, schemaIds } = await schemas.registerNext(name, wanted, keyId);
    const widerKeyIds = last && !keyChanged ? await schemas.registerWiderKey(name, schema, last) : undefined;
    const usedKeyIds = last && [...last.retiredKeyIds, last.schemaIds.key, ...(last.widerKeyIds ?? [])];
    const retiredKeyIds = [...new Set(usedKeyIds)].filter(
      (id) => id !== schemaIds.key && !widerKeyIds?.includes(id),
    );
    const next = {
      ...this.layout,
      sourceType: source.type,
      transforms: fingerprintOf(this.pipeline),
      schema,
      retiredColumns,
      schemaIds,
      retiredKeyIds,
      widerKeyIds,
      inputs,
    };
    this.definitionIsNew ||= Object.entries(next).some(
      ([field, value]) => JSON.stringify(value) !== JSON.stringify(last?.[field as keyof Definition]),
    );
    this.keyWidths = await KeyWidths.of(schemas, next);
    return (this.definition = next);
  }

  /** Names an event in an error, by its key with the wire prefix. */
  describeEvent(key: Buffer): string {
    const codec = new RowCodec(keyColumnsOf(this.definition!.schema), 'key');
    const text = rowToJson(codec.decode(key, WIRE_PREFIX_BYTES, key.length), codec.columns);
    return `The event for key ${text.slice(0, 200)}`;
  }

  reject(input: Reject): void {
    if (this.counts.rejected++ === 0) {
      const where = `"tailrace parked rejected --pipeline ${this.pipeline.name}"`;
      this.status.log.warn(
        { code: input.code, origin: input.origin },
        `${input.reason} It is kept, with any others: see ${where}.`,
      );
    }
    writeRejected(this.producer, this.kafka.names.rejected(this.pipeline.name), input);
  }

  /**
   * Whether it is time to commit. The first transactions of a backlog are small, so that the next stages start early; later
   * ones are large, so that the compactor sees more versions of a key at once.
   */
  get isFull(): boolean {
    const { bytes, timeoutMs } = this.producer;
    const least = this.kafka.config.limits.batch / 4;
    return (
      bytes >= Math.max(least, this.budget) ||
      (bytes > 0 && Date.now() - this.committedAt > Math.min(LONGEST_TRANSACTION_MS, timeoutMs / 4))
    );
  }

  /** The backlog is done, so the next one starts small again. */
  caughtUp(): void {
    this.budget = 0;
  }

  /**
   * What this checkpoint of a step completes. A source without commits is whole only at its end, and a step of several
   * transactions may be the replay of an end of long ago.
   */
  wholeAt(step: Step, checkpoint: Checkpoint): Completion['whole'] {
    if (checkpoint.version === undefined) return undefined;
    if (step.timeOf) return { time: step.timeOf(checkpoint.version) };
    const isNews = step.caughtUp && !this.checkpoint?.pending && !this.marks.covers(checkpoint);
    return isNews ? { time: this.lookedAt } : undefined;
  }

  async commit(checkpoint: Checkpoint, { entries, requests = [], whole }: Completion = {}): Promise<void> {
    const { kafka, producer, counts } = this;
    const { name } = this.pipeline;
    this.budget = Math.min(
      Math.max(this.budget, producer.bytes * 2),
      kafka.config.limits.batch * (this.phase === 'running' ? 4 : 1),
    );
    kafka.checkpoints.write(producer, name, {
      checkpoint,
      entries,
      definition: this.definitionIsNew ? this.definition : undefined,
    });
    for (const id of requests) kafka.control.writeRequest(producer, name, null, id);
    const { epoch, version } = checkpoint;
    await this.marks.commit(
      whole && { epoch, version: version!, time: whole.time, definition: this.definition! },
      !this.checkpoint?.pending && !this.checkpoint?.resync,
    );

    this.checkpoint = checkpoint;
    this.definitionIsNew = false;
    this.committedAt = Date.now();
    for (const [entry, value] of entries ?? []) {
      if (value === null) this.entries.delete(entry);
      else this.entries.set(entry, value);
    }
    if (counts.written + counts.deleted > 0) await this.keepLandmark();
    this.status.progress(counts, this.phase);
    Object.assign(counts, { written: 0, deleted: 0, rejected: 0 });
  }

  /** Only while the definition is a committed one. */
  private async keepLandmark(): Promise<void> {
    if (!this.definition) return;
    const { topicIds, partitions } = this.definition;
    if (topicIds.changes !== this.layout.topicIds.changes) return;
    await this.kafka.landmarks.keep(
      this.pipeline.name,
      'changes',
      topicIds.changes,
      partitionRange(partitions),
    );
  }
}

/**
 * An epoch starts from the clock. So a pipeline that is made again, even on a new cluster, still outranks the orders that
 * its earlier life stamped on documents.
 */
export function nextEpoch(checkpoint: Checkpoint | undefined): number {
  return Math.max((checkpoint?.epoch ?? 0) + 1, Math.floor(Date.now() / 1000));
}
