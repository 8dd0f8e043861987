import type { Change, Sink, SinkPlugin } from '#libs/contracts/sink';
import type { PipelineConfig } from '#libs/core/config';
import type {
  WorkerStatus,
  PartitionAssignment,
  Definition,
  KafkaContext,
  Feed,
} from '#libs/engine/pipeline';
import type { Positions } from '../positions.js';

export type AuditPositions = Pick<
  Positions,
  'settled' | 'stored' | 'auditNotes' | 'origin' | 'hasNewTarget' | 'areInTarget' | 'targetId' | 'commit'
>;

/**
 * The sink's worker, as its audit sees it. The audit runs in steps between the worker's batches, never beside them, so
 * within a step no change reaches the worker's partitions in the target.
 */
export interface AuditHost {
  kafka: KafkaContext;
  status: WorkerStatus;
  assignment: PartitionAssignment;
  pipeline: PipelineConfig;
  sinkName: string;
  feed: Feed;
  plugin: SinkPlugin;
  options: unknown;
  sink: Sink;
  positions: AuditPositions;
  /** The one that the target was last prepared for. */
  definition(): Definition;
  /** In their Avro form, as latin1 text. */
  parkedKeys(): ReadonlyMap<string, unknown>;
  /** The most rows to handle at once. */
  batchRows(): number;
  /** Waits until the throttle has room for so many rows. */
  admit(rows: number): Promise<void>;
  /** Records in the target that it holds writes which no offset stands for, so that a restore which undoes them shows. */
  countRewrite(): Promise<void>;
  /** Whether all the target's rows may have been replaced since the last call. */
  wasRewritten?(): Promise<boolean>;
  /** Writes without moving the offsets, which the target checks all the same. Returns the changes that were parked. */
  write(changes: Change[]): Promise<Set<Change>>;
}

/** Work that gives way to the worker at each `yield`. */
export type Steps<Result = void> = AsyncGenerator<void, Result>;
