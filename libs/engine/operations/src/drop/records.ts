// What the checkpoints, control and status topics hold of a pipeline or a sink. Sync them first.
import { matchesPattern } from '#libs/core/config';
import { hasCode } from '#libs/core/errors';
import { reportsOf, type KafkaContext, type Report, type TopicTable } from '#libs/engine/pipeline';

/** A whole pipeline, or one of its sinks. */
export interface Scope {
  pipeline: string;
  sink?: string;
}

/** Stands in the control topic, as `P/drop` and `P/drop/SINK`, until a drop is complete. */
export interface DropMark {
  /** Under which a sink stored its offsets. The definition that names them is the first thing to go. */
  streams: string[];
  target?: string;
}

const CONTROL_OF_SINK = /^(?:pause|retry|audit|gap|drop)\/([^/]+)$/;
const STATUS_OF_SINK = /^sink\/([^/]+)\//;
/** The tables of a `*` entry are listed under the entry's name, which a pipeline may once have had. */
const OF_AN_ENTRY = /^(table\/|listing$)/;

export function labelOf({ pipeline, sink }: Scope): string {
  return sink === undefined ? pipeline : `${pipeline} → ${sink}`;
}

/** Whether a name in a flag stands for this pipeline: as a pattern, or as its entry. */
export function isMeantBy(name: string, pipeline: string): boolean {
  return matchesPattern(name, pipeline) || pipeline.startsWith(`${name}.`);
}

/** Whether the name is, or was, that of a `*` entry, and no pipeline has state under it. */
export function isEntry({ config, checkpoints: { table } }: KafkaContext, name: string): boolean {
  if (table.text(name, 'definition') !== undefined) return false;
  if (config.pipelines.some((each) => each.name === name)) return false;
  return config.wildcards.some((each) => each.name === name) || table.text(name, 'listing') !== undefined;
}

export function markName(sink: string | undefined): string {
  return sink === undefined ? 'drop' : `drop/${sink}`;
}

export function markOf({ control }: KafkaContext, { pipeline, sink }: Scope): DropMark | undefined {
  return control.table.get(pipeline, markName(sink));
}

export function tablesOf({ checkpoints, control, status }: KafkaContext): TopicTable[] {
  return [checkpoints.table, control.table, status];
}

export function recordedPipelines(kafka: KafkaContext): string[] {
  const names = new Set(tablesOf(kafka).flatMap((table) => table.pipelines()));
  return [...names].filter((pipeline) => pipeline !== '' && hasRecords(kafka, { pipeline })).sort();
}

export function recordedSinks({ control, status }: KafkaContext, pipeline: string): string[] {
  const named = [
    ...control.table.names(pipeline).map((name) => CONTROL_OF_SINK.exec(name)),
    ...status.names(pipeline).map((name) => STATUS_OF_SINK.exec(name)),
  ];
  return [...new Set(named.flatMap((match) => match?.[1] ?? []))].sort();
}

/** The names of the records that one of the tables has of a pipeline, its sinks' included, or of a sink. */
export function recordsOf(kafka: KafkaContext, table: TopicTable, { pipeline, sink }: Scope): string[] {
  const pattern = table === kafka.status ? STATUS_OF_SINK : CONTROL_OF_SINK;
  const names = table.names(pipeline);
  if (sink !== undefined) return names.filter((name) => pattern.exec(name)?.[1] === sink);
  return isEntry(kafka, pipeline) ? names : names.filter((name) => !OF_AN_ENTRY.test(name));
}

export function hasRecords(kafka: KafkaContext, scope: Scope): boolean {
  return tablesOf(kafka).some((table) => recordsOf(kafka, table, scope).length > 0);
}

/** Undefined if there is none that this release can read: a stranger's record must not stand in the way of its removal. */
export function lastReportOf(kafka: KafkaContext, { pipeline, sink }: Scope): Report | undefined {
  return ifReadable(() => reportsOf(kafka, pipeline))
    ?.filter((report) => sink === undefined || report.sink === sink)
    .sort((a, b) => b.aliveAt - a.aliveAt)[0];
}

export function ifReadable<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (hasCode(error, 'FOREIGN_STATE', 'FORMAT_TOO_NEW')) return undefined;
    throw error;
  }
}
