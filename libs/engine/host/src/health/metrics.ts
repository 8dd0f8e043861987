import { countDifferences, resyncAlarmOf, type Report, type State } from '#libs/engine/pipeline';
import { collectDefaultMetrics, Counter, Gauge, Registry } from 'prom-client';

const LABELS = ['pipeline', 'role', 'sink'] as const;
const STATES: State[] = [
  'waiting',
  'standby',
  'running',
  'snapshot',
  'resync',
  'paused',
  'retrying',
  'stopped',
  'held',
];

type Reading = [name: string, help: string, value: (report: Report) => number | undefined];

const COUNTERS: Reading[] = [
  ['rows_written_total', 'Rows published, passed on or upserted.', (report) => report.written],
  ['rows_deleted_total', 'Deletes published, passed on or applied.', (report) => report.deleted],
  ['rows_rejected_total', 'Input kept in the rejected topic.', (report) => report.rejected],
  [
    'audit_repaired_rows_total',
    'Rows that comparisons have repaired.',
    ({ audit }) => audit && countDifferences(audit.repaired),
  ],
  ['failures_total', 'Failed attempts.', (report) => report.failures],
];

const GAUGES: Reading[] = [
  ['parked_rows', 'Rows parked now.', (report) => (report.role === 'sink' ? report.parked : undefined)],
  [
    'resync_alarm',
    "1 while a source's automatic resyncs keep repeating.",
    (report) => (report.role === 'source' ? Number(resyncAlarmOf(report) !== undefined) : undefined),
  ],
  ['duplicate_keys', 'Keys that have several rows in the source now.', (report) => report.repeatedKeys],
  [
    'audit_wrong_rows',
    'Rows that the last comparison left missing, different or extra.',
    ({ audit }) => audit && countDifferences(audit),
  ],
  [
    'audit_right_timestamp_seconds',
    'When a comparison last left no row wrong; 0 if none has.',
    ({ audit }) => audit && (audit.rightAt ?? 0) / 1000,
  ],
  ['audit_interval_seconds', "The config's audit.every.", ({ audit }) => audit?.every && audit.every / 1000],
  ['lag_rows', 'Records known to be waiting.', (report) => report.backlog],
  [
    'lag_seconds',
    'Age of the last version handled while more is waiting; otherwise 0.',
    ({ backlog, versionTime }) =>
      backlog > 0 && versionTime ? Math.max(0, Date.now() - versionTime) / 1000 : 0,
  ],
  ['version', 'The source version last published or applied.', (report) => report.version],
  [
    'whole_version',
    "The newest source version of which a sink's partitions are whole in its target; -1 if there is none.",
    ({ role, whole, partitions }) =>
      role === 'sink' && partitions.length > 0 ? (whole?.version ?? -1) : undefined,
  ],
  [
    'whole_version_timestamp_seconds',
    'When the source made that version.',
    ({ whole, partitions }) =>
      whole?.time !== undefined && partitions.length > 0 ? whole.time / 1000 : undefined,
  ],
  [
    'throttle_use_ratio',
    'How much of its throttle a sink uses, from 0 to 1.',
    (report) => report.throttleUse,
  ],
  [
    'partitions',
    'Partitions that this replica owns.',
    (report) => (report.role === 'source' ? undefined : report.partitions.length),
  ],
];

/** Prometheus metrics, read from the workers' reports at each scrape. */
export function createMetrics(reports: () => Report[]): Registry {
  const registers = [new Registry()];
  const labelsOf = ({ pipeline, role, sink = '' }: Report): Record<(typeof LABELS)[number], string> => ({
    pipeline,
    role,
    sink,
  });
  for (const reading of [...COUNTERS, ...GAUGES]) {
    const [name, help, value] = reading;
    const collect = (): void => {
      metric.reset();
      for (const report of reports())
        if (value(report) !== undefined) metric.inc(labelsOf(report), value(report));
    };
    const options = { name: `tailrace_${name}`, help, labelNames: LABELS, registers, collect };
    const metric: Counter = COUNTERS.includes(reading)
      ? new Counter(options)
      : (new Gauge(options) as unknown as Counter);
  }
  const state = new Gauge({
    name: 'tailrace_state',
    help: "1 for the worker's present state, 0 for the others.",
    labelNames: [...LABELS, 'state'],
    registers,
    collect: (): void => {
      for (const report of reports()) {
        for (const each of STATES)
          state.set({ ...labelsOf(report), state: each }, Number(report.state === each));
      }
    },
  });
  const warnings = new Gauge({
    name: 'tailrace_source_warnings',
    help: 'How often published rows have fallen short of the source since its last resync.',
    labelNames: [...LABELS, 'code', 'column'],
    registers,
    collect: (): void => {
      warnings.reset();
      for (const report of reports()) {
        // Without a sample, a source with no warnings would look like one that is not scraped.
        if (report.role === 'source') warnings.inc({ ...labelsOf(report), code: '', column: '' }, 0);
        for (const { code, column = '', count } of report.warnings ?? [])
          warnings.inc({ ...labelsOf(report), code, column }, count);
      }
    },
  });
  // Its event-loop monitor wakes the process at this interval, and the default of 10 ms shows in idle CPU.
  collectDefaultMetrics({ register: registers[0], eventLoopMonitoringPrecision: 500 });
  return registers[0]!;
}
