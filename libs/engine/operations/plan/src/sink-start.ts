import { encodedReaderOf, type EncodedReader, type Sink, type TargetPlan } from '#libs/contracts/sink';
import type { PipelineSchema } from '#libs/core/change';
import type { PipelineConfig, SinkConfig } from '#libs/core/config';
import { outlookOf } from '#libs/engine/applier';
import type { OperationContext } from '#libs/engine/operations';
import type { Definition, Feed } from '#libs/engine/pipeline';

export interface OpenSink {
  context: OperationContext;
  pipeline: PipelineConfig;
  sink: SinkConfig;
  target: Sink;
}

/** How a sink would begin, if it were started now. */
export interface SinkStart {
  feed: Feed;
  /** Undefined without topics that it could go on in. */
  outlook: Awaited<ReturnType<typeof outlookOf>> | undefined;
  reader: EncodedReader;
  isEmpty: boolean;
  /** It would go over every row, and not only the changes that wait. */
  compares: boolean;
}

/** It only reads. Throws if the sink has missed changes. */
export async function sinkStartOf(
  { context, pipeline, sink, target }: OpenSink,
  plan: TargetPlan,
  schema: PipelineSchema,
  resumed: Definition | undefined,
): Promise<SinkStart> {
  const feed = await context.feedOf(pipeline.name, sink);
  const place = { pipeline, sink, writesWholeVersions: sink.consistency === 'commit', feed, target, plan };
  const outlook = resumed && (await outlookOf(context.kafka, { ...place, definition: resumed }));
  const reader = await encodedReaderOf(target, schema);
  const isEmpty = !(await hasAny(reader.scan()));
  return { feed, outlook, reader, isEmpty, compares: !outlook?.from || outlook.compares || isEmpty };
}

async function hasAny(pages: AsyncIterable<unknown>): Promise<boolean> {
  const iterator = pages[Symbol.asyncIterator]();
  const { done } = await iterator.next();
  await iterator.return?.();
  return !done;
}
