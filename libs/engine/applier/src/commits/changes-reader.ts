import type { Offsets } from '#libs/contracts/sink';
import type { KafkaContext, PartitionAssignment, WorkerStatus } from '#libs/engine/pipeline';
import { listOffsets, recycleSlices, TopicReader, type Slice } from '#libs/platform/kafka';
import type { RecordStager } from './record-stager.js';

const FETCH_WAIT_MS = 1000;

/** Reads all partitions of the changes topic, and stages their events up to exact offsets. What lies beyond them waits. */
export class ChangesReader {
  /** For each partition, the offset below which all is staged or applied. */
  readonly next: Map<number, number>;
  /** For each partition, the lowest offset that has all staged and applied events below it. */
  private readonly floor: Map<number, number>;
  private reader: TopicReader;
  /** Fetched, and not staged. */
  private ahead: Slice[] = [];

  constructor(
    private readonly kafka: KafkaContext,
    private readonly status: WorkerStatus,
    private readonly assignment: PartitionAssignment,
    private readonly stager: RecordStager,
    { from, floor }: { from: Offsets; floor: Offsets },
  ) {
    this.next = new Map(from);
    this.floor = new Map(floor);
    this.reader = this.open(assignment.partitions);
  }

  /** Whether no event at or beyond these offsets has been staged or applied. */
  isWithin(offsets: Offsets): boolean {
    return [...this.floor].every(([partition, floor]) => floor <= offsets.get(partition)!);
  }

  /** Stages every event below these offsets, and no other. */
  async stageUpTo(ends: Offsets): Promise<void> {
    const { partitions, signal } = this.assignment;
    for (;;) {
      await this.stageAhead(ends);
      const open = partitions.filter((partition) => this.next.get(partition)! < ends.get(partition)!);
      if (open.length === 0) break;
      // The partitions that are done would go on filling memory with later commits.
      const waiting = this.ahead.reduce((sum, { bytes }) => sum + bytes, 0);
      if (waiting > this.kafka.config.limits.batch) this.reopen(open);
      await this.fetch(FETCH_WAIT_MS);
      signal.throwIfAborted();
    }
    if (this.reader.positions.size < partitions.length) this.reopen(partitions);
  }

  /** Waits for records, unless some are waiting already. Returns whether there are any. */
  async awaitRecords(waitMs: number): Promise<boolean> {
    if (this.ahead.length === 0) await this.fetch(waitMs);
    await this.stageAhead(new Map());
    return this.ahead.length > 0;
  }

  stageFetched(): Promise<void> {
    return this.stageAhead(this.reader.positions);
  }

  /** Moves past the transaction markers at the topic's end, so that they do not count as lag. */
  async passMarkers(): Promise<void> {
    const { topic, partitions, signal } = this.assignment;
    const ends = await listOffsets(this.kafka.cluster, topic, partitions, 'stable');
    while (!this.reader.hasReached(ends) && !(await this.awaitRecords(FETCH_WAIT_MS)))
      signal.throwIfAborted();
  }

  /** Ends the wait of the present or the next `awaitRecords`. */
  wake(): void {
    this.reader.wake();
  }

  close(): void {
    this.reader.close();
  }

  private async fetch(waitMs: number): Promise<void> {
    this.ahead.push(...(await this.reader.read(waitMs, this.assignment.signal)));
    this.status.update({ backlog: this.reader.backlog + this.stager.staged.count });
  }

  /** A partition that `ends` lacks moves only up to its next record. */
  private async stageAhead(ends: Offsets): Promise<void> {
    const slices = this.ahead;
    const waiting = new Set<number>();
    this.ahead = [];
    for (const slice of slices) {
      const { partition, records } = slice;
      if (waiting.has(partition)) {
        this.ahead.push(slice);
        continue;
      }
      const end = ends.get(partition) ?? 0;
      const cut = records.findIndex(({ offset }) => offset >= end);
      const due = cut < 0 ? records : records.slice(0, cut);
      const last = due.length > 0 ? await this.stager.stage('changes', partition, due) : undefined;
      if (last !== undefined) this.floor.set(partition, Math.max(last + 1, this.floor.get(partition) ?? 0));
      this.next.set(partition, cut < 0 ? slice.next : records[cut]!.offset);
      if (cut < 0) continue;
      waiting.add(partition);
      this.ahead.push({ ...slice, records: records.slice(cut) });
    }
    // Slices of one fetch share their memory.
    if (this.ahead.length === 0) recycleSlices(slices);
  }

  private reopen(partitions: number[]): void {
    this.reader.close();
    this.ahead = [];
    this.reader = this.open(partitions);
  }

  private open(partitions: number[]): TopicReader {
    const { cluster, config } = this.kafka;
    const from = new Map(partitions.map((partition) => [partition, this.next.get(partition)!]));
    return new TopicReader(cluster, this.assignment.topic, from, config.limits.batch);
  }
}
