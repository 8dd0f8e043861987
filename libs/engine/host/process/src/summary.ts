import { auditWarning, isFailing, type Report } from '#libs/engine/pipeline';
import { count, printable } from './terminal-text.js';

/** The closing summary: a line for each sink, for any other worker if there is no sink, and for whatever went wrong. */
export function summaryLines(reports: readonly Report[]): string[] {
  const hasSinks = reports.some(({ role }) => role === 'sink');
  return reports.flatMap((report) => {
    const { pipeline, role, sink, state, written, deleted, parked, rejected, error, audit } = report;
    const warning = audit && auditWarning(audit, pipeline, sink);
    const who = role === 'sink' ? `${pipeline} → ${sink}` : `${pipeline} ${role}`;
    const totals = `${count(written)} written, ${count(deleted)} deleted${role === 'sink' ? `, ${count(parked)} parked` : ''}`;
    return [
      ...(role === 'sink' || !hasSinks ? [`${who}: ${totals}`] : []),
      ...(rejected > 0
        ? [`${who}: ${count(rejected)} rejected; see "tailrace parked rejected --pipeline ${pipeline}"`]
        : []),
      ...(report.warnings ?? []).map(({ message }) => `${who}: warning. ${printable(message)}`),
      ...(warning ? [`${who}: warning. ${printable(warning)}`] : []),
      ...(state === 'paused' && role !== 'compactor' ? [`${who}: paused`] : []),
      ...(state === 'standby' ? [`${who}: left to another replica`] : []),
      ...(isFailing(report)
        ? [`${who}: ${state === 'retrying' ? 'failing' : state}. ${printable(error!.message)}`]
        : []),
    ];
  });
}

/**
 * Extra rows alone are no failure, since only `prune` says that they are not the application's. Without an audit nothing
 * renews a finding, so it counts only in the run that made it.
 */
function isLeftWrong({ audit, role }: Report): boolean {
  if (!audit || (audit.every === undefined && (audit.at ?? 0) < performance.timeOrigin)) return false;
  const isUnchecked = role === 'sink' && audit.every !== undefined && audit.error !== undefined;
  return isUnchecked || audit.missing + audit.different + audit.held > 0;
}

function hasLosses({ warnings = [] }: Report): boolean {
  return warnings.some(({ severity }) => severity === 'loss');
}

export function exitStatusFor(reports: readonly Report[]): 0 | 1 | 2 {
  const failing = reports.filter(isFailing);
  if (failing.length === 0) return reports.some(isLeftWrong) || reports.some(hasLosses) ? 1 : 0;
  return failing.some(({ error }) => error!.code.startsWith('CONFIG_')) ? 2 : 1;
}
