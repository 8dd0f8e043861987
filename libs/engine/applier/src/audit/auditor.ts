import type { Change } from '#libs/contracts/sink';
import { Backoff, sleep } from '#libs/core/async';
import { stableDigest } from '#libs/core/change';
import { asTailraceError, TailraceError } from '#libs/core/errors';
import {
  addDifferences,
  auditWarning,
  countDifferences,
  describeDifferences,
  NO_RESULT,
  type AuditRequest,
  type Differences,
} from '#libs/engine/pipeline';
import { CatchUp } from './catch-up.js';
import type { Orders } from './comparison.js';
import type { AuditHost, Steps } from './host.js';
import { Journal, type Cause } from './journal.js';
import { MissedDeletes } from './missed-deletes.js';
import { TargetRows } from './target-rows.js';
import { TargetWatch } from './target-watch.js';

/** How long a comparison works before changes get their turn. */
const TURN_MS = 100;
/** How often a comparison that cannot begin tries again. */
const WAIT_MS = 500;
/** A comparison waits for the sink to catch up, since it cannot judge rows on their way, but no longer than this. */
const LONGEST_WAIT_MS = 600_000;
/** Adoption only reports extra rows, and a table that the application fills need not be read whole for that. */
const ENOUGH_EXTRA_ROWS = 500;
/** Each takes some memory, and a process may serve many sinks. Refills have as many places again. */
const MOST_AT_ONCE = 4;
let comparing = 0;

const HAPPENED: Record<Cause, string> = {
  adopted: 'The target holds rows that this sink has not written',
  emptied: 'The target was emptied or replaced',
  restored: 'The target was restored to an earlier state',
};

/**
 * Decides when a worker compares its target with the latest topic: at the config's interval, on request, when
 * something has happened to the target, and when a change of key or names may have left rows behind. It does the work in turns that the worker gives it between batches.
 */
export class Auditor {
  private readonly journal: Journal;
  private readonly watch: TargetWatch;
  private readonly missedDeletes: MissedDeletes;
  private running: Steps | undefined;
  private readonly retries = new Backoff(60_000, 6 * 3_600_000);
  private restUntil = 0;
  private catchUp: CatchUp | undefined;
  private waitedMs = 0;
  private readonly host: AuditHost;

  constructor(host: AuditHost) {
    const admit = async (rows: number): Promise<void> => {
      const begun = Date.now();
      await host.admit(rows);
      this.waitedMs += Date.now() - begun;
    };
    this.host = { ...host, admit };
    this.journal = new Journal(host.positions.auditNotes);
    this.watch = new TargetWatch(this.host, this.journal);
    this.missedDeletes = new MissedDeletes(this.host, this.journal);
  }

  /** How long the worker may wait for changes before the next turn. */
  get waitMs(): number {
    const compareAt = Math.max(this.restUntil, this.running ? 0 : this.dueAt());
    return this.isLookAskedFor ? 0 : Math.min(compareAt, this.watch.dueAt) - Date.now();
  }

  /** A comparison has been asked for, or is under way. */
  get hasWork(): boolean {
    return this.request !== undefined || this.journal.isUnderWay;
  }

  /** Call it before the first write, and commit the positions after. */
  async start(): Promise<void> {
    const cause = await this.watch.lookFirst();
    if (cause) {
      const { predecessors } = this.watch;
      const by =
        cause === 'adopted' && predecessors.length > 0 ? `, but ${predecessors.join(' and ')} has` : '';
      this.host.status.log[cause === 'adopted' && !by ? 'info' : 'warn'](
        { code: 'TARGET_CHANGED' },
        `${HAPPENED[cause]}${by}. It will be compared with the pipeline.`,
      );
      this.journal.owe(cause);
    }
    this.show();
  }

  /** What to write of a batch. While a target is being adopted, its equal rows stay untouched. */
  async needed(changes: Change[]): Promise<{ changes: Change[]; skipEqual?: boolean }> {
    const { sink, feed } = this.host;
    if (!this.journal.isOwed('adopted') || sink.rewritesEqualRows || feed === 'changes') return { changes };
    if (sink.skipsEqualRows) return { changes, skipEqual: true };
    return { changes: await new TargetRows(sink, this.host.definition().schema).withoutEqual(changes) };
  }

  applied(changes: readonly Change[], refused: ReadonlySet<Change>): void {
    this.watch.note(changes, refused);
  }

  /** The target was prepared for another schema. */
  redefined(): Promise<void> {
    return this.watch.redefined();
  }

  /** Does a little of what is due. */
  async turn(): Promise<void> {
    if (this.watch.isDue || this.isLookAskedFor) await this.look();
    else if (this.watch.isIdentityDue) await this.watch.confirmIdentity();
    if (Date.now() < this.restUntil || (!this.running && Date.now() < this.dueAt())) return;
    if (this.running || (this.hasRoom && (await this.begin(LONGEST_WAIT_MS)))) await this.work();
    else this.restUntil = Date.now() + WAIT_MS;
  }

  /** For a drain: does all that is due now, without rest. */
  async finish(): Promise<void> {
    const { kafka, assignment, positions } = this.host;
    const now = Date.now();
    this.missedDeletes.doubt();
    await kafka.control.table.sync(assignment.signal);
    await this.look();
    for (let failed = false; !failed && (this.running || this.dueAt() <= now);) {
      while (!this.running && !this.hasRoom && !assignment.signal.aborted)
        await sleep(TURN_MS, assignment.signal);
      if (!this.running && !(await this.begin(0))) return;
      failed = !(await this.work());
      await positions.commit();
    }
  }

  /** Throws if the rows that were written last show that something has happened to the target. */
  async spotCheck(): Promise<void> {
    const cause = await this.watch.look();
    this.show();
    if (!cause) return;
    this.journal.owe(cause);
    await this.host.positions.commit();
    throw new TailraceError('TARGET_CHANGED', `${HAPPENED[cause]}. It will be compared with the pipeline.`, {
      action: 'retry',
    });
  }

  /** Lets go of the comparison under way. The next turn takes it up from the journal. */
  async close(): Promise<void> {
    const { running } = this;
    if (!running) return;
    this.running = undefined;
    comparing--;
    await running.return();
  }

  private get lookTicket(): number {
    return this.host.kafka.control.lookTicket(this.host.pipeline.name);
  }

  private get isLookAskedFor(): boolean {
    return !this.journal.hasLooked(this.lookTicket);
  }

  private get isUrgent(): boolean {
    return this.journal.owed === 'emptied' || this.journal.owed === 'restored';
  }

  /** The extra rows that the pipeline is known to have deleted. */
  private get prunesUnasked(): Orders['prune'] {
    const { owed } = this.journal;
    if (owed === 'restored') return 'deleted';
    return owed === 'adopted' && this.host.sink.ordersWritten ? 'written' : 'none';
  }

  private get hasRoom(): boolean {
    return comparing < MOST_AT_ONCE * (this.isUrgent ? 2 : 1);
  }

  private get request(): AuditRequest | undefined {
    const { kafka, pipeline, sinkName } = this.host;
    const request = kafka.control.auditRequest(pipeline.name, sinkName);
    return request && !this.journal.hasServed(request.mark) ? request : undefined;
  }

  /** A digest of the changes that can leave rows behind: to the key, and to names where each row holds them. */
  private get reshaping(): string | undefined {
    const { schema, schemaIds, retiredKeyIds } = this.host.definition();
    const renamed = this.host.sink.namesColumnsInRows
      ? schema.columns.filter(({ formerNames }) => formerNames?.length)
      : [];
    if (renamed.length + retiredKeyIds.length === 0) return undefined;
    const names = renamed.map(({ name, formerNames }) => [name, formerNames]);
    return stableDigest(JSON.stringify([schemaIds.key, names]), 12);
  }

  private dueAt(): number {
    const { journal } = this;
    const isAsked = this.request !== undefined || !journal.hasCompared(this.reshaping);
    return journal.owed || journal.isUnderWay || isAsked ? 0 : this.scheduledAt();
  }

  private scheduledAt(): number {
    const { audit } = this.host.pipeline;
    return Math.min(audit ? this.journal.begunAt + audit.every : Infinity, this.missedDeletes.dueAt);
  }

  /** The next attempt prepares the target again, which may be gone. */
  private async look(): Promise<void> {
    const { host, lookTicket } = this;
    await this.watch.confirmIdentity();
    await host.write([]);
    await this.spotCheck();
    this.journal.looked(lookTicket);
  }

  /**
   * False if it is too early: the latest topic is not whole, or the worker is behind and has waited less than
   * `patienceMs`. A refill waits for neither, and an adoption lasts until the worker has caught up.
   */
  private async begin(patienceMs: number): Promise<boolean> {
    const { host, journal, request, isUrgent, reshaping } = this;
    const { kafka, pipeline, assignment } = host;
    await kafka.checkpoints.table.sync(assignment.signal);
    const checkpoint = kafka.checkpoints.checkpoint(pipeline.name);
    const isWhole = checkpoint?.position !== undefined && !checkpoint.resync;
    if (!isUrgent) {
      if (!isWhole) return false;
      const catchUp = (this.catchUp ??= new CatchUp(host));
      const isPatient = journal.owed === 'adopted' || Date.now() - catchUp.since < patienceMs;
      if (isPatient && !(await catchUp.isDone())) return false;
    }
    this.catchUp = undefined;
    await this.look();

    const { repair = true, prune = false } = pipeline.audit ?? {};
    const mayPrune = repair && this.watch.rivals.size === 0;
    const checksRows =
      isUrgent ||
      request !== undefined ||
      !journal.hasCompared(reshaping) ||
      this.scheduledAt() <= Date.now();
    journal.begin(host.definition().schemaIds.key, checksRows, request, reshaping);
    const orders: Orders = {
      repair,
      prune: !mayPrune ? 'none' : prune || this.missedDeletes.areApproved ? 'all' : this.prunesUnasked,
      seeksExtras: isWhole && !kafka.checkpoints.audit(pipeline.name)?.partial,
      mostRows: journal.checksRows || pipeline.audit ? Infinity : (checkpoint?.rows ?? 0) + ENOUGH_EXTRA_ROWS,
    };
    this.running = this.compare(orders);
    comparing++;
    return true;
  }

  private async *compare(orders: Orders): Steps {
    const { host, journal } = this;
    const before = journal.result?.repaired;
    const { compare } = await import('./comparison.js');
    const { held, denial, hasMoreExtra } = yield* compare(host, journal, orders);
    const { repaired } = journal.result ?? NO_RESULT;
    const fresh = addDifferences([repaired, negated(before ?? NO_RESULT.repaired)]);
    if (countDifferences(fresh) > 0) {
      await host.countRewrite();
      host.status.log.warn(
        { code: 'AUDIT_DIFFERENCES', ...fresh },
        `Repaired ${describeDifferences(fresh)}.`,
      );
    }
    const error = denial && `Extra rows were not looked for. ${denial}`;
    const isAfterDrop = !held && this.missedDeletes.areSuspected;
    journal.finish({ held, parked: host.parkedKeys().size > 0, error, hasMoreExtra, isAfterDrop });
    this.retries.reset();
    const result = journal.result!;
    if (result.missing + result.different > 0) this.watch.distrustSamples();
    const warning = auditWarning(result, host.pipeline.name, host.sinkName);
    if (warning) host.status.log.warn({ code: 'AUDIT_DIFFERENCES' }, warning);
  }

  /** One turn. Returns false if the comparison failed for a reason that need not stop the sink. */
  private async work(): Promise<boolean> {
    const steps = this.running!;
    const begun = Date.now();
    this.waitedMs = 0;
    try {
      for (let done = false; !done && Date.now() - begun < TURN_MS;) {
        this.host.assignment.signal.throwIfAborted();
        if ((done = (await steps.next()).done!)) await this.close();
      }
      // A routine audit rests for as long as it works. Waiting for the throttle is rest.
      this.restUntil = this.journal.owed ? 0 : Date.now() + (Date.now() - begun) - 2 * this.waitedMs;
      return true;
    } catch (thrown) {
      await this.close();
      const error = asTailraceError(thrown);
      if (this.host.assignment.signal.aborted || (error.action === 'retry' && error.code !== 'UNEXPECTED'))
        throw thrown;
      this.host.status.log.error({ code: error.code }, `The comparison was not completed. ${error.message}`);
      this.journal.fail(error.message.slice(0, 500));
      this.restUntil = Date.now() + this.retries.next();
      return false;
    } finally {
      this.show();
    }
  }

  private show(): void {
    const { journal, watch } = this;
    const { status, pipeline } = this.host;
    const running = journal.owed !== undefined || journal.isUnderWay;
    const { result } = journal;
    const isShown = result !== undefined || running || pipeline.audit !== undefined;
    status.update({
      audit: isShown ? { ...(result ?? NO_RESULT), every: pipeline.audit?.every, running } : undefined,
      otherWriters: watch.rivals.size > 0 ? [...watch.rivals] : undefined,
    });
  }
}

function negated({ missing, different, extra }: Differences): Differences {
  return { missing: -missing, different: -different, extra: -extra };
}
