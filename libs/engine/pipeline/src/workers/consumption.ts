import { withScope } from '#libs/core/async';
import {
  GroupMember,
  hasStableOffsets,
  sharePartitions,
  type PartitionShare,
  type GroupSession,
  type Sharing,
} from '#libs/platform/kafka';
import type { KafkaContext } from '../kafka-context.js';
import type { Definition } from '../topics/checkpoints.js';
import type { Feed } from '../topics/events.js';
import { VERIFY_EVERY_MS } from '../topics/topics.js';
import { persist, supervise } from './supervision.js';
import type { WorkerStatus } from './worker-status.js';

/** One worker's hold on some partitions of a pipeline's topic, for one attempt. */
export interface PartitionAssignment {
  definition: Definition;
  topic: string;
  partitions: number[];
  session: GroupSession<PartitionShare>;
  signal: AbortSignal;
}

/** Joins a group on a pipeline's topic once the pipeline exists, and supervises `attempt` on each share. */
export async function consume(
  kafka: KafkaContext,
  status: WorkerStatus,
  { group, feed, isUndivided }: { group: string; feed: Feed; isUndivided?: boolean },
  signal: AbortSignal,
  attempt: (assignment: PartitionAssignment) => Promise<void>,
): Promise<void> {
  const { pipeline } = status.report();
  const topic = kafka.names[feed](pipeline);
  await persist([status], signal, () =>
    withScope(signal, async (membership) => {
      const first = await awaitDefinition(kafka, status, pipeline, signal);
      const sharing = sharePartitions(topic, first.partitions, await hasStableOffsets(kafka.cluster));
      const member = new GroupMember(kafka.cluster, group, isUndivided ? undivided(sharing) : sharing);
      await member.run(membership.signal, async (session) => {
        const { partitions } = session.share;
        status.update({ partitions });
        if (partitions.length === 0) return status.progress({}, 'standby');
        if (status.state === 'standby') status.update({ state: 'waiting' });
        status.log.debug({ partitions }, 'Took partitions');
        await supervise(kafka, status, session.signal, async (attemptSignal) => {
          const definition = await kafka.definition(pipeline, attemptSignal);
          if (definition?.partitions !== first.partitions) return membership.abort();
          await kafka.topics.verify(pipeline, definition);
          await kafka.topics.ensure([kafka.topics.smallSpec(kafka.names.rejected(pipeline))]);
          await kafka.schemas.verify(pipeline, definition);
          await attempt({ definition, topic, partitions, session, signal: attemptSignal });
        });
      });
    }),
  );
}

/** One member gets all partitions, and the others stand by. */
function undivided(sharing: Sharing<PartitionShare>): Sharing<PartitionShare> {
  const divide = ([first, ...others]: Buffer[]): Buffer[] => [
    ...sharing.divide([first!]),
    ...others.map(() => Buffer.alloc(0)),
  ];
  return { ...sharing, divide };
}

async function awaitDefinition(
  kafka: KafkaContext,
  status: WorkerStatus,
  pipeline: string,
  signal: AbortSignal,
): Promise<Definition> {
  for (;;) {
    signal.throwIfAborted();
    const ticket = status.drainTicket;
    const definition = await kafka.definition(pipeline, signal);
    if (definition) return definition;
    status.progress({}, 'waiting');
    status.caughtUp(ticket);
    if (status.draining) continue;
    const bells = [kafka.checkpoints.table.changes(pipeline), status.changed];
    await withScope(signal, (scope) =>
      Promise.race(bells.map((bell) => bell.wait(VERIFY_EVERY_MS, scope.signal))),
    );
  }
}
