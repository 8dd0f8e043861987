import { count, counted, someOf } from '#libs/core/errors';
import {
  goesThrough,
  planPipeline,
  type PipelinePlan,
  type PlannedRow,
  type RowChanges,
  type SinkPlan,
} from '#libs/engine/operations/plan';
import { foldedRow, valuePairs } from './row-text.js';
import { say, sayJson, withRawMembers, type Operation } from './session.js';

/** Every sink of a database needs the same state tables, and their DDL would bury that of the targets. */
const OF_STATE = /^CREATE \w+ [^ ]*\btailrace_/;

/** 0 if a run would get through, 1 if it would stop or hold, and 2 if the config is the cause. */
export async function plan(
  { context, pipelines, selection, signal, withProgress }: Operation,
  { json, samples }: { json?: boolean; samples: number },
): Promise<number> {
  for (const { source, sinks } of selection) for (const endpoint of [source, ...sinks]) endpoint.options();
  const blocked: PipelinePlan[] = [];
  const shown = new Set<string>();
  for (const pipeline of pipelines) {
    const planned = await withProgress((onProgress) =>
      planPipeline(context, pipeline, { samples, signal, onProgress }),
    );
    if (!goesThrough(planned)) blocked.push(planned);
    if (json) await sayJson(asJson(planned));
    else
      say(
        [...sourceText(planned), ...planned.sinks.flatMap((sink) => sinkText(planned, sink, shown))].join(
          '\n',
        ),
      );
  }
  const names = someOf(blocked.map(({ pipeline }) => pipeline));
  if (!json)
    say(
      `${names ? `A run would not get through: see ${names}.` : 'A run would get through.'} Nothing was changed.`,
    );
  const stops = blocked.flatMap((each) => [each, ...each.sinks].flatMap(({ stop }) => stop ?? []));
  return stops.some(({ code }) => code.startsWith('CONFIG_')) ? 2 : stops.length > 0 ? 1 : 0;
}

function asJson(planned: PipelinePlan): string {
  const list = (items: string[]): string => `[${items.join(',')}]`;
  const changes = (own: RowChanges | null): string | null =>
    own &&
    withRawMembers(
      { ...own, samples: list(own.samples.map((row) => withRawMembers(row, ['key', 'before', 'after']))) },
      ['samples'],
    );
  const sinks = planned.sinks.map((sink) =>
    withRawMembers({ ...sink, changes: changes(sink.changes), ifAllowed: changes(sink.ifAllowed) }, [
      'changes',
      'ifAllowed',
    ]),
  );
  return withRawMembers({ ...planned, sinks: list(sinks) }, ['sinks']);
}

function sourceText({
  pipeline,
  fromVersion,
  toVersion,
  resyncs,
  rejected,
  held,
  stop,
  paused,
}: PipelinePlan): string[] {
  const course =
    toVersion === null
      ? 'publishes nothing'
      : fromVersion === null
        ? `starts, and reaches version ${toVersion}`
        : fromVersion === toVersion
          ? `stays at version ${toVersion}`
          : `goes from version ${fromVersion} to ${toVersion}`;
  return [
    `${pipeline}: ${course}, ${resyncs.length > 0 ? 'with a resync' : 'with no resync'}`,
    ...(paused ? ['  It is paused, and does all this only once it is resumed.'] : []),
    ...resyncs.map((reason) => `  It resyncs, because ${reason}.`),
    ...(rejected > 0 ? [`  Rows or lines that are rejected, and reach no sink: ${count(rejected)}.`] : []),
    ...(stop ? [indented(`${held ? 'HOLDS' : 'STOPS'}: ${stop.message}`)] : []),
  ];
}

function sinkText({ pipeline, paused }: PipelinePlan, sink: SinkPlan, shown: Set<string>): string[] {
  const { name, statements, changes, ifAllowed, parked, stop } = sink;
  return [
    `${pipeline} → ${name}: ${changes ? countsOf(changes) : stop ? 'its rows were not counted' : 'writes nothing'}`,
    ...(sink.paused && !paused ? ['  It is paused, and does all this only once it is resumed.'] : []),
    ...(sink.adopts ? [`  It adopts the rows that ${sink.target ?? 'its target'} already has.`] : []),
    ...statementsText(statements, shown),
    ...(changes?.samples ?? []).map((row) => `  ${rowText(row)}`),
    ...(changes?.extra ? [`  Rows that the source lacks, and that stay: ${count(changes.extra)}.`] : []),
    ...(parked > 0 ? [`  Parked rows, which are retried and not counted here: ${count(parked)}.`] : []),
    ...(stop ? [indented(`${stop.code === 'MASS_DELETE_HELD' ? 'HOLDS' : 'STOPS'}: ${stop.message}`)] : []),
    ...(ifAllowed
      ? [
          `  If the held deletes are allowed: ${countsOf(ifAllowed)}`,
          ...ifAllowed.samples.map((row) => `    ${rowText(row)}`),
        ]
      : []),
  ];
}

/** Adds the statements for state tables to those `shown`, and only counts the ones that were there. */
function statementsText(statements: string[], shown: Set<string>): string[] {
  const fresh = statements.filter((statement) => !shown.has(statement));
  for (const statement of fresh) if (OF_STATE.test(statement)) shown.add(statement);
  const repeated = statements.length - fresh.length;
  return [
    ...fresh.map((statement) => indented(statement.replace(/;?$/, ';'))),
    ...(repeated > 0
      ? [
          `  And ${counted(repeated, 'statement')} as above for Tailrace's own tables, if those are still missing.`,
        ]
      : []),
  ];
}

function countsOf({ insert, update, delete: deletes }: RowChanges): string {
  return `${count(insert)} to insert, ${count(update)} to update, ${count(deletes)} to delete`;
}

function rowText({ action, key, before, after, columns }: PlannedRow): string {
  if (action !== 'update') return `${action} ${foldedRow((after ?? before)!)}`;
  const pairs = valuePairs(columns, before!, after!).map(([column, was, is]) => `${column} ${was} → ${is}`);
  return `update ${foldedRow(key)}: ${pairs.join(', ')}`;
}

function indented(text: string): string {
  return `  ${text.replaceAll('\n', '\n    ')}`;
}
