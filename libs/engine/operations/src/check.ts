// Tests what would fail later. It writes no data, creates no topic and fences no running service.
import {
  fingerprintOf,
  HISTORY_LOST,
  META,
  relationsOf,
  requireUniqueKeys,
  shapeStep,
  type Evolved,
  type Transforms,
  type Source,
} from '#libs/contracts/source';
import { concurrently } from '#libs/core/async';
import { describeType, keyColumnsOf } from '#libs/core/change';
import type { PipelineConfig } from '#libs/core/config';
import { count, counted, hasCode } from '#libs/core/errors';
import type { Definition } from '#libs/engine/pipeline';
import { checkKafka } from './check-kafka.js';
import { checkSchemas } from './check-schemas.js';
import { SinkChecks } from './check-sinks.js';
import { Checklist, type CheckGroup } from './checklist.js';
import type { OperationContext } from './operation-context.js';

export type { CheckGroup };

/** Each holds one connection to a target at a time. */
const PIPELINES_AT_ONCE = 4;

export async function* check(
  context: OperationContext,
  pipelines: readonly PipelineConfig[],
  signal: AbortSignal,
): AsyncGenerator<CheckGroup> {
  const { kafka } = context;
  const broker = new Checklist('kafka');
  let hasRun = false;
  await broker.test('connection', async () => {
    const { brokers, topics } = await kafka.cluster.metadata([kafka.names.checkpoints]);
    hasRun = topics.size > 0;
    return `${brokers.length} ${brokers.length === 1 ? 'broker' : 'brokers'}`;
  });
  if (!broker.failed) await checkKafka(kafka, pipelines, broker, hasRun);
  let subjects: Set<string> | undefined;
  await broker.test('schema registry', async () => {
    subjects = new Set(await kafka.registry.subjects());
    return 'it answers';
  });
  yield broker;

  const hasState = hasRun && !broker.failed;
  if (hasState) await kafka.checkpoints.table.sync(signal);
  const sinks = new SinkChecks(context, signal);
  const checkPipeline = async (pipeline: PipelineConfig): Promise<CheckGroup[]> => {
    signal.throwIfAborted();
    const { name } = pipeline;
    const list = new Checklist(`${name} source`, { pipeline: name, stage: 'source' });
    const definition = hasState ? kafka.checkpoints.definition(name) : undefined;
    let next: Evolved | undefined;
    await list.test('access', async () => {
      next = await context.withSource(pipeline, kafka.checkpoints.entries(name), signal, (source) =>
        checkSource(context, pipeline, definition, source, list, signal),
      );
      return [];
    });
    if (next && subjects)
      await list.test('schemas', () => checkSchemas(kafka, pipeline, next!, definition, subjects));
    const groups = [list];
    for (const sink of pipeline.sinks)
      groups.push(await sinks.check(name, sink, next?.schema ?? definition?.schema, definition?.stream));
    return groups;
  };
  for await (const groups of concurrently(pipelines, PIPELINES_AT_ONCE, checkPipeline)) yield* groups;
}

/** What comes before any further commit, if anything does. Only `plan` reads the rows that it would change. */
function nextAtCheckpoint(
  { kafka }: OperationContext,
  pipeline: PipelineConfig,
  definition: Definition,
): string | undefined {
  const { held, resync } = kafka.checkpoints.checkpoint(pipeline.name)!;
  const plan = `"tailrace plan --pipeline ${pipeline.name}"`;
  if (held)
    return `The delete guard holds ${counted(held.deletes, 'delete')} of ${counted(held.rows, 'row')}. ${plan} shows them.`;
  const reason =
    definition.transforms === fingerprintOf(pipeline) ? resync?.reason : 'its key or transforms changed';
  return (
    reason &&
    `The pipeline will resync, because ${reason}. ${plan} shows what that changes, and whether it is held.`
  );
}

async function checkSource(
  context: OperationContext,
  pipeline: PipelineConfig,
  definition: Definition | undefined,
  source: Source,
  list: Checklist,
  signal: AbortSignal,
): Promise<Evolved | undefined> {
  const position =
    definition?.sourceType === pipeline.source.type
      ? context.kafka.checkpoints.checkpoint(pipeline.name)?.position
      : undefined;
  list.findings.push(...(await source.check(position)));
  if (list.failed) return undefined;
  // What stands in the way of an automatic resync need not stand in the pipeline's, and what does is found by `next`.
  const step = await source.snapshot(position, { acceptReplaced: true });
  if (position !== undefined) {
    await list.test('position', async () => {
      try {
        await (await source.next(position))?.release?.();
        const detail = nextAtCheckpoint(context, pipeline, definition!);
        return detail
          ? [{ subject: 'position', outcome: 'warning', detail }]
          : "the source continues from the pipeline's checkpoint";
      } catch (error) {
        if (!hasCode(error, HISTORY_LOST)) throw error;
        return [
          { subject: 'position', outcome: 'warning', detail: `The pipeline will resync: ${error.reason}` },
        ];
      }
    });
  }
  let evolved: Evolved | undefined;
  const engine = await context.engine();
  await engine
    .use(async (session) => {
      let transforms: Transforms | undefined;
      await list.test('columns and transforms', async () => {
        ({ transforms, evolved } = await shapeStep(session, pipeline, source, step, definition));
        const { schema } = evolved;
        return `${counted(schema.columns.length, 'column')}, keyed by ${keyColumnsOf(schema)
          .map(({ name, type }) => `${name} (${describeType(type)})`)
          .join(', ')}`;
      });
      if (!transforms) return;
      const compiled = transforms;
      list.findings.push(...(step.check?.() ?? []));
      if (step.kind === 'upserts' && compiled.hasWinner) {
        const detail =
          'With this kind of source it picks only among rows that are read together. A row that arrives later ' +
          'replaces the published one even if its value is lower.';
        list.findings.push({ subject: 'winnerBy', outcome: 'warning', detail });
      }
      if (step.kind === 'snapshot' && compiled.hasWinner && pipeline.where !== undefined) {
        const detail =
          '"where" leaves rows out before winnerBy picks, so a key whose newest row fails it keeps an older row. ' +
          'To delete such a key, put the opposite condition in deleteWhen.';
        list.findings.push({ subject: 'where', outcome: 'warning', detail });
      }
      await list.test('key', async () => {
        await requireUniqueKeys(session, pipeline.name, step, compiled);
        let [rows, nulls] = [0, 0];
        for await (const relation of relationsOf(session, step, compiled)) {
          const counts = `SELECT count(*)::DOUBLE AS rows, count(*) FILTER (NOT (${compiled.hasKey}))::DOUBLE AS nulls FROM (${relation.sql}) WHERE NOT ${META.removed}`;
          const [part] = await relation.read(() => session.all<{ rows: number; nulls: number }>(counts));
          [rows, nulls] = [rows + part!.rows, nulls + part!.nulls];
        }
        if (nulls === 0)
          return step.kind === 'snapshot' && !compiled.hasWinner
            ? `unique in ${counted(rows, 'row')}`
            : `present in ${counted(rows, 'row')}`;
        const detail = `${count(nulls)} of ${counted(rows, 'row')} ${nulls === 1 ? 'has' : 'have'} a null key and would be rejected. Give them one, or leave them out with "where".`;
        return [{ subject: 'key', outcome: 'warning', detail }];
      });
      const told = new Set(list.findings.map(({ detail }) => detail));
      for (const { message } of step.warnings?.() ?? [])
        if (!told.has(message))
          list.findings.push({ subject: 'values', outcome: 'warning', detail: message });
    }, signal)
    .finally(() => step.release?.());
  return evolved;
}
