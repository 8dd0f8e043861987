import type { Progress } from '#libs/core/async';
import { count } from '#libs/engine/host/process';
import type { Report } from '#libs/engine/pipeline';

function rowsLeft({ backlog, step }: Report): number {
  return backlog + (step?.left ?? 0);
}

/** A total without those rows would only follow the count. */
function hasUncountedRows({ state, step }: Report): boolean {
  return state === 'resync' || (step !== undefined && step.left === undefined);
}

/**
 * One for each sink. All that waits in any stage before it counts as still to do. Work that `ends` shows its total as
 * a number, and so has none while the source has rows that it has not counted.
 */
export function progressOfSinks(
  reports: readonly Report[],
  { ends = false }: { ends?: boolean } = {},
): Progress[] {
  return reports
    .filter(({ role }) => role === 'sink')
    .map((sink) => {
      const stages = [
        ...reports.filter(({ pipeline, role }) => pipeline === sink.pipeline && role !== 'sink'),
        sink,
      ];
      const done = sink.written + sink.deleted;
      const left = stages.reduce((sum, stage) => sum + rowsLeft(stage), 0);
      const isOpen = ends && stages.some(hasUncountedRows);
      const state =
        stages.find((stage) => stage.state !== 'running')?.state ??
        (left > 0 || isOpen ? 'running' : 'in step');
      const parked = sink.parked > 0 ? `${count(sink.parked)} parked, ` : '';
      return {
        label: `${sink.pipeline} → ${sink.sink}`,
        done,
        total: isOpen || (done + left === 0 && state !== 'in step') ? undefined : done + left,
        note: `${parked}${count(sink.rowsPerSecond)}/s, ${state}`,
      };
    });
}

/** A resync that is comparing comes first. Without sinks, the workers that there are stand for themselves. */
export function progressOfRun(reports: readonly Report[]): Progress[] {
  const resyncs = reports.flatMap(({ pipeline, state, resync }) =>
    state === 'resync' && resync ? { label: `${pipeline} resync`, ...resync } : [],
  );
  const sinks = progressOfSinks(reports, { ends: true });
  const others = (sinks.length > 0 ? [] : reports).map((report) => {
    const { pipeline, role, state, written, deleted } = report;
    const [done, left] = [written + deleted, rowsLeft(report)];
    // A source does not know of what it has yet to read.
    const total = role === 'source' && left === 0 ? undefined : done + left || undefined;
    return { label: `${pipeline} ${role}`, done, total, note: state };
  });
  return [...resyncs, ...sinks, ...others];
}
