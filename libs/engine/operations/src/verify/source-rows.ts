import { fingerprintOf, shapeStep, SnapshotRows } from '#libs/contracts/source';
import { describeType } from '#libs/core/change';
import type { PipelineConfig } from '#libs/core/config';
import { TailraceError } from '#libs/core/errors';
import type { Definition } from '#libs/engine/pipeline';
import type { Session } from '#libs/platform/duckdb';
import type { OperationContext } from '../operation-context.js';

export function tooEarly(pipeline: string, why: string): TailraceError {
  return new TailraceError(
    'PIPELINE_UNSETTLED',
    `Pipeline ${pipeline} ${why}. Let "tailrace run" finish that, and try again.`,
  );
}

/** Gives what the source holds now, as the pipeline would publish it. Sync the checkpoints first. */
export function withSnapshot<T>(
  context: OperationContext,
  pipeline: PipelineConfig,
  definition: Definition,
  signal: AbortSignal,
  work: (snapshot: SnapshotRows, session: Session) => Promise<T>,
): Promise<T> {
  const { checkpoints } = context.kafka;
  const { name } = pipeline;
  if (definition.transforms !== fingerprintOf(pipeline))
    throw tooEarly(name, 'has not resynced since its key or transforms changed');
  return context.withSource(pipeline, checkpoints.entries(name), signal, async (source) => {
    const engine = await context.engine();
    const step = await source.snapshot(checkpoints.checkpoint(name)?.position);
    const shaped = async (session: Session): Promise<T> => {
      const { transforms, evolved } = await shapeStep(session, pipeline, source, step, definition, true);
      const [now, published] = [transforms.schema, definition.schema].map(({ columns }) =>
        describeType({ kind: 'struct', fields: columns }),
      );
      if (now !== published || evolved.resyncReason)
        throw tooEarly(name, "has not yet published a change of its source's schema");
      const result = await work(new SnapshotRows(engine, step, transforms, signal), session);
      for (const { code, message } of step.warnings?.() ?? [])
        context.kafka.log.warn({ code, pipeline: name }, message);
      return result;
    };
    return engine.use(shaped, signal).finally(() => step.release?.());
  });
}
