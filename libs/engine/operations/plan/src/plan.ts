// What a run with this config would do. It makes no topic, subject, group, table or file, and changes none.
import type { OnProgress } from '#libs/core/async';
import type { PipelineConfig } from '#libs/core/config';
import { asTailraceError } from '#libs/core/errors';
import type { OperationContext } from '#libs/engine/operations';
import type { Checkpoint, KafkaContext } from '#libs/engine/pipeline';
import { Forecast, type Outcome } from '#libs/engine/publisher';
import { planSink, problemOf, unplanned, type Problem, type SinkPlan } from './sink-plan.js';

export interface PlanOptions {
  /** How many rows of each kind to show. */
  samples: number;
  signal: AbortSignal;
  onProgress?: OnProgress;
}

export interface PipelinePlan {
  pipeline: string;
  /** It does nothing until it is resumed, and then what the plan says. */
  paused: boolean;
  /** The source version that is published now, and the one that would be. Null for none. */
  fromVersion: number | null;
  toVersion: number | null;
  /** Why it would resync, for each time that it would. */
  resyncs: string[];
  /** Input that would be rejected, such as rows with a null key. */
  rejected: number;
  /** The deletes that the guard would hold. */
  held: NonNullable<Checkpoint['held']> | null;
  /** What would stop or hold the source at `toVersion`, or keeps it from being read. */
  stop: Problem | null;
  sinks: SinkPlan[];
}

/** Whether a run would get through without a person. */
export function goesThrough({ stop, sinks }: PipelinePlan): boolean {
  return !stop && sinks.every((sink) => !sink.stop);
}

export async function planPipeline(
  context: OperationContext,
  pipeline: PipelineConfig,
  options: PlanOptions,
): Promise<PipelinePlan> {
  const { kafka } = context;
  const { name } = pipeline;
  const { signal, onProgress = () => undefined } = options;
  await syncWhatExists(kafka, signal);
  const fromVersion = kafka.checkpoints.checkpoint(name)?.version ?? null;
  const plan: PipelinePlan = {
    ...{ pipeline: name, paused: kafka.control.isPaused(name), fromVersion, toVersion: fromVersion },
    ...{ resyncs: [], rejected: 0, held: null, stop: null },
    sinks: pipeline.sinks.map((sink) => unplanned(context, pipeline, sink)),
  };
  const planSinks = async (outcome: Outcome): Promise<SinkPlan[]> => {
    const plans: SinkPlan[] = [];
    for (const sink of pipeline.sinks) plans.push(await planSink(context, pipeline, sink, outcome, options));
    return plans;
  };

  const follow = async (forecast: Forecast): Promise<void> => {
    const outcome = await forecast.run();
    const { checkpoint, obstacle, resyncs, rejected } = outcome;
    const held = (obstacle?.code === 'MASS_DELETE_HELD' && checkpoint?.held) || null;
    const stop = obstacle ? problemOf(obstacle) : null;
    Object.assign(plan, { toVersion: checkpoint?.version ?? null, resyncs, rejected, held, stop });
    plan.sinks = await planSinks(outcome);
    if (!held) return;
    forecast.allowDeletes();
    for (const [i, { changes }] of (await planSinks(await forecast.run())).entries())
      plan.sinks[i]!.ifAllowed = changes;
  };

  const entries = kafka.checkpoints.entries(name);
  try {
    await context.withSource(pipeline, entries, signal, async (source) => {
      const engine = await context.engine();
      await engine.use((session) => {
        const parts = { kafka, pipeline, source, entries, engine, session, signal, onProgress };
        const forecast = new Forecast(parts);
        return follow(forecast).finally(() => forecast.close());
      }, signal);
    });
  } catch (error) {
    signal.throwIfAborted();
    plan.stop = problemOf(asTailraceError(error));
  }
  return plan;
}

/** A sync would make the topic of a project that has never run. */
async function syncWhatExists(kafka: KafkaContext, signal: AbortSignal): Promise<void> {
  const tables = [kafka.checkpoints.table, kafka.control.table];
  const { topics } = await kafka.cluster.metadata(tables.map(({ topic }) => topic));
  await Promise.all(tables.filter(({ topic }) => topics.has(topic)).map((table) => table.sync(signal)));
}
