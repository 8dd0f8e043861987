import {
  HISTORY_LOST,
  requireUniqueKeys,
  shapeStep,
  type Source,
  type Step,
  type Transforms,
} from '#libs/contracts/source';
import { aligned, sleep } from '#libs/core/async';
import { counted, hasCode, TailraceError } from '#libs/core/errors';
import { VERIFY_EVERY_MS } from '#libs/engine/pipeline';
import type { Engine } from '#libs/platform/duckdb';
import type { SourceAuditor } from './audit/source-auditor.js';
import { CatchUp } from './catch-up.js';
import { KeyIndex } from './keys/key-index.js';
import { OffsetsMoved } from './mark-writer.js';
import { PollInterval } from './poll-interval.js';
import type { Publisher } from './publisher.js';
import { reportRepeatedKeys } from './repeated-keys.js';
import { Requests } from './requests.js';
import type { ResyncBackoff } from './resync/resync-backoff.js';
import { orderResync, reasonToResync, snapshotFor } from './resync/resync-order.js';
import { Resync, type ResyncOrder } from './resync/resync.js';
import { reasonInWarnings, reportWarnings } from './source-warnings.js';
import type { Shape } from './step/change-summary.js';
import { StepPublisher } from './step/publish-step.js';

/** The index reads ahead once a commit's rows have had this long to reach the targets, so that it takes no core from them. */
const READ_AHEAD_AFTER_MS = 100;

/** Thrown where going on from the position is impossible. The next attempt starts with a resync. */
export class ResyncNeeded extends Error {
  constructor(
    reason: string,
    /** The last resync did not get the source anywhere, so this one may well not either. */
    readonly isRepeat: boolean = false,
  ) {
    super(reason);
  }
}

/** What an attempt does first: a resync for this reason, or a trial of one to get past a refused commit. */
export interface Start {
  resync?: string;
  isRepeat?: boolean;
  refusal?: TailraceError;
}

/** How the steps with these columns are read, and the source's files after the last of them. */
type CurrentShape = Shape & { columns: string; files?: Step['after'] };

/** Follows one pipeline's source for one attempt: step after step, and a resync when one is due. */
export class SourceWorker {
  /** The newest version that the work in hand is known to take in. A refusal says nothing of later ones. */
  examined: number | undefined;
  /** Some step or resync has been published whole. */
  hasMoved = false;
  /** It has resynced, and has neither published a step nor found the source's end since. */
  private justResynced = false;
  private shape: CurrentShape | undefined;
  private readonly requests: Requests;
  private readonly catchUp: CatchUp;
  private readonly interval: PollInterval;
  private topicsVerifiedAt = Date.now();

  constructor(
    private readonly publisher: Publisher,
    private readonly source: Source,
    private readonly engine: Engine,
    minPollMs: number,
    private readonly signal: AbortSignal,
    private readonly auditor: SourceAuditor,
    private readonly backoff: ResyncBackoff,
  ) {
    this.requests = new Requests(publisher.kafka.control, publisher.pipeline.name);
    this.catchUp = new CatchUp(publisher, source, this.requests);
    this.interval = new PollInterval(minPollMs, publisher.pipeline.pollInterval);
  }

  async run(start: Start): Promise<void> {
    const { publisher, signal } = this;
    publisher.status.update({ version: publisher.checkpoint?.version });
    try {
      await this.resyncIfNeeded(start);
      if (this.source.commitAt) await this.catchUp.mark();
      reportRepeatedKeys(publisher, publisher.checkpoint?.repeatedKeys);
      reportWarnings(publisher);
      this.wakeOnNews();
      while (!signal.aborted) await this.poll();
    } catch (error) {
      // Nothing is wrong: the next attempt publishes the step again.
      if (!(error instanceof OffsetsMoved)) throw error;
    } finally {
      this.dropShape();
    }
  }

  private async resyncIfNeeded({ resync, isRepeat, refusal }: Start): Promise<void> {
    const reason = resync ?? (await reasonToResync(this.publisher, this.source));
    if (reason && isRepeat) await this.repeatResync(reason);
    else if (reason) await this.resync(reason);
    else if (refusal && this.publisher.checkpoint)
      await this.resync(`a later version puts right what stopped it (${refusal.code})`, refusal);
  }

  private async repeatResync(reason: string): Promise<void> {
    const { backoff, signal } = this;
    const { status } = this.publisher;
    const isAskedFor = (): boolean =>
      [...this.requests.resyncs().values()].some(({ automatic }) => !automatic);
    status.update({ state: 'resync' });
    while (backoff.waitMs > 0 && !isAskedFor()) {
      await status.rest(Math.min(backoff.waitMs, this.interval.longestMs), signal);
      signal.throwIfAborted();
    }
    await this.resync(reason);
    backoff.count(reason);
  }

  /** Changes go on being published while an automatic request waits its turn. */
  private async serveResyncRequests(): Promise<void> {
    const open = [...this.requests.resyncs().values()];
    const askedFor = open.find(({ automatic }) => !automatic);
    if (askedFor) return this.resyncOnRequest(askedFor.reason);
    if (!open[0] || this.backoff.waitMs > 0) return;
    await this.resyncOnRequest(open[0].reason);
    this.backoff.count(open[0].reason);
  }

  /** A request or a commit ends the wait between polls, which may be long. */
  private wakeOnNews(): void {
    const { kafka, pipeline, status } = this.publisher;
    kafka.control.table.changes(pipeline.name).listen(() => status.changed.ring(), this.signal);
    this.source.onNews?.(() => status.changed.ring());
  }

  /** Publishes the next step. If that was the last, it serves requests and the audit, and then waits. */
  private async poll(): Promise<void> {
    const { publisher } = this;
    const { kafka, status } = publisher;
    const ticket = status.drainTicket;
    if (status.draining) await kafka.control.table.sync(this.signal);
    await this.verifyTopics();

    this.catchUp.begin();
    const polledAt = Date.now();
    const caughtUp = await this.advance().catch((error: unknown) => this.awaitSource(error));
    if (!caughtUp) return;
    await this.serveResyncRequests();
    const reason = reasonInWarnings(publisher);
    if (reason) await this.resync(reason);
    const isDone = await this.auditor.turn(polledAt);
    await this.catchUp.finish();
    if (!isDone) return;

    status.progress();
    publisher.caughtUp();
    status.caughtUp(ticket);
    if (!status.draining) await this.idle();
  }

  /** It may be the fix for a topic that was made anew, which only the next attempt can move to. */
  private async resyncOnRequest(reason: string): Promise<void> {
    const { kafka, pipeline, definition } = this.publisher;
    try {
      if (definition) await kafka.topics.verify(pipeline.name, definition);
    } catch (error) {
      throw this.resyncPast(error) ?? error;
    }
    await this.resync(reason);
  }

  private async verifyTopics(): Promise<void> {
    const { kafka, pipeline, definition } = this.publisher;
    if (!definition || Date.now() - this.topicsVerifiedAt <= VERIFY_EVERY_MS) return;
    await kafka.topics.verify(pipeline.name, definition, { routine: true });
    this.topicsVerifiedAt = Date.now();
  }

  /** Spends the time until the next poll on the key index, if that has work to do. */
  private async idle(): Promise<void> {
    const { shape, interval, signal } = this;
    const mayReadAhead = interval.idleMs > READ_AHEAD_AFTER_MS;
    if (mayReadAhead && shape?.files && (await shape.index.readAhead(shape.files, signal))) return;
    await this.publisher.status.rest(
      interval.ms < interval.longestMs ? interval.ms : aligned(interval.ms),
      signal,
    );
  }

  /** A new pipeline whose source is not there yet polls for it as often as an idle one polls for changes. */
  private async awaitSource(error: unknown): Promise<false> {
    const { checkpoint, status } = this.publisher;
    if (checkpoint || !(error instanceof TailraceError) || !error.code.endsWith('_NOT_FOUND')) throw error;
    status.fail(error);
    await sleep(this.interval.longestMs, this.signal);
    return false;
  }

  /** Returns whether the source has nothing more. */
  private async advance(): Promise<boolean> {
    const { pending, position } = this.publisher.checkpoint ?? {};
    let step: Step | undefined;
    try {
      step = await (pending ? this.source.replay(pending.plan) : this.source.next(position));
      if (step) await this.publish(step);
      this.justResynced = false;
      return !step || (step.caughtUp && !pending);
    } catch (error) {
      // The versions before the one at fault may have been published.
      const { version = -1 } = this.publisher.checkpoint ?? {};
      this.examined = step?.kind === 'snapshot' ? step.version : version + 1;
      throw this.resyncPast(error) ?? error;
    } finally {
      await step?.release?.();
    }
  }

  /** Changes are published one by one for as long as that works; a resync is the way past whatever stops them. */
  private resyncPast(error: unknown): ResyncNeeded | undefined {
    if (hasCode(error, HISTORY_LOST) && this.publisher.checkpoint)
      return new ResyncNeeded(`history that it needs is gone (${error.reason})`, this.justResynced);
    const request = [...this.requests.resyncs().values()].find(({ byOperator }) => byOperator);
    return request && isStop(error) ? new ResyncNeeded(request.reason) : undefined;
  }

  private async publish(step: Step): Promise<void> {
    const shape =
      this.shape?.columns === JSON.stringify(step.columns) ? this.shape : await this.reshape(step);
    const approvals = this.requests.approvals();
    await this.engine.use(
      (session) => new StepPublisher(session, this.publisher, step, shape, approvals).run(),
      this.signal,
    );
    reportWarnings(this.publisher);
    shape.files = step.after;
    this.requests.fulfil(approvals.keys());
    this.interval.sawChange();
    this.hasMoved = true;
  }

  /** Compiles the transforms for a step with other columns than the last, and publishes the schema that they give. */
  private async reshape(step: Step): Promise<CurrentShape> {
    const { transforms, evolved } = await this.shapeOf(step);
    if (evolved.resyncReason) throw new ResyncNeeded(evolved.resyncReason);
    // Before the key's schema is registered, since duplicates mostly mean that another key is needed.
    if (step.kind === 'snapshot') await this.checkSnapshot(step, transforms);
    await this.publisher.define(evolved, transforms.inputs);
    this.dropShape();
    const columns = JSON.stringify(step.columns);
    return (this.shape = { columns, transforms, index: new KeyIndex(this.engine, transforms) });
  }

  private async checkSnapshot(step: Step, transforms: Transforms): Promise<void> {
    const { status, checkpoint, pipeline } = this.publisher;
    status.update({ state: 'snapshot', backlog: step.sourceRows ?? 0 });
    if (checkpoint?.pending) return;
    await this.engine.use(
      (session) => requireUniqueKeys(session, pipeline.name, step, transforms),
      this.signal,
    );
  }

  /** A `trial` is a resync that tries to get past this refusal, which stands if it cannot. */
  private async resync(reason: string, trial?: TailraceError): Promise<void> {
    const { publisher } = this;
    const order = orderResync(publisher, this.requests, reason, trial);
    await this.catchUp.beginResync();
    const step = await snapshotFor(publisher, this.source, order);
    this.examined = step.version;
    try {
      const transforms = await this.defineForResync(step, order);
      const outcome = await new Resync(publisher, step, transforms, order, this.signal).run(this.engine);
      this.finishResync(order, outcome);
    } catch (error) {
      // What is wrong with a version that is not the newest, such as that VACUUM took its files, is for no one to fix.
      throw trial && !step.caughtUp && isStop(error) ? trial : error;
    } finally {
      await step.release?.();
    }
  }

  private async defineForResync(step: Step, order: ResyncOrder): Promise<Transforms> {
    const mark = order.begun.resync!;
    const { transforms, evolved } = await this.shapeOf(step, mark.acceptReplaced);
    await this.publisher.define(evolved, transforms.inputs);
    this.dropShape();
    mark.everyRow ||= evolved.reborn !== undefined || evolved.keyChanged;
    return transforms;
  }

  private finishResync(order: ResyncOrder, outcome: { differences: number; rows: number }): void {
    const { pipeline, status } = this.publisher;
    this.requests.fulfil(order.requests);
    reportWarnings(this.publisher);
    this.auditor.resynced();
    this.justResynced = true;
    this.hasMoved = true;
    const { differences, rows } = outcome;
    status.log.info(
      outcome,
      `Resynced pipeline ${pipeline.name}: ${counted(differences, 'difference')} in ${counted(rows, 'row')}`,
    );
  }

  private shapeOf(step: Step, accepted: boolean = false): ReturnType<typeof shapeStep> {
    const { pipeline, definition } = this.publisher;
    return this.engine.use((session) =>
      shapeStep(session, pipeline, this.source, step, definition, accepted),
    );
  }

  private dropShape(): void {
    this.shape?.index.close();
    this.shape = undefined;
  }
}

function isStop(error: unknown): boolean {
  return error instanceof TailraceError && error.action === 'stop';
}
