import type { PipelineConfig, SinkConfig } from '#libs/core/config';
import { asTailraceError, counted, TailraceError } from '#libs/core/errors';
import { listParked, type OperationContext } from '#libs/engine/operations';
import { exceedsGuard, type Definition } from '#libs/engine/pipeline';
import type { Outcome } from '#libs/engine/publisher';
import type { PlanOptions } from './plan.js';
import { RowComparison, type RowChanges } from './row-changes.js';
import { sinkStartOf, type OpenSink } from './sink-start.js';

export interface Problem {
  code: string;
  message: string;
}

export interface SinkPlan {
  name: string;
  target: string | null;
  paused: boolean;
  /** The target holds rows that this sink has not written. */
  adopts: boolean;
  statements: string[];
  /** Null where the sink would stop first, or the source would publish nothing. */
  changes: RowChanges | null;
  /** In their place, once the held deletes are allowed. */
  ifAllowed: RowChanges | null;
  /** The rows that are parked now. They would be retried, and are in no count. */
  parked: number;
  /** What would stop or hold the sink, or keeps its target from being read. */
  stop: Problem | null;
}

export function problemOf({ code, message }: TailraceError): Problem {
  return { code, message };
}

export function unplanned(context: OperationContext, { name }: PipelineConfig, sink: SinkConfig): SinkPlan {
  return {
    name: sink.name,
    target: context.targetOf(sink) ?? null,
    paused: context.kafka.control.isPaused(name, sink.name),
    ...{ adopts: false, statements: [], changes: null, ifAllowed: null, parked: 0, stop: null },
  };
}

/** What a sink would do, if its source came as far as `outcome`. */
export async function planSink(
  context: OperationContext,
  pipeline: PipelineConfig,
  sink: SinkConfig,
  outcome: Outcome,
  options: PlanOptions,
): Promise<SinkPlan> {
  const plan = unplanned(context, pipeline, sink);
  const { definition, resumed } = outcome;
  if (!definition) return plan;
  try {
    await context.withSink(pipeline.name, sink, definition.stream, options.signal, (target) =>
      fillIn(plan, { context, pipeline, sink, target, definition, outcome }, options),
    );
    const parked = resumed && listParked(context.kafka, pipeline.name, sink.name);
    while (parked && !(await parked.next()).done) plan.parked++;
  } catch (error) {
    options.signal.throwIfAborted();
    plan.stop = problemOf(asTailraceError(error));
  }
  return plan;
}

interface Subject extends OpenSink {
  definition: Definition;
  outcome: Outcome;
}

async function fillIn(plan: SinkPlan, subject: Subject, options: PlanOptions): Promise<void> {
  const { context, pipeline, sink, target, definition, outcome } = subject;
  const { schema } = definition;
  const { resumed } = outcome;
  const own = (await target.plan?.(schema)) ?? { statements: [] };
  plan.statements = own.statements;

  const { feed, outlook, reader, isEmpty, compares } = await sinkStartOf(subject, own, schema, resumed);
  plan.adopts = !isEmpty && (outlook?.isNew ?? true);

  const isRenamed = target.namesColumnsInRows === true && renamesColumns(resumed, definition);
  const repairs = (compares || isRenamed) && pipeline.audit?.repair !== false;
  const start = outlook?.from && !repairs ? { feed, offsets: outlook.from } : undefined;
  // A target that is to be one version keeps no other row, and changes whole or not at all.
  const isRefill = sink.consistency === 'commit' && !outlook?.from;
  const seesAll = !start && !isEmpty && isWhole(subject);
  const engine = await context.engine();
  await engine.use(async (session) => {
    const records = outcome.records(start);
    const comparison = new RowComparison(session, {
      ...{ ...options, reader, records, schema, isEmpty, seesAll },
      label: `${pipeline.name} → ${sink.name}`,
      leaves: own.leaves ?? target.tolerates?.() ?? [],
      rowsPerSecond: sink.throttle.rowsPerSecond,
      expectedRows: outcome.checkpoint?.rows ?? 0,
    });
    try {
      await comparison.readBoth();
      const { extra, rows } = await comparison.count();
      const prunes = extra > 0 && (isRefill || (repairs && pipeline.audit?.prune === true));
      const unapproved = Math.max(0, extra - (outlook?.allowedDeletes ?? 0));
      const isHeld = prunes && exceedsGuard(pipeline, unapproved, rows + unapproved);
      if (!isHeld || !isRefill) plan.changes = await comparison.changes({ prunes: prunes && !isHeld });
      if (!isHeld) return;
      plan.stop = problemOf(pruningHeld(pipeline.name, sink.name, extra));
      plan.ifAllowed = await comparison.changes({ prunes: true });
    } finally {
      records.close();
    }
  }, options.signal);
}

/** Whether the topics would hold all of the source's rows, so that any other in a target is extra. */
function isWhole({ context, pipeline, outcome: { checkpoint } }: Subject): boolean {
  const startsLate = context
    .sourcePlugin(pipeline)
    .tolerates?.(pipeline.source.options())
    .includes('missing');
  return checkpoint?.position !== undefined && !checkpoint.resync && !startsLate;
}

function renamesColumns(before: Definition | undefined, { schema }: Definition): boolean {
  const had = (name: string): boolean =>
    before?.schema.columns.some((column) => column.name === name) ?? false;
  return schema.columns.some(({ name, formerNames }) => !had(name) && formerNames?.some(had));
}

function pruningHeld(pipeline: string, sink: string, rows: number): TailraceError {
  return new TailraceError(
    'MASS_DELETE_HELD',
    `Sink ${sink} would delete ${counted(rows, 'row')} that the source lacks, and is held. If that is meant, run ` +
      `"tailrace resume --allow-deletes --pipeline ${pipeline} --sink ${sink}" once it is.`,
  );
}
