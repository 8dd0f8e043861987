// The statuses of many pipelines, with what needs attention first.
import type { Finding } from '#libs/core/errors';
import { twoWriters } from '#libs/engine/applier';
import { shareFindings, type PipelineFinding, type SharedFinding } from '../shared-findings.js';
import type { PipelineStatus, SinkStatus, SourceStatus, StageStatus } from './status.js';

/** Most pressing first. Those before `down` are problems. */
const CONDITIONS = [
  'stopped',
  'held',
  'retrying',
  'differs',
  'resync loop',
  'warning',
  'down',
  'paused',
  'waiting',
  'snapshot',
  'resync',
  'running',
] as const;

export type Condition = (typeof CONDITIONS)[number];

export interface PipelineSummary {
  name: string;
  /** The most pressing of its stages'. */
  condition: Condition;
  /** The source's. */
  version: number | null;
  /** Those of the stage that is furthest behind, or fastest. */
  lagRows: number;
  lagSeconds: number;
  rowsPerSecond: number;
  parkedRows: number;
}

export interface Overview {
  /** By condition, then by lag, then as in the config. */
  pipelines: PipelineSummary[];
  findings: SharedFinding[];
}

type AnyStage = StageStatus & Partial<SourceStatus & SinkStatus>;

export function overviewOf(statuses: readonly PipelineStatus[]): Overview {
  const rank = ({ condition }: PipelineSummary): number => CONDITIONS.indexOf(condition);
  return {
    pipelines: statuses.map(summaryOf).sort((a, b) => rank(a) - rank(b) || b.lagRows - a.lagRows),
    findings: shareFindings(statuses.flatMap(findingsOf)),
  };
}

export function hasProblem(status: PipelineStatus): boolean {
  return CONDITIONS.indexOf(conditionOf(status)) < CONDITIONS.indexOf('down');
}

/** Whether a stage is stopped or held, or was when its last replica ended. */
export function isBlocked(status: PipelineStatus): boolean {
  return ['stopped', 'held'].includes(conditionOf(status));
}

function stagesOf({ source, compactor, sinks }: PipelineStatus): [name: string, stage: AnyStage][] {
  return [
    ['source', source],
    ['compactor', compactor],
    ...sinks.map((sink): [string, AnyStage] => [sink.name, sink]),
  ];
}

function conditionOf(status: PipelineStatus): Condition {
  const found = stagesOf(status).flatMap(([, stage]) => [
    stage.state,
    stage.blocked,
    (stage.held || stage.audit?.held) && 'held',
    stage.audit?.warning && 'differs',
    stage.resyncAlarm && 'resync loop',
    warningsOf(status.name, stage).length > 0 && 'warning',
  ]);
  return CONDITIONS.find((condition) => found.includes(condition)) ?? 'running';
}

function summaryOf(status: PipelineStatus): PipelineSummary {
  const most = (figure: 'lagRows' | 'lagSeconds' | 'rowsPerSecond'): number =>
    Math.max(...stagesOf(status).map(([, stage]) => stage[figure]));
  return {
    name: status.name,
    condition: conditionOf(status),
    version: status.source.version,
    lagRows: most('lagRows'),
    lagSeconds: most('lagSeconds'),
    rowsPerSecond: most('rowsPerSecond'),
    parkedRows: status.sinks.reduce((sum, { parkedRows }) => sum + parkedRows, 0),
  };
}

function findingsOf(status: PipelineStatus): PipelineFinding[] {
  const pipeline = status.name;
  return stagesOf(status).flatMap(([name, stage]) => {
    const { blocked, state, lastError } = stage;
    const failure = blocked ?? (state === 'retrying' ? state : undefined);
    const findings: Finding[] = [
      ...(failure && lastError
        ? [{ subject: failure, outcome: 'failed', detail: lastError.message } as const]
        : []),
      ...warningsOf(pipeline, stage).map((detail): Finding => ({
        subject: 'warning',
        outcome: 'warning',
        detail,
      })),
    ];
    return findings.map((finding) => ({ ...finding, pipeline, stage: name }));
  });
}

function warningsOf(pipeline: string, stage: AnyStage): string[] {
  const { name, resyncAlarm, warnings = [], audit, otherWriters = [], parkedRows, rejected } = stage;
  return [
    resyncAlarm,
    ...warnings.map(({ message }) => message),
    audit?.warning,
    otherWriters.length > 0 && twoWriters(`${pipeline} → ${name}`, otherWriters),
    parkedRows && `The target has refused rows. See "tailrace parked --pipeline ${pipeline}".`,
    rejected && `Input was rejected. See "tailrace parked rejected --pipeline ${pipeline}".`,
  ].filter((text) => typeof text === 'string');
}
