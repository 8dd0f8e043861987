import { keyColumnsOf, rowToJson } from '#libs/core/change';
import type { PipelineConfig } from '#libs/core/config';
import { TailraceError } from '#libs/core/errors';
import { parseKey, type OperationContext } from '#libs/engine/operations';
import { askTopics } from './published-story.js';
import { rejectedInput } from './rejected-input.js';
import { askSink } from './sink-story.js';
import { askSource } from './source-story.js';
import type { RowStory } from './story.js';

/** Follows one key from the source through the topics to each target. A part that cannot be read says so, and the others stand. */
export async function tellRow(
  context: OperationContext,
  pipeline: PipelineConfig,
  keyText: string,
  signal: AbortSignal,
): Promise<RowStory> {
  const { kafka } = context;
  const definition = await kafka.definition(pipeline.name, signal);
  const source = await askSource(context, pipeline, keyText, signal);
  const schema = source.schema ?? definition?.schema;
  if (!schema) {
    throw new TailraceError(
      'PIPELINE_NOT_STARTED',
      `Pipeline ${pipeline.name} has published nothing yet, and its source tells nothing either. ${source.story.explanation}`,
    );
  }
  const columns = keyColumnsOf(schema);
  const key = parseKey(keyText, columns);

  const question = { context, pipeline, key, schema, source, signal };
  const [published, rejected] = await Promise.all([
    askTopics(question),
    rejectedInput(kafka, pipeline.name, key, columns),
  ]);
  const sinks = await Promise.all(pipeline.sinks.map((sink) => askSink(question, sink, published)));
  return {
    pipeline: pipeline.name,
    key: rowToJson(key, columns),
    complete: [source.story, published.story, ...sinks].every(({ error }) => error === null),
    ...{ source: source.story, rejected, published: published.story, sinks },
  };
}
