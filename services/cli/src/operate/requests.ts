import { isWildcard } from '#libs/core/config';
import { counted } from '#libs/core/errors';
import { count } from '#libs/engine/host/process';
import {
  acceptGap,
  allowDeletes,
  allowPruning,
  awaitRequests,
  holdsPruning,
  requestResync,
} from '#libs/engine/operations';
import type { Filter } from '../project.js';
import { requireNamedPipeline, say, sinksOf, type Operation } from './session.js';

async function setPaused(operation: Operation, filter: Filter, paused: boolean): Promise<void> {
  const { control } = operation.kafka;
  // An entry's own pause is passed on to the tables that come meanwhile.
  const entries = operation.selection.filter((each) => isWildcard(each) && !each.only);
  const pipelines = [...entries, ...operation.pipelines];
  const targets = filter.sink?.length
    ? sinksOf(pipelines).map(({ pipeline, sink, label }) => ({
        pipeline: pipeline.name,
        sink: sink.name as string | undefined,
        label,
      }))
    : pipelines.map(({ name }) => ({ pipeline: name, sink: undefined, label: name }));
  for (const { pipeline, sink, label } of targets) {
    await control.setPaused(pipeline, sink, paused);
    const heldByPipeline = !paused && control.isPaused(pipeline);
    say(
      `${label}: ${paused ? 'paused' : heldByPipeline ? `resumed, but its pipeline is paused` : 'resumed'}`,
    );
  }
}

export function pause(operation: Operation, flags: Filter): Promise<void> {
  return setPaused(operation, flags, true);
}

export async function resume(
  operation: Operation,
  flags: Filter & { allowDeletes?: boolean; acceptGap?: boolean },
): Promise<number> {
  const { context, kafka, pipelines } = operation;
  let status = 0;
  if (flags.acceptGap) {
    requireNamedPipeline('accept a gap in', operation, flags);
    for (const { pipeline, sink } of sinksOf(pipelines)) await acceptGap(context, pipeline.name, sink);
  }
  if (flags.allowDeletes) {
    status = 1;
    await Promise.all([kafka.checkpoints.table.sync(), kafka.status.sync()]);
    const holding = pipelines.filter(
      ({ name }) => kafka.checkpoints.checkpoint(name)?.held || holdsPruning(kafka, name),
    );
    requireNamedPipeline('allow the deletes of', { ...operation, pipelines: holding }, flags);
    for (const pipeline of pipelines) {
      const { name } = pipeline;
      const pruned = await allowPruning(kafka, pipeline, !flags.sink?.length);
      // The fix for a sink's held pruning names the sink, and must not let the source's deletes through as well.
      const held = pruned > 0 && flags.sink?.length ? undefined : await allowDeletes(kafka, name);
      if (held)
        say(
          `${name}: allowed the ${count(held.deletes)} deletes of ${held.id === 'resync' ? 'the resync' : held.id}`,
        );
      if (pruned > 0) say(`${name}: allowed the audit to prune ${counted(pruned, 'row')}`);
      if (held || pruned > 0) status = 0;
      else say(`${name}: no deletes are held`);
    }
  }
  await setPaused(operation, flags, false);
  for (const { pipeline, sink, label } of flags.sink?.length ? [] : sinksOf(pipelines)) {
    if (kafka.control.isPaused(pipeline.name, sink.name))
      say(`${label}: still paused; resume it with --sink ${sink.name}`);
  }
  return status;
}

export async function resync(
  operation: Operation,
  flags: Filter & { allowDeletes?: boolean; wait: boolean },
): Promise<void> {
  const { kafka, pipelines, signal, withProgress } = operation;
  requireNamedPipeline('resync', operation, flags);
  const ids = await Promise.all(pipelines.map(({ name }) => requestResync(kafka, name, flags.allowDeletes)));
  for (const [i, { name }] of pipelines.entries()) {
    const done =
      flags.wait &&
      (await withProgress((onProgress) =>
        awaitRequests(kafka, name, [ids[i]!], signal, undefined, onProgress),
      ));
    say(
      done
        ? `${name}: resynced; the differences are published`
        : `${name}: the resync is recorded. Its source does it now, or when it next runs.`,
    );
  }
}
