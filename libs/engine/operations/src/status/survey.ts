// What status asks the brokers, for all pipelines together: a few requests for the topics, and two for each group.
import { inParallel } from '#libs/core/async';
import type { PipelineConfig } from '#libs/core/config';
import { asTailraceError, hasCode } from '#libs/core/errors';
import type { Definition, KafkaContext } from '#libs/engine/pipeline';
import { countMembers } from '#libs/platform/kafka';
import type { OperationContext } from '../operation-context.js';
import { lagsOf, REQUESTS_AT_ONCE, type GroupLag, type Reader } from './lag.js';

const FEEDS = ['changes', 'latest'] as const;

export interface Survey {
  /** By pipeline. Absent also where the topics were tampered with; the workers' own errors say so. */
  definitions: Map<string, Definition>;
  rejected: Map<string, number>;
  /** By group. */
  members: Map<string, number>;
  lags: Map<string, GroupLag>;
}

export async function takeSurvey(
  context: OperationContext,
  pipelines: readonly PipelineConfig[],
): Promise<Survey> {
  const { kafka } = context;
  const { cluster, names } = kafka;
  const pipelineNames = pipelines.map(({ name }) => name);
  const definitions = await intactDefinitions(kafka, pipelineNames);
  const groups = [names.sourceGroup];
  const readers: Reader[] = [];
  for (const { name, sinks } of pipelines) {
    const topics = new Map([[names.compactorGroup(name), names.changes(name)]]);
    for (const sink of sinks)
      topics.set(names.sinkGroup(name, sink.name), names[await context.feedOf(name, sink)](name));
    groups.push(...topics.keys());
    const partitionCount = definitions.get(name)?.partitions;
    if (partitionCount) for (const [group, topic] of topics) readers.push({ group, topic, partitionCount });
  }
  const members = new Map<string, number>();
  await inParallel(groups, REQUESTS_AT_ONCE, async (group) => {
    members.set(group, await countMembers(cluster, group));
  });
  const [lags, rejected] = await Promise.all([lagsOf(kafka, readers), context.rejected.of(pipelineNames)]);
  return { definitions, rejected, members, lags };
}

async function intactDefinitions(
  kafka: KafkaContext,
  pipelines: readonly string[],
): Promise<Map<string, Definition>> {
  const { cluster, names, checkpoints } = kafka;
  const { topics } = await cluster.metadata(
    pipelines.flatMap((name) => FEEDS.map((feed) => names[feed](name))),
  );
  const intact = new Map<string, Definition>();
  await inParallel(pipelines, REQUESTS_AT_ONCE, async (name) => {
    const definition = checkpoints.definition(name);
    if (!definition) return;
    const hasItsIds = FEEDS.every((feed) => {
      const now = topics.get(names[feed](name));
      return now?.id === definition.topicIds[feed] && now.leaders.length === definition.partitions;
    });
    try {
      if (!hasItsIds) await kafka.topics.verify(name, definition, { routine: true });
      intact.set(name, definition);
    } catch (error) {
      if (asTailraceError(error).action === 'retry' && !hasCode(error, 'PIPELINE_RESTARTED')) throw error;
    }
  });
  return intact;
}
