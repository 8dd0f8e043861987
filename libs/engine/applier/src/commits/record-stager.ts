import { keyText, type EncodedRow } from '#libs/core/change';
import {
  EventParser,
  restarted,
  type Feed,
  type KafkaContext,
  type PartitionAssignment,
} from '#libs/engine/pipeline';
import { newestPerKey, WIRE_PREFIX_BYTES, type KafkaRecord } from '#libs/platform/kafka';
import type { StagedChanges } from './staged-changes.js';

const MOST_KEYS_IN_A_REQUEST = 1000;

/** Stages the events among a topic's records, for as long as the pipeline keeps its key. */
export class RecordStager {
  private readonly parsers: Record<Feed, EventParser>;
  /** The keys whose newest record cannot be read, with a character for each byte. */
  private readonly doubtful = new Set<string>();
  /** The partitions whose last staged event is a row, which no other can have replaced. */
  private readonly endingInRows = new Set<number>();

  constructor(
    private readonly kafka: KafkaContext,
    private readonly pipeline: string,
    private readonly assignment: PartitionAssignment,
    readonly staged: StagedChanges,
  ) {
    const parserOf = (feed: Feed): EventParser => new EventParser(kafka.schemas, feed, assignment.definition);
    this.parsers = { changes: parserOf('changes'), latest: parserOf('latest') };
  }

  /** Whether the staged changes are sure to leave a row in the target. */
  get leavesRows(): boolean {
    return this.endingInRows.size > 0;
  }

  get isInDoubt(): boolean {
    return this.doubtful.size > 0;
  }

  /** Returns the offset of the last event, if there is any. The compactor reports the records that are none. */
  async stage(feed: Feed, partition: number, records: KafkaRecord[]): Promise<number | undefined> {
    const { staged, doubtful } = this;
    const parser = this.parsers[feed];
    if (!(await parser.prepare(records))) {
      await this.followDefinition();
      await parser.prepare(records);
    }
    let last: { offset: number; isRow: boolean } | undefined;
    for (const record of newestPerKey(records)) {
      const verdict = parser.parse(record);
      if (verdict === 'foreign' || verdict === 'retired') continue;
      const { buffer, keyEnd, offset } = record;
      const { rowStart, rowEnd } = parser;
      const keyStart = record.keyStart + WIRE_PREFIX_BYTES;
      const change: EncodedRow = { buffer, keyStart, keyEnd, rowStart, rowEnd };
      if (verdict === 'damaged') {
        if (!this.isRetired(record)) doubtful.add(keyText(change));
        continue;
      }
      if (doubtful.size > 0) doubtful.delete(keyText(change));
      staged.add(change, parser.schemaId, parser.stamp);
      last = { offset, isRow: rowStart >= 0 };
    }
    if (last) this.endingInRows[last.isRow ? 'add' : 'delete'](partition);
    await staged.settle();
    return last?.offset;
  }

  /** Has the source publish the keys that are in doubt again. */
  async askForRepair(): Promise<void> {
    const keys = [...this.doubtful].slice(0, MOST_KEYS_IN_A_REQUEST);
    await this.kafka.control.request(this.pipeline, {
      type: 'resync',
      reason: 'a sink cannot read the newest record of some keys',
      automatic: true,
      repair: keys.map((key) => Buffer.from(key, 'latin1').toString('base64')),
    });
  }

  /** Throws if the pipeline has another key or other topics by now. */
  async followDefinition(): Promise<void> {
    const { definition: first, signal } = this.assignment;
    const definition = await this.kafka.definition(this.pipeline, signal);
    if (definition?.stream !== first.stream || definition.schemaIds.key !== first.schemaIds.key)
      throw restarted(this.pipeline);
    for (const parser of Object.values(this.parsers)) parser.definition = definition;
  }

  clear(): void {
    this.staged.clear();
    this.endingInRows.clear();
  }

  private isRetired({ buffer, keyStart }: KafkaRecord): boolean {
    return this.assignment.definition.retiredKeyIds.includes(buffer.readInt32BE(keyStart + 1));
  }
}
