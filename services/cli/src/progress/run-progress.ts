import type { Progress } from '#libs/core/async';
import { count } from '#libs/engine/host/process';
import type { Report } from '#libs/engine/pipeline';

/** One for each sink. All that waits in any stage before it counts as still to do. */
export function progressOfSinks(reports: readonly Report[]): Progress[] {
  return reports
    .filter(({ role }) => role === 'sink')
    .map((sink) => {
      const stages = [
        ...reports.filter(({ pipeline, role }) => pipeline === sink.pipeline && role !== 'sink'),
        sink,
      ];
      const done = sink.written + sink.deleted;
      const left = stages.reduce((sum, { backlog }) => sum + backlog, 0);
      const state =
        stages.find((stage) => stage.state !== 'running')?.state ?? (left > 0 ? 'running' : 'in step');
      const parked = sink.parked > 0 ? `${count(sink.parked)} parked, ` : '';
      return {
        label: `${sink.pipeline} → ${sink.sink}`,
        done,
        total: done + left === 0 && state !== 'in step' ? undefined : done + left,
        note: `${parked}${count(sink.rowsPerSecond)}/s, ${state}`,
      };
    });
}

/** A resync that is comparing comes first. Without sinks, the workers that there are stand for themselves. */
export function progressOfRun(reports: readonly Report[]): Progress[] {
  const resyncs = reports.flatMap(({ pipeline, state, resync }) =>
    state === 'resync' && resync ? { label: `${pipeline} resync`, ...resync } : [],
  );
  const sinks = progressOfSinks(reports);
  const others = (sinks.length > 0 ? [] : reports).map(({ pipeline, role, state, ...counts }) => {
    const done = counts.written + counts.deleted;
    return { label: `${pipeline} ${role}`, done, total: done + counts.backlog || undefined, note: state };
  });
  return [...resyncs, ...sinks, ...others];
}
