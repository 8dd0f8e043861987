// Why a target's row is not the source's.
import type { SinkConfig } from '#libs/core/config';
import { asTailraceError, counted } from '#libs/core/errors';
import { sinkStartOf } from '#libs/engine/operations/plan';
import { groupOffsets } from '#libs/platform/kafka';
import {
  idleNote,
  obstacleAt,
  type PublishedFinding,
  type Question,
  type Reason,
} from './published-story.js';

/** The first stage that the change has not passed, or else the target itself. */
export async function whyWrong(
  question: Question,
  sink: SinkConfig,
  published: PublishedFinding,
): Promise<Reason | undefined> {
  const { story, status } = published;
  if (story.cause)
    return {
      cause: story.cause,
      text: story.cause === 'held' ? 'The change is held.' : 'The topics differ from the source too.',
    };
  if (!status) return undefined;
  const own = status.sinks.find(({ name }) => name === sink.name)!;
  const waitsFor = await stageInTheWay(question, sink, published);
  const stage = waitsFor === 'compactor' ? status.compactor : own;
  const obstacle = obstacleAt(waitsFor ?? 'sink', stage);
  if (obstacle) return obstacle;
  if (waitsFor)
    return {
      cause: 'lag',
      text: `The change waits for the ${waitsFor}, which has a lag of ${counted(stage.lagRows, 'row')}.${idleNote(waitsFor, stage)}`,
    };
  const refill = published.row ? await refillOf(question, sink) : undefined;
  if (refill) return { ...refill, text: refill.text + idleNote('sink', own) };
  const scope = `--pipeline ${question.pipeline.name} --sink ${sink.name}`;
  return {
    cause: 'changed',
    text: `Nothing is on its way, so something else has written to the target, or a parked row was discarded. "tailrace verify --repair${published.row ? '' : ' --prune'} ${scope}" fixes it.`,
  };
}

/** A sink's group may have passed a row that went to another target than the present one. */
function refillOf(
  { context, pipeline, schema, signal }: Question,
  sink: SinkConfig,
): Promise<Reason | undefined> {
  const definition = context.kafka.checkpoints.definition(pipeline.name)!;
  const find = context.withSink(pipeline.name, sink, definition.stream, signal, async (target) => {
    const plan = (await target.plan?.(schema)) ?? { statements: [] };
    const { outlook, isEmpty, compares } = await sinkStartOf(
      { context, pipeline, sink, target },
      plan,
      schema,
      definition,
    );
    if (outlook!.from && (!compares || pipeline.audit?.repair === false)) return undefined;
    const text = isEmpty
      ? 'The target is new or was emptied, and the sink has yet to fill it.'
      : 'The sink has yet to go over every row of this target, as after an adoption or a restore, or for an audit.';
    return { cause: 'lag', text } as const;
  });
  return find.catch((error: unknown) => {
    signal.throwIfAborted();
    return { cause: 'stopped', text: `The sink cannot go on. ${asTailraceError(error).message}` };
  });
}

async function stageInTheWay(
  { context, pipeline }: Question,
  sink: SinkConfig,
  { record, status }: PublishedFinding,
): Promise<'compactor' | 'sink' | undefined> {
  if (!record) return undefined;
  const { cluster, names } = context.kafka;
  const { name } = pipeline;
  const feed = await context.feedOf(name, sink);
  if (feed === 'latest' && record.feed === 'changes') return 'compactor';
  // An offset in the latest topic says nothing of the changes topic, so there any lag may be the cause.
  if (feed !== record.feed)
    return status!.sinks.some((own) => own.name === sink.name && own.lagRows > 0) ? 'sink' : undefined;
  const applied = await groupOffsets(cluster, names.sinkGroup(name, sink.name), names[feed](name), [
    record.partition,
  ]);
  return (applied.get(record.partition)?.offset ?? 0) <= record.offset ? 'sink' : undefined;
}
