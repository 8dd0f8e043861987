import type { CommitWriter, Offsets, Sink, TargetPlan } from '#libs/contracts/sink';
import type { PipelineConfig, SinkConfig } from '#libs/core/config';
import { silentLogger } from '#libs/core/errors';
import {
  allowedDeletesOf,
  WorkerStatus,
  type Definition,
  type Feed,
  type KafkaContext,
  type PartitionAssignment,
} from '#libs/engine/pipeline';
import { partitionRange } from '#libs/platform/kafka';
import { Journal } from './audit/journal.js';
import { CommitPositions } from './commits/commit-positions.js';
import { Positions } from './positions.js';
import type { SinkJob } from './sink-worker.js';

/** How a sink would begin. */
export interface SinkOutlook {
  /** Where it would read on. Undefined if it would start over, and get every row. */
  from: Offsets | undefined;
  /** The target has nothing of this sink's. */
  isNew: boolean;
  /** It would compare the whole target with the latest topic, whatever the target holds. */
  compares: boolean;
  /** How many extra rows that comparison may prune before the guard counts. */
  allowedDeletes: number;
}

export interface OutlookSubject {
  pipeline: PipelineConfig;
  sink: SinkConfig;
  writesWholeVersions: boolean;
  feed: Feed;
  definition: Definition;
  target: Sink;
  plan: TargetPlan;
}

/** Finds a sink's place as its worker would, without taking its partitions. Throws if it has missed changes. */
export async function outlookOf(kafka: KafkaContext, subject: OutlookSubject): Promise<SinkOutlook> {
  const { pipeline, sink, feed, definition } = subject;
  const { name, audit } = pipeline;
  const assignment = {
    definition,
    topic: kafka.names[feed](name),
    partitions: partitionRange(definition.partitions),
    session: { confirm: () => Promise.resolve() },
  } as PartitionAssignment;
  const open = subject.writesWholeVersions ? commitPlace : defaultPlace;
  const { positions, startsOver } = await open(kafka, assignment, subject);

  const journal = new Journal(positions.auditNotes);
  const asked = kafka.control.auditRequest(name, sink.name);
  const request = asked && !journal.hasServed(asked.mark) ? asked : undefined;
  const isDue = audit !== undefined && journal.begunAt + audit.every <= Date.now();
  const isOwed = positions.origin === 'restored' || journal.owed !== undefined || journal.isUnderWay;
  return {
    from: startsOver ? undefined : positions.settled,
    isNew: positions.origin === 'unknown',
    compares: isOwed || isDue || request !== undefined,
    allowedDeletes: request ? allowedDeletesOf(request) : journal.allowedDeletes,
  };
}

interface Place {
  positions: Pick<Positions, 'auditNotes' | 'origin' | 'settled'>;
  startsOver: boolean;
}

async function defaultPlace(
  kafka: KafkaContext,
  assignment: PartitionAssignment,
  { pipeline, sink, feed, target, plan: { offsets } }: OutlookSubject,
): Promise<Place> {
  const onlyRead: Pick<Sink, 'claim' | 'identity'> = {
    claim: () => Promise.resolve(offsets),
    identity: offsets ? undefined : target.identity?.bind(target),
  };
  const identity = { pipeline: pipeline.name, name: sink.name, feed, parkedTopic: { id: '' } };
  const positions = await Positions.open(kafka, assignment, identity, onlyRead as Sink);
  return { positions, startsOver: positions.origin === 'unknown' && feed === 'latest' };
}

async function commitPlace(
  kafka: KafkaContext,
  assignment: PartitionAssignment,
  { pipeline, sink, plan: { offsets = new Map() } }: OutlookSubject,
): Promise<Place> {
  const status = new WorkerStatus({ pipeline: pipeline.name, role: 'sink', sink: sink.name }, silentLogger);
  const onlyRead: Pick<CommitWriter, 'claim'> = { claim: () => Promise.resolve(offsets) };
  const job = { kafka, status, assignment, config: sink } as SinkJob;
  const positions = await CommitPositions.open(job, onlyRead as CommitWriter);
  return { positions, startsOver: positions.needsRefill };
}
