import type { Offsets } from '#libs/contracts/sink';
import { Backoff, Bell, sleep } from '#libs/core/async';
import { hasCode, messageOf } from '#libs/core/errors';
import type { Feed, KafkaContext, Mark, PartitionAssignment } from '#libs/engine/pipeline';
import { groupOffsets, listOffsets } from '#libs/platform/kafka';

/** A source that commits all the time is sampled no more often than this. */
const SAMPLE_EVERY_MS = 100;
/** A new mark is left alone for this long, unless its rows arrive first. They should not have to share a core with it. */
const ROWS_FIRST_MS = 50;
const MOST_KEPT = 256;

/** A worker that has applied its topic up to these offsets has applied all of the mark's version. */
export interface Milestone {
  mark: Mark;
  offsets: Offsets;
}

/**
 * Turns the source's marks into offsets of the topic that a sink reads. Once the compactor has passed a mark, all its rows
 * lie before the latest topic's end. It asks the brokers nothing while there is no new mark.
 */
export class Milestones {
  /** Rings when there is a new one, or it turns out that there will be none. */
  readonly added = new Bell();
  /** The sink may not see the compactor's offsets, so there will be none. */
  isBlind = false;
  /** Oldest first. */
  private queue: Milestone[] = [];
  private readonly news = new Bell();
  private readonly rows = new Bell();
  private hasNewRows = false;
  /** The sequence of the last mark that was dealt with. */
  private seen = 0;
  /** Rises when what is being looked up must not count. */
  private generation = 0;

  constructor(
    private readonly kafka: KafkaContext,
    private readonly pipeline: string,
    private readonly assignment: PartitionAssignment,
    private readonly feed: Feed,
  ) {}

  /** Never rejects. A fault of the brokers is the worker's to report, since it meets the same. */
  async follow(signal: AbortSignal): Promise<void> {
    const { kafka, pipeline } = this;
    kafka.checkpoints.table.changes(pipeline).listen(() => this.news.ring(), signal);
    const backoff = new Backoff(100, 5000);
    while (!signal.aborted) {
      try {
        await this.awaitNews(signal);
        await this.sample(signal);
        backoff.reset();
        await sleep(SAMPLE_EVERY_MS, signal);
      } catch (error) {
        if (signal.aborted || this.isDenied(error)) return;
        kafka.log.debug(`The version of ${pipeline} was not looked up: ${messageOf(error)}`);
        await sleep(backoff.next(), signal);
      }
    }
  }

  /** The worker has applied records. Their mark may be one that the checkpoints have yet to show. */
  sawRows(): void {
    this.hasNewRows = true;
    this.rows.ring();
    this.news.ring();
  }

  /** For a drain: takes the newest mark now, if the compactor has passed it. */
  async sampleNow(signal: AbortSignal): Promise<void> {
    try {
      await this.kafka.checkpoints.table.sync(signal);
      const { mark, generation } = this;
      if (mark && (await this.isPassedOn(mark, true))) await this.add(mark, generation, signal);
    } catch (error) {
      if (!this.isDenied(error)) throw error;
    }
  }

  /** The newest that these offsets have reached. Those before it are dropped. */
  reachedBy(offsets: Offsets): Milestone | undefined {
    const at = this.queue.findLastIndex((milestone) => hasReached(offsets, milestone.offsets));
    if (at > 0) this.queue.splice(0, at);
    return at < 0 ? undefined : this.queue[0];
  }

  /** A record could not be read, so what was found before may no longer be true. */
  forget(): void {
    this.queue = [];
    this.seen = 0;
    this.generation++;
    this.news.ring();
  }

  /** The newest, unless it has been dealt with. */
  private get mark(): Mark | undefined {
    const mark = this.kafka.checkpoints.mark(this.pipeline);
    return mark?.stream === this.assignment.definition.stream && mark.sequence > this.seen ? mark : undefined;
  }

  private async awaitNews(signal: AbortSignal): Promise<void> {
    while (!this.hasNewRows && !this.mark && !signal.aborted) await this.news.wait(Infinity, signal);
    if (!this.hasNewRows) await this.rows.wait(ROWS_FIRST_MS, signal);
    signal.throwIfAborted();
    if (!this.hasNewRows) return;
    this.hasNewRows = false;
    await this.kafka.checkpoints.table.sync(signal);
  }

  /** It keeps to one mark however many follow, so that a compactor that is always behind still lets the version move. */
  private async sample(signal: AbortSignal): Promise<void> {
    const { mark, generation } = this;
    if (!mark) return;
    const backoff = new Backoff(5, 5000);
    while (!(await this.isPassedOn(mark, false))) {
      if (this.hasNewRows) backoff.reset();
      await (this.hasNewRows ? sleep(backoff.next() * 4, signal) : this.news.wait(backoff.next(), signal));
      signal.throwIfAborted();
      this.hasNewRows = false;
      if (this.mark?.epoch !== mark.epoch) return;
    }
    await this.add(mark, generation, signal);
  }

  private async isPassedOn(mark: Mark, stable: boolean): Promise<boolean> {
    return (
      this.feed === 'changes' ||
      hasCompacted(this.kafka, this.pipeline, mark, this.assignment.partitions, stable)
    );
  }

  private async add(mark: Mark, generation: number, signal: AbortSignal): Promise<void> {
    const { topic, partitions } = this.assignment;
    const [offsets, isSound] = await Promise.all([
      this.feed === 'changes'
        ? new Map(partitions.map((partition) => [partition, mark.offsets[partition]!]))
        : listOffsets(this.kafka.cluster, topic, partitions, 'end'),
      this.isSound(mark, signal),
    ]);
    if (generation !== this.generation || mark.sequence <= this.seen) return;
    this.seen = mark.sequence;
    if (!isSound) return;
    if (this.queue.length >= MOST_KEPT) this.queue = this.queue.filter((_, i) => i % 2 === 0);
    this.queue.push({ mark, offsets });
    this.added.ring();
  }

  /** A worker that has missed changes asks for a resync as it moves past them. Only that resync's mark counts then. */
  private async isSound(mark: Mark, signal: AbortSignal): Promise<boolean> {
    const { control, checkpoints } = this.kafka;
    await control.table.sync(signal);
    const requests = [...control.requests(this.pipeline).values()];
    if (requests.some((request) => request.type === 'resync' && request.automatic)) return false;
    await checkpoints.table.sync(signal);
    return checkpoints.mark(this.pipeline)?.epoch === mark.epoch;
  }

  private isDenied(error: unknown): boolean {
    if (!hasCode(error, 'KAFKA_NOT_ALLOWED')) return false;
    const group = this.kafka.names.compactorGroup(this.pipeline);
    this.kafka.cluster.warnOnce(
      `A sink cannot tell which version its target holds. Grant it Describe on the group ${group}.`,
    );
    this.isBlind = true;
    this.added.ring();
    return true;
  }
}

export function hasReached(offsets: Offsets, goal: Offsets): boolean {
  return [...goal].every(([partition, offset]) => offsets.get(partition)! >= offset);
}

/** Whether the compactor has passed a mark in these partitions. `stable` waits for a transaction that is ending. */
export async function hasCompacted(
  { cluster, names }: KafkaContext,
  pipeline: string,
  mark: Mark,
  partitions: readonly number[],
  stable: boolean = false,
): Promise<boolean> {
  const [group, topic] = [names.compactorGroup(pipeline), names.changes(pipeline)];
  const committed = await groupOffsets(cluster, group, topic, partitions, { stable });
  return partitions.every((partition) => {
    const { offset = 0, note = '' } = committed.get(partition) ?? {};
    const isOfOtherTopic = /^[\da-f]{32}$/.test(note) && note !== mark.topicId;
    return (isOfOtherTopic ? 0 : offset) >= mark.offsets[partition]!;
  });
}
