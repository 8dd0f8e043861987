import { rowsMoved } from '#libs/contracts/source';
import {
  encodedRow,
  matchColumns,
  needsRewrite,
  RowCodec,
  rowConverter,
  type EncodedRow,
} from '#libs/core/change';
import { TailraceError } from '#libs/core/errors';
import { EventParser, type Definition, type KafkaContext, type Feed } from '#libs/engine/pipeline';
import {
  groupOffsets,
  listOffsets,
  partitionRange,
  readToEnd,
  WIRE_PREFIX_BYTES,
  wirePrefix,
  type KafkaRecord,
} from '#libs/platform/kafka';
import { RecordFinder } from './record-finder.js';

/** Stands for a row that exists but whose values are in doubt. No real row is empty. */
export const UNKNOWN_ROW = Buffer.alloc(0);

/** Goes before a row that targets hold in a former shape or type, so that it equals no row of the source. None starts so. */
const OUTDATED = Buffer.of(0xff);

/** The values of a row that {@link PublishedState} gave, if they are known. */
export function valuesOf(published: Buffer | null): Buffer | undefined {
  if (!published?.length) return undefined;
  return published[0] === OUTDATED[0] ? published.subarray(1) : published;
}

/**
 * A record. Its key has the wire prefix, which for the present key is that of `schemaIds.key`. Its row is in the definition's
 * schema, to be compared as it is and read through {@link valuesOf}.
 */
export interface PublishedRow extends EncodedRow {
  place: number;
}

/** Records by place, as {@link PublishedState} gives them. */
export type Records = Pick<PublishedState, 'places' | 'all' | 'at' | 'close'>;

/** Where a reader of one of the topics stands. */
export interface ReadFrom {
  feed: Feed;
  offsets: ReadonlyMap<number, number>;
}

/** The offsets of one partition that are read, and the place of the first. */
interface Range {
  feed: Feed;
  partition: number;
  from: number;
  to: number;
  first: number;
}

/**
 * What a pipeline has published: the latest topic, and then the changes that the compactor has not passed on yet. Each
 * record has a place, by which it can be fetched again.
 */
export class PublishedState {
  /** How many places there are, once `all` has ended. */
  places = 0;
  private readonly ranges: Range[] = [];
  private readonly parsers: Record<Feed, EventParser>;
  private readonly codec: RowCodec;
  private readonly converters = new Map<RowCodec, (row: Buffer) => Buffer>();
  private finder: { range: Range; records: RecordFinder } | undefined;

  /**
   * With `isLive` the pipeline publishes meanwhile, so compaction may remove a record whose key has changed since. With
   * `start`, it gives only what that reader has yet to get.
   */
  constructor(
    private readonly kafka: KafkaContext,
    private readonly pipeline: string,
    private readonly definition: Definition,
    private readonly isLive: boolean,
    private readonly signal: AbortSignal,
    private readonly start?: ReadFrom,
  ) {
    const parserOf = (feed: Feed): EventParser => new EventParser(kafka.schemas, feed, definition);
    this.parsers = { latest: parserOf('latest'), changes: parserOf('changes') };
    this.codec = new RowCodec(definition.schema.columns);
  }

  /** Oldest first, so that each key's last entry is its state. */
  async *all(): AsyncGenerator<PublishedRow[]> {
    const { kafka, pipeline, signal, start } = this;
    const partitions = partitionRange(this.definition.partitions);
    const readsChanges = start?.feed === 'changes';
    const uncompacted = readsChanges ? start.offsets : await compactorOffsets(kafka, pipeline, partitions);
    for (const feed of readsChanges ? (['changes'] as const) : (['latest', 'changes'] as const)) {
      const topic = kafka.names[feed](pipeline);
      const from =
        feed === 'changes'
          ? uncompacted
          : (start?.offsets ?? (await listOffsets(kafka.cluster, topic, partitions, 'start')));
      const ends = await listOffsets(kafka.cluster, topic, partitions, 'end');
      const ranges = partitions.map((at) => this.addRange(feed, at, from.get(at)!, ends.get(at)!));
      for await (const { partition, records } of readToEnd(kafka.cluster, topic, partitions, {
        from,
        signal,
      })) {
        const range = ranges[partition]!;
        yield await this.rowsOf(
          range,
          records.filter(({ offset }) => offset < range.to),
        );
      }
    }
  }

  /** The records at these ascending places. Call `close` after the last use. */
  async *at(places: readonly number[]): AsyncGenerator<PublishedRow[]> {
    for (const range of this.ranges) {
      const { first, from, to } = range;
      const offsets = places
        .filter((at) => at >= first && at < first + to - from)
        .map((at) => at - first + from);
      if (offsets.length === 0) continue;
      let found = 0;
      for await (const records of this.finderOf(range).find(offsets)) {
        found += records.length;
        yield await this.rowsOf(range, records);
      }
      if (found < offsets.length && !this.isLive) throw rowsMoved();
    }
  }

  close(): void {
    this.finder?.records.close();
    this.finder = undefined;
  }

  private addRange(feed: Feed, partition: number, from: number, to: number): Range {
    const range = { feed, partition, from, to: Math.max(from, to), first: this.places };
    this.ranges.push(range);
    this.places += range.to - from;
    return range;
  }

  private finderOf(range: Range): RecordFinder {
    if (this.finder?.range === range) return this.finder.records;
    this.close();
    const topic = this.kafka.names[range.feed](this.pipeline);
    this.finder = {
      range,
      records: new RecordFinder(this.kafka.cluster, topic, range.partition, this.signal),
    };
    return this.finder.records;
  }

  private async rowsOf({ feed, first, from }: Range, records: KafkaRecord[]): Promise<PublishedRow[]> {
    const parser = this.parsers[feed];
    const { schemaIds, widerKeyIds } = this.definition;
    const isUsual = (await parser.prepare(records)) && !widerKeyIds;
    const rows: PublishedRow[] = [];
    for (const record of records) {
      const verdict = parser.parse(record);
      if (verdict === 'foreign') continue;
      const { buffer, keyStart, keyEnd } = record;
      const { rowStart, rowEnd } = parser;
      const place = first + record.offset - from;
      if (isUsual && verdict !== 'damaged') rows.push({ buffer, keyStart, keyEnd, rowStart, rowEnd, place });
      else {
        const key = widerKeyIds?.includes(buffer.readInt32BE(keyStart + 1))
          ? Buffer.concat([wirePrefix(schemaIds.key), record.key!.subarray(WIRE_PREFIX_BYTES)])
          : record.key!;
        rows.push(publishedRow(key, verdict === 'damaged' ? UNKNOWN_ROW : this.rowOf(parser, buffer), place));
      }
    }
    return rows;
  }

  private rowOf({ rowStart, rowEnd, schemaId, schema }: EventParser, buffer: Buffer): Buffer | null {
    if (rowStart < 0) return null;
    const { envelope, row } = this.definition.schemaIds;
    const bytes = buffer.subarray(rowStart, rowEnd);
    if (schemaId === envelope || schemaId === row) return bytes;
    const older = schema!.codec;
    if (!this.converters.has(older)) this.converters.set(older, converter(older, this.codec));
    return this.converters.get(older)!(bytes);
  }
}

export function publishedRow(key: Buffer, row: Buffer | null, place: number): PublishedRow {
  return Object.assign(encodedRow(key, row), { place });
}

/** Brings a published row to other columns. */
export function converter(from: RowCodec, to: RowCodec): (row: Buffer) => Buffer {
  const convert = rowConverter(from.columns, to.columns);
  const outdated = matchColumns(from.columns, to.columns).filter(
    (at, i) => at >= 0 && needsRewrite(from.columns[at]!, to.columns[i]!),
  );
  return (bytes) => {
    const row = from.decode(bytes);
    const converted = to.encode(convert(row));
    return outdated.some((at) => row[at] !== null) ? Buffer.concat([OUTDATED, converted]) : converted;
  };
}

export async function compactorOffsets(
  kafka: KafkaContext,
  pipeline: string,
  partitions: number[],
): Promise<Map<number, number>> {
  const { cluster, names } = kafka;
  const passedOn = await listOffsets(cluster, names.latest(pipeline), partitions, 'stable');
  const committed = await groupOffsets(
    cluster,
    names.compactorGroup(pipeline),
    names.changes(pipeline),
    partitions,
  );
  const starts = await listOffsets(cluster, names.changes(pipeline), partitions, 'start');
  return new Map(
    partitions.map((partition) => {
      const offset = committed.get(partition)?.offset ?? (passedOn.get(partition) === 0 ? 0 : -1);
      if (offset >= starts.get(partition)!) return [partition, offset];
      const reason = `The resync of ${pipeline} waits for its compactor, which has lost its place. Make sure that the compactor runs.`;
      throw new TailraceError('COMPACTOR_NEEDED', reason, { action: 'retry' });
    }),
  );
}
