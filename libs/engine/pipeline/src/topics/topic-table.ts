import { Backoff, Bell, sleep } from '#libs/core/async';
import { hasCode, TailraceError } from '#libs/core/errors';
import {
  isSameTopic,
  landmarkOf,
  listOffsets,
  Producer,
  requireReadable,
  TopicReader,
  type Cluster,
  type KafkaRecord,
  type TopicIdentity,
  type TopicMetadata,
} from '#libs/platform/kafka';
import { decodeStored, encodeStored } from './stored-json.js';

/** Every process follows every source's checkpoints, and none needs each as it comes. After one it rests, unless it is asked to sync. */
const REST_MS = 900;
/** The names of a checkpoint and of the mark that may follow it. */
const ROUTINE = ['', 'mark'];

interface Section {
  values: Map<string, string>;
  changed: Bell;
  revision: number;
}

/** A record's key is its pipeline, and then a slash and a name unless the name is empty. */
function keyOf(pipeline: string, name: string): Buffer {
  return Buffer.from(name ? `${pipeline}/${name}` : pipeline);
}

/** The live content of the first partition of a compacted topic of JSON records, followed from the first `sync` on. */
export class TopicTable {
  /** Rings when the topic turns out to have been deleted and made again. */
  readonly replaced = new Bell();
  private readonly sections = new Map<string, Section>();
  private readonly advanced = new Bell();
  private readonly asked = new Bell();
  private syncs = 0;
  private resting: Promise<void> | undefined;
  private readonly closing = new AbortController();
  private following: Promise<void> | undefined;
  private failure: unknown;
  private position = 0;
  private readable = false;
  /** The life of the topic that was read, with its newest record as the landmark. */
  private life: TopicIdentity | undefined;

  constructor(
    private readonly cluster: Cluster,
    readonly topic: string,
    /** Makes the topic exist. */
    private readonly ensure: () => Promise<TopicMetadata>,
  ) {}

  /** Resolves once the table shows everything written before the call. */
  async sync(signal?: AbortSignal): Promise<void> {
    this.syncs++;
    this.asked.ring();
    await this.reachEnd(signal).finally(() => this.syncs--);
  }

  private async reachEnd(signal: AbortSignal | undefined): Promise<void> {
    const isInDoubt = await this.resting?.then(
      () => false,
      () => true,
    );
    if (!this.life || this.failure || isInDoubt) await this.adopt();
    this.following ??= this.follow();
    const end = (await listOffsets(this.cluster, this.topic, [0], 'end')).get(0)!;
    // An empty topic needs no fetch, and a worker that may not read it would never hear of a command.
    if (end === 0 && !this.readable) await requireReadable(this.cluster, this.topic, end);
    this.readable = true;
    for (const failure = this.failure; this.position < end; await this.advanced.wait(Infinity, signal)) {
      signal?.throwIfAborted();
      this.closing.signal.throwIfAborted();
      if (this.failure && this.failure !== failure) throw this.failure;
    }
  }

  /** A record as it was written. Unlike `get`, it never throws. */
  text(pipeline: string, name: string): string | undefined {
    return this.section(pipeline).values.get(name);
  }

  get<T>(pipeline: string, name: string): T | undefined {
    const text = this.text(pipeline, name);
    return text === undefined
      ? undefined
      : decodeStored<T>(text, `The record ${keyOf(pipeline, name)} in ${this.topic}`);
  }

  /** The records whose name starts with `prefix`, by the rest of their name. */
  under<T>(pipeline: string, prefix: string): Map<string, T> {
    const names = [...this.section(pipeline).values.keys()].filter((name) => name.startsWith(prefix));
    return new Map(names.map((name) => [name.slice(prefix.length), this.get<T>(pipeline, name)!]));
  }

  /** Those that have a record. */
  pipelines(): string[] {
    return [...this.sections].flatMap(([pipeline, { values }]) => (values.size > 0 ? [pipeline] : []));
  }

  /** The names of a pipeline's records. */
  names(pipeline: string): string[] {
    return [...this.section(pipeline).values.keys()];
  }

  /** Rises with each record of the pipeline. */
  revision(pipeline: string): number {
    return this.section(pipeline).revision;
  }

  /** Rings at each record of the pipeline. */
  changes(pipeline: string): Bell {
    return this.section(pipeline).changed;
  }

  /** Adds a record to a producer's transaction. Null removes it. */
  write(producer: Producer, pipeline: string, name: string, value: object | null): void {
    producer.put(this.topic, 0, keyOf(pipeline, name), encodeStored(value));
  }

  /** Writes a record outside any transaction, and resolves once the table shows it. */
  put(pipeline: string, name: string, value: object | null): Promise<void> {
    return this.putAll([pipeline], name, value);
  }

  async putAll(pipelines: readonly string[], name: string, value: object | null): Promise<void> {
    await this.sync();
    const producer = await Producer.open(this.cluster);
    for (const pipeline of pipelines) this.write(producer, pipeline, name, value);
    await producer.commit();
    await this.sync();
  }

  async close(): Promise<void> {
    this.closing.abort(new TailraceError('KAFKA_UNAVAILABLE', 'The Kafka client is closed.'));
    this.advanced.ring();
    await this.following;
  }

  private section(pipeline: string): Section {
    if (!this.sections.has(pipeline))
      this.sections.set(pipeline, { values: new Map(), changed: new Bell(), revision: 0 });
    return this.sections.get(pipeline)!;
  }

  /** What was read from a topic that has since been deleted counts for nothing. */
  private async adopt(): Promise<void> {
    const { life } = this;
    const now = await this.ensure();
    if (life && (await isSameTopic(this.cluster, this.topic, now, life))) return;
    // Another caller was quicker, and may have read on since.
    if (this.life !== life) return;
    this.life = { id: now.id };
    this.position = 0;
    for (const section of this.sections.values()) section.values.clear();
    if (life) this.replaced.ring();
  }

  private async follow(): Promise<void> {
    const { signal } = this.closing;
    const backoff = new Backoff(100, 2000);
    while (!signal.aborted) {
      let reader: TopicReader | undefined;
      try {
        if (this.failure) await this.adopt();
        if (hasCode(this.failure, 'OFFSET_OUT_OF_RANGE')) {
          this.position = (await listOffsets(this.cluster, this.topic, [0], 'start')).get(0)!;
        }
        reader = new TopicReader(this.cluster, this.topic, new Map([[0, this.position]]));
        this.failure = undefined;
        while (!signal.aborted) {
          let isRoutine = false;
          for (const slice of await reader.read(Infinity, signal)) {
            for (const record of slice.records) isRoutine = ROUTINE.includes(this.take(record));
            if (slice.records.length > 0) this.life!.landmark = landmarkOf(0, slice.records.at(-1)!);
            this.position = slice.next;
          }
          backoff.reset();
          this.advanced.ring();
          if (isRoutine && this.syncs === 0)
            await (this.resting = this.rest(signal).finally(() => (this.resting = undefined)));
        }
      } catch (error) {
        this.failure = error;
        this.advanced.ring();
        await sleep(backoff.next(), signal);
      } finally {
        reader?.close();
      }
    }
  }

  /** With no fetch waiting, nothing tells that the topic was deleted meanwhile, so this asks. */
  private async rest(signal: AbortSignal): Promise<void> {
    await this.asked.wait(REST_MS, signal);
    if (signal.aborted) return;
    const now = (await this.cluster.metadata([this.topic])).topics.get(this.topic);
    if (now && (await isSameTopic(this.cluster, this.topic, now, this.life!))) return;
    throw new TailraceError('KAFKA_UNAVAILABLE', `${this.topic} was deleted.`, { action: 'retry' });
  }

  /** Returns the record's name. */
  private take(record: KafkaRecord): string {
    const [pipeline = '', ...rest] = (record.key?.toString() ?? '').split('/');
    const section = this.section(pipeline);
    const name = rest.join('/');
    const value = record.value?.toString();
    if (value === undefined) section.values.delete(name);
    else section.values.set(name, value);
    section.revision++;
    section.changed.ring();
    return name;
  }
}
