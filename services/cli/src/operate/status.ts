import { sleep } from '#libs/core/async';
import { messageOf } from '#libs/core/errors';
import { twoWriters } from '#libs/engine/applier';
import { count } from '#libs/engine/host/process';
import {
  entryWarnings,
  FEW_PIPELINES,
  hasProblem,
  isBlocked,
  isMeantBy,
  leftoversOf,
  overviewOf,
  statusOf,
  type AuditStatus,
  type PipelineStatus,
  type SinkStatus,
  type StageStatus,
} from '#libs/engine/operations';
import { countDifferences, describeDifferences } from '#libs/engine/pipeline';
import type { Filter } from '../project.js';
import { warningLines } from './entries.js';
import { tableLines } from './layout.js';
import { leftoverLines } from './leftovers.js';
import { overviewLines } from './overview.js';
import { say, sayJson, type Operation } from './session.js';

const WATCH_EVERY_MS = 1000;
const HEADINGS = [
  'PIPELINE',
  'STAGE',
  'STATE',
  'REPLICAS',
  'VERSION',
  'LAG ROWS',
  'LAG',
  'ROWS/S',
  'THROTTLE',
  'PARKED',
];
const FIRST_NUMERIC_COLUMN = 3;

export async function status(
  { context, kafka, selection, signal }: Operation,
  flags: Filter & { json?: boolean; watch?: boolean; check?: boolean },
): Promise<number> {
  const show = async (): Promise<{ isFailing: boolean }> => {
    const all = await statusOf(context, kafka.tables.expand(selection));
    const tableWarnings = entryWarnings(kafka, selection);
    const leftovers = (await leftoversOf(kafka)).filter(
      ({ pipeline }) => flags.pipeline?.some((name) => isMeantBy(name, pipeline)) ?? true,
    );
    if (flags.json)
      await sayJson(
        JSON.stringify({ pipelines: all, leftovers, ...(tableWarnings.length > 0 && { tableWarnings }) }),
      );
    else {
      if (flags.watch) process.stdout.write(process.stdout.isTTY ? '\x1b[H\x1b[2J' : '\n');
      say([...statusLines(all), ...warningLines(tableWarnings), ...leftoverLines(leftovers)].join('\n'));
    }
    const hasLosses = all.some(({ source }) => source.warnings.some(({ severity }) => severity === 'loss'));
    return {
      isFailing: all.some(isBlocked) || hasLosses || tableWarnings.some(({ isFailure }) => isFailure),
    };
  };
  if (!flags.watch) return (await show()).isFailing && flags.check ? 1 : 0;
  while (!signal.aborted) {
    await show().catch((error: unknown) => signal.aborted || context.kafka.log.warn(messageOf(error)));
    await sleep(WATCH_EVERY_MS, signal);
  }
  return 0;
}

export function statusLines(all: readonly PipelineStatus[]): string[] {
  if (all.length === 0) return ['There is no pipeline.'];
  if (all.length > FEW_PIPELINES) return overviewLines(overviewOf(all));
  return statusTable([...all.filter(hasProblem), ...all.filter((each) => !hasProblem(each))]);
}

function statusTable(all: readonly PipelineStatus[]): string[] {
  const stages = all.flatMap(({ name, source, compactor, sinks }) => [
    { pipeline: name, label: `source (${source.type})`, stage: source as StageStatus & Partial<SinkStatus> },
    { pipeline: name, label: 'compactor', stage: compactor as StageStatus & Partial<SinkStatus> },
    ...sinks.map((sink) => ({ pipeline: name, label: `${sink.name} (${sink.type})`, stage: sink })),
  ]);
  const rows = stages.map(({ pipeline, label, stage }) => [
    ...[pipeline, label, stage.state, String(stage.replicas), String(stage.version ?? '-')],
    ...[count(stage.lagRows), `${stage.lagSeconds}s`, count(stage.rowsPerSecond)],
    typeof stage.throttleUse === 'number' ? `${Math.round(stage.throttleUse * 100)}%` : '-',
    stage.parkedRows === undefined ? '-' : count(stage.parkedRows),
  ]);
  const table = tableLines(HEADINGS, rows, FIRST_NUMERIC_COLUMN);
  const notes = [
    ...all.flatMap(({ name, source }) =>
      source.resyncAlarm ? `ALARM for ${name}: ${source.resyncAlarm}` : [],
    ),
    ...all.flatMap(({ name, source }) =>
      source.warnings.map(({ message }) => `Warning for ${name}: ${message}`),
    ),
    ...all
      .filter(({ source }) => source.openRequests > 0)
      .map(({ name }) => `${name}: a resync or repair is waiting or under way.`),
    ...all
      .filter(({ source }) => source.rejected > 0)
      .map(
        ({ name, source }) =>
          `${name}: ${count(source.rejected)} rejected; see "tailrace parked rejected --pipeline ${name}".`,
      ),
    ...stages.flatMap(({ pipeline, label, stage: { name, audit, otherWriters = [] } }) => [
      ...(audit ? [`${pipeline} ${label}, audit: ${auditText(audit)}`] : []),
      ...(otherWriters.length > 0 ? [`Warning: ${twoWriters(`${pipeline} → ${name}`, otherWriters)}`] : []),
    ]),
    ...stages.flatMap(({ pipeline, label, stage: { lastError } }) =>
      lastError ? `${pipeline} ${label}, last error at ${lastError.at}: ${lastError.message}` : [],
    ),
  ];
  return notes.length > 0 ? [...table, '', ...notes] : table;
}

function auditText({ rightAt, comparedAt, running, repaired, repairedAt, warning }: AuditStatus): string {
  const facts = [
    rightAt ? `last in sync at ${rightAt}` : 'not yet confirmed in sync',
    ...(comparedAt && comparedAt !== rightAt ? [`last compared at ${comparedAt}`] : []),
    ...(countDifferences(repaired) > 0
      ? [`repaired ${describeDifferences(repaired)}, the last at ${repairedAt}`]
      : []),
    ...(running ? ['a comparison is under way'] : []),
  ];
  return `${facts.join('; ')}.${warning ? ` Warning: ${warning}` : ''}`;
}
