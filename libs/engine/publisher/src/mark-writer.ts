import type { Checkpoint, Definition, HeldVersion, KafkaContext, Mark } from '#libs/engine/pipeline';
import { listOffsets, partitionRange, type Producer } from '#libs/platform/kafka';

/** What a mark says besides its offsets. */
export type WholeVersion = Omit<HeldVersion, 'sequence'> & { definition: Definition };

/** Another producer has moved the events from where their mark expected them. The transaction must not commit. */
export class OffsetsMoved extends Error {}

/**
 * Ends a publisher's transactions, with a mark in those that complete a version. The broker tells the events' offsets only
 * once it has stored them, and a mark that waited for that would cost each commit a round trip. So once the offsets have
 * proved predictable, the mark travels with the events, and is checked before the transaction commits.
 */
export class MarkWriter {
  /** For each partition, where its next event is expected. That is past the last transaction's control record. */
  private readonly next: number[];
  private isPredictable = false;
  private hasUnmarkedEvents: boolean;
  private isStartingOver = false;

  private constructor(
    private readonly kafka: KafkaContext,
    private readonly pipeline: string,
    private readonly producer: Producer,
    /** For each partition, an offset above all events so far. */
    private ends: number[],
    private last: Mark | undefined,
  ) {
    this.next = [...ends];
    // A mark's offset may stop short of the control record after its last event.
    this.hasUnmarkedEvents = !last || ends.some((end, i) => end > last.offsets[i]! + 1);
  }

  /** Call it once the last publisher is fenced. */
  static async open(
    kafka: KafkaContext,
    pipeline: string,
    producer: Producer,
    partitions: number,
  ): Promise<MarkWriter> {
    const ends = await endsOf(kafka, pipeline, partitions);
    return new MarkWriter(kafka, pipeline, producer, ends, kafka.checkpoints.mark(pipeline));
  }

  /** Whether the last mark is of this checkpoint's version, and no event has been published since. */
  covers({ epoch, version }: Checkpoint): boolean {
    if (this.hasUnmarkedEvents || this.producer.recordCounts(this.topic).size > 0) return false;
    return this.last?.epoch === epoch && this.last.version === version;
  }

  /** The next mark's version does not follow from the earlier ones. */
  startOver(): void {
    this.isStartingOver = true;
  }

  /** With `mayPredict` it can throw {@link OffsetsMoved}, so that is for work that is cheap to do again. */
  async commit(whole: WholeVersion | undefined, mayPredict: boolean): Promise<void> {
    const added = this.producer.recordCounts(this.topic);
    const expected = this.ends.map((end, i) => (added.has(i) ? this.next[i]! + added.get(i)! : end));
    const isEarly = added.size === 0 || (mayPredict && this.isPredictable);
    let mark = whole && isEarly ? this.write(whole, expected) : undefined;

    const ends = await this.store(added);
    const isAsExpected = ends.every((end, i) => end === expected[i]);
    if (mark && !isAsExpected) throw new OffsetsMoved();
    mark ??= whole && this.write(whole, ends);
    await this.producer.commit();

    // Brokers differ in how many offsets a transaction takes, which shows only in a partition's second.
    const isProof = [...added.keys()].some((i) => this.next[i]! > this.ends[i]!);
    this.isPredictable = isAsExpected && (this.isPredictable || isProof);
    for (const i of added.keys()) this.next[i] = ends[i]! + 1;
    this.ends = ends;
    this.last = mark ?? this.last;
    this.isStartingOver &&= !mark;
    this.hasUnmarkedEvents = !mark && (this.hasUnmarkedEvents || added.size > 0);
  }

  private get topic(): string {
    return this.kafka.names.changes(this.pipeline);
  }

  /** Sends the open transaction's records, and returns where the partitions end then. */
  private async store(added: ReadonlyMap<number, number>): Promise<number[]> {
    const stored = await this.producer.flush(this.topic);
    const isKnown = [...added.keys()].every((partition) => stored.has(partition));
    const listed = isKnown ? undefined : await endsOf(this.kafka, this.pipeline, this.ends.length);
    return this.ends.map((end, i) => (added.has(i) ? (stored.get(i) ?? listed![i]!) : end));
  }

  private write({ definition, ...version }: WholeVersion, offsets: number[]): Mark {
    const { stream, topicIds, schemaIds, schema } = definition;
    // From the clock, so that it still rises after the checkpoints were lost.
    const sequence = Math.max((this.last?.sequence ?? 0) + 1, Date.now());
    const firstEpoch = this.isStartingOver ? version.epoch : this.last?.firstEpoch;
    const mark = {
      ...version,
      sequence,
      firstEpoch,
      stream,
      topicId: topicIds.changes,
      offsets,
      schemaIds,
      schema,
    };
    this.kafka.checkpoints.writeMark(this.producer, this.pipeline, mark, this.last);
    return mark;
  }
}

async function endsOf(kafka: KafkaContext, pipeline: string, count: number): Promise<number[]> {
  const partitions = partitionRange(count);
  const ends = await listOffsets(kafka.cluster, kafka.names.changes(pipeline), partitions, 'end');
  return partitions.map((partition) => ends.get(partition)!);
}
