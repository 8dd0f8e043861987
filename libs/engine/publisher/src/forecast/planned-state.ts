import { fingerprintOf, type Evolved } from '#libs/contracts/source';
import { keyColumnsOf, type Column } from '#libs/core/change';
import type { PipelineConfig } from '#libs/core/config';
import type { Json } from '#libs/core/text';
import { requireIntact, type Checkpoint, type Definition, type KafkaContext } from '#libs/engine/pipeline';
import { listOffsets, partitionRange } from '#libs/platform/kafka';
import { PublishedState, type ReadFrom } from '../resync/published-state.js';
import type { Standing } from '../resync/resync-order.js';
import type { PlannedEvents } from './planned-events.js';
import { PlannedRecords } from './planned-records.js';

/** A pipeline's stored state as a run would move it on, in this process alone. It stands where a `Publisher` would. */
export class PlannedState implements Standing {
  checkpoint: Checkpoint | undefined;
  definition: Definition | undefined;
  readonly events: PlannedEvents[] = [];
  /** The stored definition, if its topics are still there for sinks to go on in. */
  resumed: Definition | undefined;
  private hasOtherTopics = false;

  /** `entries` is the map that the source was opened with. */
  constructor(
    readonly kafka: KafkaContext,
    readonly pipeline: PipelineConfig,
    private readonly entries: Map<string, Json>,
  ) {
    this.checkpoint = kafka.checkpoints.checkpoint(pipeline.name);
    this.definition = kafka.checkpoints.definition(pipeline.name);
  }

  /** Throws what the source would on finding other topics or schemas than it left. */
  async inspectTopics(byOperator: boolean): Promise<void> {
    const { kafka, definition } = this;
    const { name } = this.pipeline;
    const { changes, latest, isCopy } = await kafka.topics.data.inspect(name, definition);
    if (!definition) {
      const partitions = partitionRange(latest.now?.leaders.length ?? 0);
      const ends = latest.now ? await listOffsets(kafka.cluster, latest.name, partitions, 'end') : [];
      this.hasOtherTopics = [...ends.values()].some((end) => end > 0);
      return;
    }
    await kafka.schemas.verify(name, definition);
    if (!isCopy && !byOperator)
      for (const topic of [changes, latest]) requireIntact(name, topic, definition.partitions);
    this.hasOtherTopics = !changes.keptId || !latest.keptId;
    this.resumed = this.hasOtherTopics ? undefined : definition;
  }

  isOutOfStep(): Promise<boolean> {
    return Promise.resolve(this.hasOtherTopics || (this.definition !== undefined && !this.checkpoint));
  }

  /** As `Publisher.define`, with schemas that are not registered. */
  define({ schema, retiredColumns, keyChanged }: Evolved, inputs: Column[]): Definition {
    const { definition: last, pipeline } = this;
    const { schemas } = this.kafka;
    const keeps = last && !keyChanged;
    const key = keeps ? last.schemaIds.key : schemas.unregistered('key', keyColumnsOf(schema));
    const isSame = JSON.stringify(schema.columns) === JSON.stringify(last?.schema.columns);
    const idOf = (role: 'row' | 'envelope'): number =>
      isSame ? last!.schemaIds[role] : schemas.unregistered(role, schema.columns);
    const retired = last && !keeps ? [last.schemaIds.key, ...(last.widerKeyIds ?? [])] : [];
    return (this.definition = {
      ...(last ?? { stream: 'plan', streamSince: 0, partitions: 1, topicIds: { changes: '', latest: '' } }),
      ...{ sourceType: pipeline.source.type, transforms: fingerprintOf(pipeline) },
      ...{ schema, retiredColumns, inputs },
      schemaIds: { key, row: idOf('row'), envelope: idOf('envelope') },
      retiredKeyIds: [...(last?.retiredKeyIds ?? []), ...retired],
      widerKeyIds: keeps ? last.widerKeyIds : undefined,
    });
  }

  commit(checkpoint: Checkpoint, entries?: ReadonlyMap<string, Json>): void {
    this.checkpoint = checkpoint;
    this.hasOtherTopics = false;
    for (const [name, value] of entries ?? []) {
      if (value === null) this.entries.delete(name);
      else this.entries.set(name, value);
    }
  }

  /** Gives the records as they stand now, whatever is planned later: all, or what a reader has yet to get. */
  recordsNow(signal: AbortSignal): (start?: ReadFrom) => PlannedRecords {
    const { kafka, pipeline, definition, resumed } = this;
    const events = [...this.events];
    return (start) =>
      new PlannedRecords(
        definition!,
        resumed && new PublishedState(kafka, pipeline.name, definition!, true, signal, start),
        events,
      );
  }
}
