import { TailraceError } from '#libs/core/errors';
import { listOffsets, newestPerKey, TopicReader, type Slice } from '#libs/platform/kafka';
import type { KafkaContext } from '../kafka-context.js';
import type { Definition } from '../topics/checkpoints.js';
import { VERIFY_EVERY_MS } from '../topics/topics.js';
import type { PartitionAssignment } from './consumption.js';
import type { WorkerStatus } from './worker-status.js';

/** In multiples of `limits.batch`. */
const WIDEST_WINDOW = 4;
const BACKLOG_WAIT_MS = 1000;

/** Reads an assignment's partitions, and knows when a drain that was asked for is complete. */
export class PartitionConsumer {
  readonly reader: TopicReader;
  private target: { ticket: number; offsets: Map<number, number> } | undefined;
  /** A window has records, and waits for more. */
  private isGathering = false;
  private verifiedAt = Date.now();

  constructor(
    private readonly kafka: KafkaContext,
    private readonly status: WorkerStatus,
    private readonly assignment: PartitionAssignment,
    from: ReadonlyMap<number, number>,
  ) {
    const { signal, topic } = assignment;
    const { pipeline } = status.report();
    this.reader = new TopicReader(kafka.cluster, topic, from, kafka.config.limits.batch);
    for (const bell of [status.changed, kafka.control.table.changes(pipeline)])
      bell.listen(() => this.reader.wake(), signal);
  }

  /**
   * The next window; empty after `waitMs`, or when the worker has something else to look at. It closes at once when
   * there is no backlog. When there is one and keys repeat, it widens, since each record more then saves a write.
   */
  async window({ waitMs = Infinity, lingerMs = 0, keepAll = false } = {}): Promise<Slice[]> {
    const { batch } = this.kafka.config.limits;
    const window = new Map<number, Slice>();
    let slices = await this.read(waitMs);
    this.isGathering = true;
    const closesAt = Date.now() + lingerMs;
    let [bytes, seen] = [0, 0];
    while (slices.length > 0) {
      for (const slice of slices) {
        const earlier = window.get(slice.partition);
        const records = earlier ? earlier.records.concat(slice.records) : slice.records;
        const compacted = slice.compacted || earlier?.compacted === true;
        window.set(slice.partition, {
          ...slice,
          compacted,
          fetched: [...(earlier?.fetched ?? []), ...slice.fetched],
          records: keepAll ? records : newestPerKey(records),
        });
        bytes += slice.bytes;
        seen += slice.records.length;
      }
      const kept = [...window.values()].reduce((sum, slice) => sum + slice.records.length, 0);
      const room = bytes < batch * (kept * 2 < seen ? WIDEST_WINDOW : 1 / 2);
      const lingerLeft = this.status.draining ? 0 : closesAt - Date.now();
      if (!room || (this.reader.backlog === 0 && lingerLeft <= 0)) break;
      slices = await this.read(this.reader.backlog > 0 ? BACKLOG_WAIT_MS : lingerLeft);
    }
    this.isGathering = false;
    return [...window.values()];
  }

  /** Ends the wait for a window's first records. One that lingers for more is left to it. */
  wakeIfIdle(): void {
    if (!this.isGathering) this.reader.wake();
  }

  private async read(waitMs: number): Promise<Slice[]> {
    const { kafka, status, assignment, reader } = this;
    if (Date.now() - this.verifiedAt >= VERIFY_EVERY_MS) {
      const { pipeline } = status.report();
      await kafka.topics.verify(pipeline, assignment.definition, { routine: true });
      if (kafka.checkpoints.definition(pipeline)?.stream !== assignment.definition.stream)
        throw restarted(pipeline);
      this.verifiedAt = Date.now();
    }
    if (status.draining && this.target?.ticket !== status.drainTicket) {
      const ticket = status.drainTicket;
      this.target = {
        ticket,
        offsets: await listOffsets(kafka.cluster, assignment.topic, assignment.partitions, 'end'),
      };
    }
    const slices = this.drained
      ? []
      : await reader.read(Math.min(waitMs, VERIFY_EVERY_MS), assignment.signal);
    status.update({ backlog: reader.backlog });
    return slices;
  }

  /** All that a drain asked for has been read. The worker calls {@link finishDrain} once it has been handled too. */
  get drained(): boolean {
    return this.target !== undefined && this.reader.hasReached(this.target.offsets);
  }

  finishDrain(): void {
    if (!this.drained) return;
    this.status.caughtUp(this.target!.ticket);
    this.target = undefined;
  }

  /** The definition as of now. Throws if the topics have begun another life since the worker took its partitions. */
  async freshDefinition(): Promise<Definition> {
    const { pipeline } = this.status.report();
    const definition = await this.kafka.definition(pipeline, this.assignment.signal);
    if (definition?.stream !== this.assignment.definition.stream) throw restarted(pipeline);
    return definition;
  }
}

export function restarted(pipeline: string): TailraceError {
  return new TailraceError('PIPELINE_RESTARTED', `The topics of ${pipeline} were recreated; starting over.`, {
    action: 'retry',
  });
}
