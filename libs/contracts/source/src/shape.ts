import type { Column } from '#libs/core/change';
import type { PipelineConfig } from '#libs/core/config';
import type { Session } from '#libs/platform/duckdb';
import { changeOfInputs, evolveSchema, type Evolved } from './evolve-schema.js';
import type { Source, Step } from './source.js';
import { Transforms } from './transforms.js';

/** What a pipeline has stored of its columns. */
export interface Published extends Pick<Evolved, 'schema' | 'retiredColumns'> {
  inputs?: Column[];
}

/**
 * Compiles a pipeline's transforms for a step, so that they give rows in the schema that follows the published one.
 * It narrows the step to what they need. With `accepted`, no change of type or key is refused.
 */
export async function shapeStep(
  session: Session,
  pipeline: PipelineConfig,
  { defaultKey }: Pick<Source, 'defaultKey'>,
  step: Pick<Step, 'columns' | 'kind' | 'narrow' | 'retyped' | 'outlivesRows'>,
  published: Published | undefined,
  accepted: boolean = false,
): Promise<{ transforms: Transforms; evolved: Evolved }> {
  const { columns, kind, retyped, outlivesRows } = step;
  const { inputs = [], schema } = published ?? {};
  const transforms = await Transforms.compile(session, pipeline, columns, defaultKey, [
    ...inputs,
    ...(schema?.columns ?? []),
  ]);
  const coversOldRows = kind !== 'upserts';
  const evolved = evolveSchema(pipeline.name, published, transforms.schema, {
    accepted,
    retyped,
    outlivesRows,
    coversOldRows,
  });
  if (coversOldRows) evolved.resyncReason ??= changeOfInputs(inputs, transforms.inputs);
  transforms.schema = evolved.schema;
  step.narrow?.(transforms.needs);
  return { transforms, evolved };
}
