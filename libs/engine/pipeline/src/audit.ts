// What an audit finds, for the source's comparison with the latest topic and for a sink's alike.
import type { PipelineConfig } from '#libs/core/config';
import type { AuditRequest } from './topics/control.js';

/** An approval is for the rows that were held then, so it lapses. */
const APPROVAL_MS = 7 * 86_400_000;

export interface Differences {
  missing: number;
  different: number;
  extra: number;
}

export const NO_DIFFERENCES: Readonly<Differences> = { missing: 0, different: 0, extra: 0 };

/** Its own counts are the rows that the last comparison left wrong. Times are in milliseconds since 1970. */
export interface AuditResult extends Differences {
  /** When the last comparison ended. */
  at?: number;
  /** When one last ended with no row wrong or parked. */
  rightAt?: number;
  /** It stopped counting extra rows, so there may be more. */
  hasMoreExtra?: boolean;
  /** The extra rows whose pruning the guard holds. */
  held: number;
  /** They are held because they were found after a drop, and so are most likely deletes that the target missed. */
  isAfterDrop?: boolean;
  /** All that comparisons have repaired, and when they last did. */
  repaired: Differences;
  repairedAt?: number;
  /** Why the last comparison could not be completed. */
  error?: string;
}

export const NO_RESULT: Readonly<AuditResult> = { ...NO_DIFFERENCES, held: 0, repaired: NO_DIFFERENCES };

export interface AuditReport extends AuditResult {
  /** The config's `audit.every`. */
  every?: number;
  /** A comparison is under way, or waits to begin. */
  running: boolean;
}

/** What the source keeps in the checkpoints topic. */
export interface SourceAudit {
  /** The pipeline began without the rows that existed then, so a row that it lacks may be the source's all the same. */
  partial?: boolean;
  begunAt?: number;
  /** The mark of the last request that was served. */
  served?: string;
  result?: AuditResult;
}

export function allowedDeletesOf(request: AuditRequest | undefined): number {
  return request && Date.now() - request.at < APPROVAL_MS ? request.allowedDeletes : 0;
}

export function exceedsGuard({ deleteGuard }: PipelineConfig, deletes: number, rows: number): boolean {
  return rows > deleteGuard.minRows && deleteGuard.share < 1 && deletes > rows * deleteGuard.share;
}

export function countDifferences({ missing, different, extra }: Differences): number {
  return missing + different + extra;
}

export function addDifferences(all: readonly Differences[]): Differences {
  const sum = (kind: keyof Differences): number => all.reduce((total, each) => total + each[kind], 0);
  return { missing: sum('missing'), different: sum('different'), extra: sum('extra') };
}

/** Such as `2 missing and 1 extra`. */
export function describeDifferences(differences: Differences): string {
  const kinds = (['missing', 'different', 'extra'] as const).filter((kind) => differences[kind] > 0);
  const parts = kinds.map((kind) => `${differences[kind].toLocaleString('en-US')} ${kind}`);
  return `${new Intl.ListFormat('en-GB').format(parts)} ${countDifferences(differences) === 1 ? 'row' : 'rows'}`;
}

/** The result for a whole, from those for its partitions. It was right only when the last of them was. */
export function combineResults(parts: readonly AuditResult[]): AuditResult {
  const oldest = (times: (number | undefined)[]): number | undefined =>
    times.length === 0 || times.includes(undefined) ? undefined : Math.min(...(times as number[]));
  return {
    ...addDifferences(parts),
    at: oldest(parts.map(({ at }) => at)),
    rightAt: oldest(parts.map(({ rightAt }) => rightAt)),
    hasMoreExtra: parts.some(({ hasMoreExtra }) => hasMoreExtra) || undefined,
    held: parts.reduce((sum, { held }) => sum + held, 0),
    isAfterDrop: parts.some(({ isAfterDrop }) => isAfterDrop) || undefined,
    repaired: addDifferences(parts.map(({ repaired }) => repaired)),
    repairedAt: Math.max(0, ...parts.map(({ repairedAt = 0 }) => repairedAt)) || undefined,
    error: parts.find(({ error }) => error)?.error,
  };
}

/** What is wrong and what to do about it; undefined if nothing is. `sink` is left out for the source. */
export function auditWarning(result: AuditResult, pipeline: string, sink?: string): string | undefined {
  const { extra, held, error } = result;
  const scope = `--pipeline ${pipeline}${sink === undefined ? '' : ` --sink ${sink}`}`;
  const sentences = error ? [`The comparison was not completed. ${error}`] : [];
  if (countDifferences(result) > 0) {
    const side = sink === undefined ? 'The latest topic' : 'The target';
    const lacked = extra > 0 ? ' An extra row is one that the source lacks.' : '';
    const repair =
      sink === undefined ? `resync ${scope}` : `verify --repair${extra > 0 ? ' --prune' : ''} ${scope}`;
    const hold = result.isAfterDrop
      ? `The target has missed deletes since "tailrace drop". To make it equal the source, run "tailrace ${repair}". To keep the rows, run "tailrace resume --accept-gap ${scope}".`
      : `The guard holds their deletion. If it is meant, run "tailrace resume --allow-deletes ${scope}".`;
    sentences.push(
      `${side} has ${result.hasMoreExtra ? 'at least ' : ''}${describeDifferences(result)}.${lacked}`,
      held > 0 ? hold : `To make it equal the source, run "tailrace ${repair}".`,
    );
  }
  return sentences.join(' ') || undefined;
}
