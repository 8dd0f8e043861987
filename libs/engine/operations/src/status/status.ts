import type { SourceWarning } from '#libs/contracts/source';
import type { PipelineConfig, SinkConfig } from '#libs/core/config';
import { standingOf } from '#libs/engine/applier';
import { reportsOf, resyncAlarmOf, type Checkpoint, type Report, type State } from '#libs/engine/pipeline';
import type { OperationContext } from '../operation-context.js';
import { auditStatusOf, type AuditStatus } from './audits.js';
import type { Lag } from './lag.js';
import { takeSurvey, type Survey } from './survey.js';

/** Most pressing first. A stage with many replicas shows the most pressing of their states. */
const URGENCY: State[] = [
  'stopped',
  'held',
  'retrying',
  'paused',
  'resync',
  'snapshot',
  'running',
  'waiting',
  'standby',
];

export interface StageStatus {
  /** `down`: no replica is running. */
  state: State | 'down';
  /** It waits for a person, or did when its last replica ended. */
  blocked: 'stopped' | 'held' | null;
  replicas: number;
  rowsPerSecond: number;
  lagRows: number;
  lagSeconds: number;
  /** The last failure, which may have passed. */
  lastError: { code: string; message: string; at: string } | null;
}

export interface SourceStatus extends StageStatus {
  type: string;
  /** The source version that has been read and published in full. */
  version: number | null;
  /** Deletes that wait for `resume --allow-deletes`. */
  held: NonNullable<Checkpoint['held']> | null;
  /** Resyncs and repairs that were asked for and are not done. */
  openRequests: number;
  /** Set while its automatic resyncs keep repeating. */
  resyncAlarm: string | null;
  /** Where the published rows fall short of the source. */
  warnings: {
    code: string;
    column: string | null;
    count: number;
    message: string;
    severity?: SourceWarning['severity'];
  }[];
  /** The input in the rejected topic. */
  rejected: number;
  /** Of the source with the latest topic. */
  audit: AuditStatus | null;
}

export interface SinkStatus extends StageStatus {
  name: string;
  type: string;
  /** The newest source version that the target holds whole, and when the source made it. */
  version: number | null;
  versionTime: string | null;
  throttleUse: number | null;
  parkedRows: number;
  /** Where it writes. Null if it has not said, and its secrets are not at hand. */
  target: string | null;
  /** Other sinks that write there too. */
  otherWriters: string[];
  /** Of the target with the latest topic. */
  audit: AuditStatus | null;
}

export interface PipelineStatus {
  name: string;
  source: SourceStatus;
  compactor: StageStatus;
  sinks: SinkStatus[];
}

const NO_LAG: Lag = { rows: 0, seconds: 0 };
const sum = (reports: Report[], of: (report: Report) => number): number =>
  reports.reduce((total, report) => total + of(report), 0);

/** Reads Kafka alone, so it needs no secret of any source or sink. */
export async function statusOf(
  context: OperationContext,
  pipelines: readonly PipelineConfig[],
): Promise<PipelineStatus[]> {
  const { kafka } = context;
  await Promise.all([kafka.checkpoints.table.sync(), kafka.control.table.sync(), kafka.status.sync()]);
  // A checkpoint that is newer than the lags would pass for applied.
  const checkpoints = pipelines.map(({ name }) => kafka.checkpoints.checkpoint(name));
  const survey = await takeSurvey(context, pipelines);
  return Promise.all(
    pipelines.map((pipeline, i) => pipelineStatus(context, pipeline, checkpoints[i], survey)),
  );
}

async function pipelineStatus(
  context: OperationContext,
  pipeline: PipelineConfig,
  checkpoint: Checkpoint | undefined,
  survey: Survey,
): Promise<PipelineStatus> {
  const { kafka } = context;
  const { names, control } = kafka;
  const { name } = pipeline;
  const definition = survey.definitions.get(name);
  const sourceReplicas = survey.members.get(names.sourceGroup)!;
  const reports = reportsOf(kafka, name);
  const paused = control.isPaused(name);

  const sourceReports = reports.filter(({ role }) => role === 'source');
  const unread = { rows: sourceReplicas > 0 ? sum(sourceReports, ({ backlog }) => backlog) : 0, seconds: 0 };
  const requests = [...control.requests(name).values()];
  const allowed = requests.some(
    (each) => each.type === 'allow-deletes' && each.hold === checkpoint?.held?.id,
  );
  const source: SourceStatus = {
    type: pipeline.source.type,
    ...stage(sourceReports, sourceReplicas, paused, unread),
    version: checkpoint?.version ?? null,
    held: allowed ? null : (checkpoint?.held ?? null),
    openRequests: requests.filter(({ type }) => type === 'resync').length,
    resyncAlarm: sourceReports.map(resyncAlarmOf).find(Boolean) ?? null,
    warnings: (checkpoint?.warnings ?? []).map(({ code, column = null, count, message, severity }) => ({
      code,
      column,
      count,
      message,
      severity,
    })),
    rejected: survey.rejected.get(name) ?? 0,
    audit: auditStatusOf(sourceReports),
  };
  if (allowed && source.blocked === 'held') source.blocked = null;
  const group = names.compactorGroup(name);
  const uncompacted = survey.lags.get(group) ?? NO_LAG;
  const compactor = stage(
    reports.filter(({ role }) => role === 'compactor'),
    survey.members.get(group)!,
    paused,
    uncompacted,
  );

  const sinkStatus = async (sink: SinkConfig): Promise<SinkStatus> => {
    const own = reports.filter((report) => report.sink === sink.name);
    const feed = await context.feedOf(name, sink);
    const sinkGroup = names.sinkGroup(name, sink.name);
    const unapplied = survey.lags.get(sinkGroup) ?? NO_LAG;
    const waits = [unread, unapplied, feed === 'latest' ? uncompacted : NO_LAG];
    const lag = {
      rows: waits.reduce((total, { rows }) => total + rows, 0),
      seconds: Math.max(...waits.map(({ seconds }) => seconds)),
    };
    const replicas = survey.members.get(sinkGroup)!;
    const mark = kafka.checkpoints.mark(name);
    const committed = survey.lags.get(sinkGroup)?.committed;
    const standing = definition && committed && standingOf(committed, definition, mark);
    const { version = null, time } = standing?.held ?? {};
    // Where workers note no version, all that tells is that nothing is on its way.
    const isUnnoted = standing?.isUnnoted || (context.sourcePlugin(pipeline).hasCommits && !mark);
    const isAtRest =
      lag.rows === 0 &&
      standing &&
      !standing.hasParked &&
      !standing.isInDoubt &&
      !checkpoint?.pending &&
      !checkpoint?.resync;
    const uses = own.flatMap(({ throttleUse, partitions }) =>
      throttleUse === undefined ? [] : (throttleUse * partitions.length) / (definition?.partitions ?? 1),
    );
    return {
      name: sink.name,
      type: sink.type,
      ...stage(own, replicas, control.isPaused(name, sink.name), lag),
      version: version ?? (isUnnoted && isAtRest ? source.version : null),
      versionTime: time === undefined ? null : new Date(time).toISOString(),
      throttleUse:
        uses.length > 0 && replicas > 0
          ? Math.min(
              1,
              uses.reduce((a, b) => a + b),
            )
          : null,
      parkedRows: sum(own, ({ parked }) => parked),
      target: own.find(({ target }) => target)?.target ?? context.targetOf(sink) ?? null,
      otherWriters: [...new Set(own.flatMap(({ otherWriters }) => otherWriters ?? []))],
      audit: auditStatusOf(own),
    };
  };
  return { name, source, compactor, sinks: await Promise.all(pipeline.sinks.map(sinkStatus)) };
}

function stage(reports: Report[], replicas: number, paused: boolean, lag: Lag): StageStatus {
  const [error] = reports.flatMap((report) => report.error ?? []).sort((a, b) => b.at - a.at);
  const reported =
    URGENCY.find((state) => state !== 'paused' && reports.some((report) => report.state === state)) ??
    'waiting';
  return {
    state: paused ? 'paused' : replicas === 0 ? 'down' : reported,
    blocked: !paused && (reported === 'stopped' || reported === 'held') ? reported : null,
    replicas,
    rowsPerSecond: replicas === 0 ? 0 : sum(reports, ({ rowsPerSecond }) => rowsPerSecond),
    lagRows: lag.rows,
    lagSeconds: lag.seconds,
    lastError: error ? { ...error, at: new Date(error.at).toISOString() } : null,
  };
}
