import type { SourceWarning } from '#libs/contracts/source';
import { Bell } from '#libs/core/async';
import type { Logger, TailraceError } from '#libs/core/errors';
import type { AuditReport } from '../audit.js';
import type { HeldVersion } from '../topics/marks.js';

export type Role = 'source' | 'compactor' | 'sink';

/**
 * - `waiting`: for its share of the work, or for the source's first publication.
 * - `standby`: other replicas have all the work.
 * - `retrying`: an outage. `stopped`: an operator must act. `held`: deletes wait for approval.
 */
export type State =
  'waiting' | 'standby' | 'running' | 'snapshot' | 'resync' | 'paused' | 'retrying' | 'stopped' | 'held';

/** What one worker is doing. Counts run from the start of its process. */
export interface Report {
  pipeline: string;
  role: Role;
  sink?: string;
  state: State;
  /** The partitions that it owns; none for a source. */
  partitions: number[];
  /** The last failure. It stays after recovery. */
  error?: { code: string; message: string; at: number };
  /** The source version last published or applied, and when the source made it. */
  version?: number;
  versionTime?: number;
  /** The newest version of which a sink's partitions are whole in its target. */
  whole?: HeldVersion;
  /** The version that the last `COMMIT_HELD` was for. */
  refused?: HeldVersion;
  /** Rows published, passed on or upserted. */
  written: number;
  deleted: number;
  /** Input kept in the rejected topic. */
  rejected: number;
  /** Keys that have several rows in the source now, in a pipeline without `winnerBy`. */
  repeatedKeys?: number;
  /** A source's, as of its checkpoint. */
  warnings?: SourceWarning[];
  /** A source's own resyncs keep coming. Read it through {@link resyncAlarmOf}. */
  resyncAlarm?: { message: string; until: number };
  /** Rows parked now. */
  parked: number;
  /** Rows or offsets known to be waiting. */
  backlog: number;
  /** While a source publishes rows that are not in its backlog: about how many are left, if it has counted them. */
  step?: { left?: number };
  /** While a source resyncs: the rows of both sides that it has compared, of about how many. */
  resync?: { done: number; total?: number; note: string };
  rowsPerSecond: number;
  /** From 0 to 1, where there is a throttle. */
  throttleUse?: number;
  /** What comparisons have found. It outlives the process. */
  audit?: AuditReport;
  /** Where a sink writes, for people. */
  target?: string;
  /** Other pipelines that write to a sink's target, for people. */
  otherWriters?: string[];
  /** The path of the config that it runs from. Only a published report has it. */
  config?: string;
  failures: number;
  /** When it last showed that it is not stuck. */
  aliveAt: number;
  /** It has shown no life for a long time, and its process is idle. */
  stuck?: boolean;
}

const RATE_WINDOW_MS = 3000;

/** The live state of one worker, which feeds its log, health, metrics and status. */
export class WorkerStatus {
  readonly log: Logger;
  /** Rings when the state changes or a drain is asked for. */
  readonly changed = new Bell();
  /** When the present run of failures began. */
  failingSince: number | undefined;
  /** Raised by each {@link drain}. A worker reads it before it looks for the end of its input. */
  drainTicket = 0;
  private drainedTicket = 0;
  private isWatching = false;
  private readonly current: Report;
  private recent: { at: number; rows: number }[] = [];

  constructor(identity: Pick<Report, 'pipeline' | 'role' | 'sink'>, log: Logger) {
    this.log = log.child(identity);
    const counts = {
      written: 0,
      deleted: 0,
      rejected: 0,
      parked: 0,
      backlog: 0,
      rowsPerSecond: 0,
      failures: 0,
    };
    this.current = { ...identity, ...counts, state: 'waiting', partitions: [], aliveAt: Date.now() };
  }

  get state(): State {
    return this.current.state;
  }

  get draining(): boolean {
    return this.drainedTicket < this.drainTicket;
  }

  report(): Report {
    const rows = this.recentRows().reduce((sum, each) => sum + each.rows, 0);
    return { ...this.current, rowsPerSecond: Math.round((rows * 1000) / RATE_WINDOW_MS) };
  }

  update(values: Partial<Report> = {}): void {
    const before = this.current.state;
    Object.assign(this.current, values, { aliveAt: Date.now() });
    if (this.current.state !== before) this.changed.ring();
  }

  /** Waits on purpose, so that it does not look stuck. A drain ends the wait. */
  rest(ms: number, signal: AbortSignal): Promise<void> {
    this.current.aliveAt = Date.now() + ms;
    return this.changed.wait(ms, signal);
  }

  /** Work went through, so any outage is over. */
  progress(
    counts: { written?: number; deleted?: number; rejected?: number } = {},
    state: State = 'running',
  ): void {
    const { written = 0, deleted = 0, rejected = 0 } = counts;
    if (this.failingSince !== undefined) this.log.info('Recovered');
    this.failingSince = undefined;
    this.current.written += written;
    this.current.deleted += deleted;
    this.current.rejected += rejected;
    if (written + deleted > 0) this.recentRows().push({ at: Date.now(), rows: written + deleted });
    this.update({ state });
  }

  /** A worker that is `watching` for the cause to pass still answers drains. */
  fail(error: TailraceError, { watching = false }: { watching?: boolean } = {}): void {
    this.isWatching = watching;
    const state =
      error.action === 'retry' ? 'retrying' : error.code === 'MASS_DELETE_HELD' ? 'held' : 'stopped';
    if (this.failingSince === undefined || error.message !== this.current.error?.message) {
      const stack = error.code === 'UNEXPECTED' ? (error.cause as Error | undefined)?.stack : undefined;
      this.log[state === 'retrying' ? 'warn' : 'error']({ code: error.code, state, stack }, error.message);
    }
    this.failingSince ??= Date.now();
    const last = { code: error.code, message: error.message, at: Date.now() };
    this.update({ state, error: last, failures: this.current.failures + 1 });
  }

  /** What stopped the worker may have passed, so drains wait for the outcome of its next attempt. */
  expectRetry(): void {
    this.isWatching = true;
  }

  /** Its pipeline has ended, so no drain waits for it. */
  retire(): void {
    this.caughtUp(Infinity);
  }

  /** The worker has done all that existed when it read this ticket. */
  caughtUp(ticket: number): void {
    if (ticket <= this.drainedTicket) return;
    this.drainedTicket = ticket;
    this.changed.ring();
  }

  /** Resolves once the worker has done all that exists now, cannot go on, or has been failing for `giveUpMs`. */
  async drain(giveUpMs: number, signal: AbortSignal): Promise<void> {
    const ticket = ++this.drainTicket;
    this.changed.ring();
    const givenUp = (): boolean =>
      Date.now() - (this.failingSince ?? Infinity) > giveUpMs && this.state === 'retrying';
    const isOut = (): boolean =>
      ['standby', 'paused', ...(this.isWatching ? [] : ['stopped', 'held'])].includes(this.state);
    while (this.drainedTicket < ticket && !isOut()) {
      if (signal.aborted || givenUp()) return;
      await this.changed.wait(500, signal);
    }
  }

  private recentRows(): { at: number; rows: number }[] {
    return (this.recent = this.recent.filter(({ at }) => at > Date.now() - RATE_WINDOW_MS));
  }
}

export function isFailing(report: Report): boolean {
  return report.state === 'retrying' || report.state === 'stopped' || report.state === 'held';
}

/** The alarm's text, for as long as it stands. */
export function resyncAlarmOf({ resyncAlarm }: Report): string | undefined {
  return resyncAlarm && Date.now() < resyncAlarm.until ? resyncAlarm.message : undefined;
}
