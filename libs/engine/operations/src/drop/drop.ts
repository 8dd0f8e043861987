// Removes what a plan lists. The records go first, so that the name starts anew wherever a drop is cut short. A mark
// stays until the rest has gone, and lets the next drop go on.
import { hasCode, messageOf, TailraceError } from '#libs/core/errors';
import type { KafkaContext } from '#libs/engine/pipeline';
import { deleteGroup, deleteTopics } from '#libs/platform/kafka';
import type { OperationContext } from '../operation-context.js';
import type { DropPlan } from './plan.js';
import { labelOf, lastReportOf, markName, recordsOf, tablesOf, type DropMark } from './records.js';
import { RunningWorkers } from './running.js';

const REBALANCE_PATIENCE_MS = 15_000;

/** Something that a drop could not remove. */
export interface Remnant {
  /** Such as `the topic tailrace.orders.changes`. */
  what: string;
  reason: string;
  /** The drop is complete without it. */
  isOptional: boolean;
}

/** Throws if a worker of any of the plans is running. */
export async function requireStopped(kafka: KafkaContext, plans: readonly DropPlan[]): Promise<void> {
  const workers = new RunningWorkers(kafka, REBALANCE_PATIENCE_MS);
  for (const plan of plans) {
    const running = await workers.of(
      plan,
      plan.sinks.map(({ name }) => name),
    );
    if (running.length === 0) continue;
    const fix = plan.isInConfig
      ? 'Stop its services, or take it out of the config and restart them'
      : 'It is not in this config, so another config runs it, or a service that began before this one was changed. Stop or restart that';
    throw new TailraceError(
      'DROP_RUNNING',
      `${labelOf(plan)} is running (${running.join(', ')}), so nothing was dropped. ${fix}. A paused worker counts as running, and so does a killed one until kafka.sessionTimeout has passed.`,
    );
  }
}

/** Goes on past what it cannot remove, and returns that. Call {@link requireStopped} just before. */
export async function drop(
  context: OperationContext,
  plan: DropPlan,
  signal: AbortSignal,
): Promise<Remnant[]> {
  const { kafka } = context;
  const remnants: Remnant[] = [];
  const remove = (what: string, work: () => Promise<unknown>, mayBeDenied = false): Promise<unknown> =>
    work().catch((error: unknown) => {
      signal.throwIfAborted();
      const isDenied = hasCode(error, 'KAFKA_NOT_ALLOWED', 'REGISTRY_NOT_ALLOWED');
      remnants.push({
        what,
        reason: isDenied ? error.reason : messageOf(error),
        isOptional: isDenied && mayBeDenied,
      });
    });

  await writeMarks(kafka, plan, marksOf(plan));
  await rememberName(context, plan);
  await rememberTargets(kafka, plan);
  await removeRecords(kafka, plan);
  if (plan.sink === undefined) await kafka.tables.forget(plan.pipeline);
  for (const { name, streams, target, through } of plan.sinks) {
    for (const stream of through ? streams : [])
      await remove(`the offsets of ${name} for ${target}`, () =>
        context
          .sinkPlugin(through!)
          .storedOffsets!.drop(through!.options(), context.sinkContext(plan.pipeline, name, stream, signal)),
      );
  }
  for (const group of plan.groups)
    await remove(`the group ${group}`, () => deleteGroup(kafka.cluster, group));
  for (const topic of plan.topics)
    await remove(`the topic ${topic}`, () => deleteTopics(kafka.cluster, [topic]));
  for (const subject of plan.subjects)
    await remove(`the subject ${subject}`, () => kafka.registry.deleteSubject(subject), true);
  if (plan.registryFailure) {
    const isOptional = plan.registryFailure.startsWith('REGISTRY_NOT_ALLOWED');
    remnants.push({ what: 'any subjects in the registry', reason: plan.registryFailure, isOptional });
  }
  if (remnants.every(({ isOptional }) => isOptional))
    await writeMarks(kafka, plan, new Map([...marksOf(plan).keys()].map((name) => [name, null])));
  return remnants;
}

function marksOf({ sink, sinks }: DropPlan): Map<string, DropMark> {
  const marks = new Map<string, DropMark>(
    sinks.map(({ name, streams, target }) => [markName(name), { streams, target }]),
  );
  return sink === undefined ? marks.set(markName(undefined), { streams: [] }) : marks;
}

async function writeMarks(
  kafka: KafkaContext,
  { pipeline }: DropPlan,
  marks: ReadonlyMap<string, DropMark | null>,
): Promise<void> {
  const producer = await kafka.producer(undefined);
  for (const [name, mark] of marks) kafka.control.table.write(producer, pipeline, name, mark);
  await producer.commit();
}

/** Rows that are stamped with a pipeline's name outlive it, and its successor must know that they have no other owner. */
async function rememberName(context: OperationContext, { pipeline, sink }: DropPlan): Promise<void> {
  const { kafka } = context;
  const sinks = [...kafka.config.pipelines, ...kafka.config.wildcards].flatMap((each) => each.sinks);
  if (sink === undefined && sinks.some((each) => context.sinkPlugin(each).stampsRows))
    await kafka.rememberFormerPipeline(pipeline);
}

/** Lets the next sink of each target take extra rows for missed deletes, unless it is known to have rows of others. */
async function rememberTargets(kafka: KafkaContext, { pipeline, sinks }: DropPlan): Promise<void> {
  for (const { name } of sinks) {
    const { target, audit } = lastReportOf(kafka, { pipeline, sink: name }) ?? {};
    if (target) await kafka.setDroppedTarget(target, !audit || audit.extra === audit.held);
  }
}

/** A pipeline's goes in one transaction, since a checkpoint without its entries would pass for whole. It also fences a frozen source. */
async function removeRecords(kafka: KafkaContext, plan: DropPlan): Promise<void> {
  const { pipeline, sink } = plan;
  const producer = await kafka.producer(
    sink === undefined ? kafka.names.sourceTransaction(pipeline) : undefined,
  );
  try {
    const marks = marksOf(plan);
    await Promise.all(tablesOf(kafka).map((table) => table.sync()));
    for (const table of tablesOf(kafka)) {
      for (const name of recordsOf(kafka, table, plan))
        if (!marks.has(name)) table.write(producer, pipeline, name, null);
    }
    await producer.commit();
  } finally {
    await producer.close();
  }
}
