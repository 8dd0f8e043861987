import type { Offsets, Sink, TargetPlan } from '#libs/contracts/sink';
import type { PipelineConfig } from '#libs/core/config';
import type { Definition, Feed, KafkaContext, PartitionAssignment } from '#libs/engine/pipeline';
import { partitionRange } from '#libs/platform/kafka';
import { Journal } from './audit/journal.js';
import { Positions } from './positions.js';

/** How a sink would begin. */
export interface SinkOutlook {
  /** Where it would read on. Undefined if the target has nothing of it, so that it gets all. */
  from: Offsets | undefined;
  /** It would compare the whole target with the latest topic, whatever the target holds. */
  compares: boolean;
  /** How many extra rows that comparison may prune before the guard counts. */
  allowedDeletes: number;
}

export interface OutlookSubject {
  pipeline: PipelineConfig;
  sink: string;
  feed: Feed;
  definition: Definition;
  target: Sink;
  plan: TargetPlan;
}

/** Finds a sink's place as its worker would, without taking its partitions. Throws if it has missed changes. */
export async function outlookOf(
  kafka: KafkaContext,
  { pipeline, sink, feed, definition, target, plan: { offsets } }: OutlookSubject,
): Promise<SinkOutlook> {
  const { name, audit } = pipeline;
  const assignment = {
    definition,
    topic: kafka.names[feed](name),
    partitions: partitionRange(definition.partitions),
    session: { confirm: () => Promise.resolve() },
  } as PartitionAssignment;
  const onlyRead = {
    claim: () => Promise.resolve(offsets),
    identity: offsets ? undefined : target.identity?.bind(target),
  } as unknown as Sink;
  const identity = { pipeline: name, name: sink, feed, parkedTopic: { id: '' } };
  const positions = await Positions.open(kafka, assignment, identity, onlyRead);

  const journal = new Journal(positions.auditNotes);
  const asked = kafka.control.auditRequest(name, sink);
  const request = asked && !journal.hasServed(asked.mark) ? asked : undefined;
  const isDue = audit !== undefined && journal.begunAt + audit.every <= Date.now();
  const isOwed = positions.origin === 'restored' || journal.owed !== undefined || journal.isUnderWay;
  return {
    from: positions.origin === 'unknown' && feed === 'latest' ? undefined : positions.settled,
    compares: isOwed || isDue || request !== undefined,
    allowedDeletes: request?.allowedDeletes ?? journal.allowedDeletes,
  };
}
