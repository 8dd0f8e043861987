import type { SourceWarning } from '#libs/contracts/source';
import type { Column, PipelineSchema } from '#libs/core/change';
import { TailraceError } from '#libs/core/errors';
import type { Json } from '#libs/core/text';
import type { Producer } from '#libs/platform/kafka';
import { randomUUID } from 'node:crypto';
import type { SourceAudit } from '../audit.js';
import type { Mark } from './marks.js';
import type { TopicTable } from './topic-table.js';

/** What a pipeline is, as its source last published it. It changes rarely. */
export interface Definition {
  /** Names the present life of the pipeline's topics. Sinks store their offsets under it. */
  stream: string;
  /** When that life began. */
  streamSince: number;
  partitions: number;
  /** The broker's, or made-up ones where it gave none. */
  topicIds: { changes: string; latest: string };
  clusterId?: string;
  /** The topics began this life as copies, with the records of an earlier one. */
  isCopy?: boolean;
  sourceType: string;
  /** The transforms that made the rows. When the config's differ, the source resyncs. */
  transforms: string;
  schema: PipelineSchema;
  /** Columns that the source no longer has, and targets still do. */
  retiredColumns: Column[];
  schemaIds: { key: number; envelope: number; row: number };
  /** Key schemas from before a change of key. Their records are only deletes that clear the topics. */
  retiredKeyIds: number[];
  /** Further schemas of the present key, from narrow to wide. A key is under the first that holds it, `schemaIds.key` included. */
  widerKeyIds?: number[];
  /** The source's columns that the transforms read. Absent in a definition of a release that took no notice of void. */
  inputs?: Column[];
}

/** How far a source has published. It is written in the transaction of the events that it covers. */
export interface Checkpoint {
  epoch: number;
  /** The source's own; absent until its first step is complete. */
  position?: Json;
  version?: number;
  /** How many rows the pipeline holds at `position`: one for each key. */
  rows: number;
  /** How many keys have several rows in the source there. Absent under `winnerBy`, and until they have been counted. */
  repeatedKeys?: number;
  /** Where the rows at `position` fall short of the source. */
  warnings?: SourceWarning[];
  /** A step that is partly published: the parts done, the rows done in the next, and the last one's key. */
  pending?: { plan: Json; part: number; rows: number; lastKey?: string };
  /** A resync that has begun, and must end before anything else is published. */
  resync?: { reason: string; everyRow: boolean; acceptReplaced: boolean };
  /** Deletes that wait for the operator. */
  held?: { id: string; deletes: number; rows: number };
}

/**
 * The records of the checkpoints topic: `P`, `P/definition`, `P/mark`, `P/mark/schema`, `P/owner`, `P/audit`, `P/landmark`
 * and `P/entry/NAME`.
 */
export class Checkpoints {
  constructor(readonly table: TopicTable) {}

  /**
   * Writes a mark and reads up to it. A broker that has lost its leadership without knowing it still answers reads, with
   * an old checkpoint, and cannot take a write.
   */
  async takeOver(producer: Producer, pipeline: string, signal: AbortSignal): Promise<void> {
    const mark = randomUUID();
    await this.table.sync(signal);
    this.table.write(producer, pipeline, 'owner', { mark });
    await producer.commit();
    await this.table.sync(signal);
    if (this.table.text(pipeline, 'owner')?.includes(mark)) return;
    throw new TailraceError('KAFKA_FENCED', `Another replica took over the source of ${pipeline}.`, {
      action: 'retry',
    });
  }

  checkpoint(pipeline: string): Checkpoint | undefined {
    return this.table.get(pipeline, '');
  }

  definition(pipeline: string): Definition | undefined {
    return this.table.get(pipeline, 'definition');
  }

  /** The newest mark, unless it is of topics that the pipeline no longer has. */
  mark(pipeline: string): Mark | undefined {
    const mark = this.table.get<Omit<Mark, 'schema'>>(pipeline, 'mark');
    const shape = mark && this.table.get<Pick<Mark, 'schemaIds' | 'schema'>>(pipeline, 'mark/schema');
    if (!mark || !shape || JSON.stringify(shape.schemaIds) !== JSON.stringify(mark.schemaIds))
      return undefined;
    const definition = this.definition(pipeline);
    const isCurrent = mark.stream === definition?.stream && mark.topicId === definition.topicIds.changes;
    return isCurrent ? { ...mark, schema: shape.schema } : undefined;
  }

  /** The schema is large and seldom changes, so it has a record of its own. */
  writeMark(producer: Producer, pipeline: string, { schema, ...mark }: Mark, last: Mark | undefined): void {
    const { schemaIds } = mark;
    if (schema !== last?.schema || schemaIds !== last.schemaIds)
      this.table.write(producer, pipeline, 'mark/schema', { schemaIds, schema });
    this.table.write(producer, pipeline, 'mark', mark);
  }

  audit(pipeline: string): SourceAudit | undefined {
    return this.table.get(pipeline, 'audit');
  }

  entries(pipeline: string): Map<string, Json> {
    return new Map(
      [...this.table.under<{ value: Json }>(pipeline, 'entry/')].map(([name, { value }]) => [name, value]),
    );
  }

  write(
    producer: Producer,
    pipeline: string,
    records: { checkpoint: Checkpoint; definition?: Definition; entries?: ReadonlyMap<string, Json> },
  ): void {
    if (records.definition) this.table.write(producer, pipeline, 'definition', records.definition);
    for (const [name, value] of records.entries ?? []) {
      this.table.write(producer, pipeline, `entry/${name}`, value === null ? null : { value });
    }
    this.table.write(producer, pipeline, '', records.checkpoint);
  }
}
