import { keyColumnsOf, RowCodec, type Column, type Row } from '#libs/core/change';
import { EventParser, type Definition, type Feed, type KafkaContext } from '#libs/engine/pipeline';
import { partitionOf, readToEnd, spanOf, wirePrefix } from '#libs/platform/kafka';
import { KeyWidths } from '../key-widths.js';
import { compactorOffsets } from '../resync/published-state.js';

/** The newest event that a pipeline has published for a key. */
export interface LastRecord {
  /** Null for a delete. */
  row: Row | null;
  /** Those of the schema that it was published in. */
  columns: readonly Column[];
  version: number;
  time: number;
  /** Where it is. In `changes`, the compactor has not passed it on yet. */
  feed: Feed;
  partition: number;
  offset: number;
}

/** Reads the key's partition alone. Undefined if the topics have nothing of the key. */
export async function lastRecordOf(
  kafka: KafkaContext,
  pipeline: string,
  definition: Definition,
  key: Row,
  signal: AbortSignal,
): Promise<LastRecord | undefined> {
  const codec = new RowCodec(keyColumnsOf(definition.schema), 'key');
  const own = spanOf(Buffer.concat([wirePrefix(definition.schemaIds.key), codec.encode(key)]));
  const { buffer: wanted, start, end } = (await KeyWidths.of(kafka.schemas, definition))?.onWire(own) ?? own;
  const partition = partitionOf(wanted, definition.partitions, start, end);
  const uncompacted = await compactorOffsets(kafka, pipeline, [partition]);

  for (const feed of ['changes', 'latest'] as const) {
    const parser = new EventParser(kafka.schemas, feed, definition);
    const reading = { from: feed === 'changes' ? uncompacted : undefined, signal, until: 'stable' } as const;
    let last: LastRecord | undefined;
    for await (const slice of readToEnd(kafka.cluster, kafka.names[feed](pipeline), [partition], reading)) {
      const record = slice.records.findLast(
        ({ buffer, keyStart, keyEnd }) =>
          keyEnd - keyStart === end - start && buffer.compare(wanted, start, end, keyStart, keyEnd) === 0,
      );
      if (!record) continue;
      await parser.prepare([record]);
      if (parser.parse(record) !== 'event') continue;
      const { rowStart, rowEnd, schema, stamp } = parser;
      last = {
        row: rowStart < 0 ? null : schema!.codec.decode(record.buffer, rowStart, rowEnd),
        columns: schema?.codec.columns ?? [],
        ...{ version: stamp.order.version, time: stamp.time, feed, partition, offset: record.offset },
      };
    }
    if (last) return last;
  }
  return undefined;
}
