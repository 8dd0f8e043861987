import { hasCode, sleep, TailraceError } from '#libs/core';
import { VERIFY_EVERY_MS, type Request } from '#libs/pipeline';
import {
  evolveSchema,
  fingerprintOf,
  HISTORY_LOST,
  keyChanged,
  Transforms,
  type Evolved,
  type Source,
  type Step,
} from '#libs/source';
import type { Engine } from '#libs/tables';
import { publishStep } from './publish-step.js';
import { nextEpoch, type Publisher } from './publisher.js';
import { Resync } from './resync.js';

/** An idle source is looked at after this share of the time that it has been idle, within its limits. */
const POLL_SHARE = 1 / 20;

type ResyncRequest = Extract<Request, { type: 'resync' }>;

/** Thrown where going on from the position is impossible. The next attempt starts with a resync. */
export class ResyncNeeded extends Error {}

/** Follows one pipeline's source for one attempt: step after step, and a resync when one is due. */
export class Follower {
  private shape: { columns: string; transforms: Transforms } | undefined;
  /** The control table shows a request for a moment after the transaction that fulfilled it. */
  private readonly fulfilled = new Set<string>();

  constructor(
    private readonly publisher: Publisher,
    private readonly source: Source,
    private readonly engine: Engine,
    private readonly minPollMs: number,
    private readonly signal: AbortSignal,
  ) {}

  async run(resyncReason: string | undefined): Promise<void> {
    const { publisher, signal } = this;
    const { estate, pipeline, activity } = publisher;
    activity.update({ version: publisher.checkpoint?.version });
    const reason = resyncReason ?? (await this.reasonToResync());
    if (reason) await this.resync(reason);
    // A request or a commit ends the rest between looks, which may be long.
    estate.control.table.changes(pipeline.name).listen(() => activity.changed.ring(), signal);
    this.source.onNews?.(() => activity.changed.ring());

    let [activeAt, verifiedAt] = [Date.now(), Date.now()];
    while (!signal.aborted) {
      const ticket = activity.drainTicket;
      if (activity.draining) await estate.control.table.sync(signal);
      if (publisher.definition && Date.now() - verifiedAt > VERIFY_EVERY_MS) {
        await estate.topics.verify(pipeline.name, publisher.definition);
        verifiedAt = Date.now();
      }
      const outcome = await this.advance().catch((error: unknown) => this.awaitBirth(error));
      if (!outcome) continue;
      const { moved, caughtUp } = outcome;
      if (moved) activeAt = Date.now();
      if (!caughtUp) continue;
      const [request] = this.resyncRequests().values();
      if (request) await this.resync(request.reason);
      activity.progress();
      publisher.caughtUp();
      activity.caughtUp(ticket);
      if (activity.draining) continue;
      const wait = Math.max(this.minPollMs, (Date.now() - activeAt) * POLL_SHARE);
      await activity.rest(Math.min(wait, Math.max(this.minPollMs, pipeline.pollInterval)), signal);
    }
  }

  /** A new pipeline whose source is not there yet looks for it as often as an idle one looks for changes. */
  private async awaitBirth(error: unknown): Promise<undefined> {
    const { checkpoint, activity, pipeline } = this.publisher;
    if (checkpoint || !(error instanceof TailraceError) || !error.code.endsWith('_NOT_FOUND')) throw error;
    activity.fail(error);
    await sleep(Math.max(this.minPollMs, pipeline.pollInterval), this.signal);
    return undefined;
  }

  private async reasonToResync(): Promise<string | undefined> {
    const { checkpoint, definition, pipeline } = this.publisher;
    if (checkpoint?.resync) return checkpoint.resync.reason;
    if (await this.publisher.isOutOfStep())
      return definition && checkpoint
        ? 'its topics were made anew'
        : 'its topics hold events and it has no checkpoint';
    if (definition && definition.sourceType !== pipeline.source.type) return 'its kind of source changed';
    if (definition && definition.transforms !== fingerprintOf(pipeline))
      return 'its key or transforms changed';
    return undefined;
  }

  private async advance(): Promise<{ moved: boolean; caughtUp: boolean }> {
    const { publisher, source } = this;
    const { pending, position } = publisher.checkpoint ?? {};
    let step: Step | undefined;
    try {
      step = await (pending ? source.replay(pending.plan) : source.next(position));
      if (step) await this.publish(step);
      return { moved: step !== undefined, caughtUp: !step || (step.caughtUp && !pending) };
    } catch (error) {
      if (hasCode(error, HISTORY_LOST) && publisher.checkpoint)
        throw new ResyncNeeded(`history that it needs is gone (${error.reason})`);
      // Changes are published one by one for as long as that works; a resync is the way past whatever stops them.
      const request = [...this.resyncRequests().values()].find(({ byOperator }) => byOperator);
      if (request && error instanceof TailraceError && error.action === 'stop')
        throw new ResyncNeeded(request.reason);
      throw error;
    } finally {
      await step?.release?.();
    }
  }

  private async publish(step: Step): Promise<void> {
    const { publisher } = this;
    const columns = JSON.stringify(step.columns);
    if (this.shape?.columns !== columns) {
      const { transforms, evolved } = await this.shapeOf(step);
      if (evolved.keyChanged)
        throw keyChanged(publisher.pipeline.name, publisher.definition!.schema, evolved.schema);
      const swapped = evolved.reborn ?? evolved.replaced;
      if (swapped !== undefined)
        throw new ResyncNeeded(`the column "${swapped}" was replaced by another of the same name`);
      await publisher.define(evolved);
      this.shape = { columns, transforms };
    }
    const { transforms } = this.shape;
    const approvals = this.approvals();
    await this.engine.use(
      (session) => publishStep(session, publisher, step, transforms, approvals),
      this.signal,
    );
    for (const id of approvals.keys()) this.fulfilled.add(id);
  }

  private async resync(reason: string): Promise<void> {
    const { publisher, source, signal } = this;
    const { pipeline, activity, checkpoint, definition } = publisher;
    const requests = this.resyncRequests();
    const approvals = this.approvals();
    const asked = [...requests.values()];
    const acceptReplaced =
      asked.some(({ byOperator }) => byOperator) || checkpoint?.resync?.acceptReplaced === true;
    const sameKind = !definition || definition.sourceType === pipeline.source.type;
    if (!sameKind && !acceptReplaced) {
      throw new TailraceError(
        'SOURCE_REPLACED',
        `Pipeline ${pipeline.name} read a source of type ${definition.sourceType}. Run "tailrace resync --pipeline ${pipeline.name}" to follow the new one.`,
      );
    }
    activity.log.warn({ code: 'RESYNC' }, `Resyncing pipeline ${pipeline.name}, because ${reason}`);
    activity.update({ state: (publisher.phase = 'resync') });

    const position = sameKind ? checkpoint?.position : undefined;
    const step = await source.snapshot(position, { acceptReplaced });
    try {
      const { transforms, evolved } = await this.shapeOf(step);
      if (evolved.keyChanged && !acceptReplaced)
        throw keyChanged(pipeline.name, definition!.schema, evolved.schema);
      await publisher.define(evolved);
      this.shape = undefined;
      const everyRow =
        evolved.reborn !== undefined ||
        asked.some((request) => request.everyRow) ||
        checkpoint?.resync?.everyRow === true;
      const resync = { reason, everyRow, acceptReplaced };
      // An approved hold stays in the checkpoint, so that after a crash it still says how much was approved.
      const approved =
        checkpoint?.held?.id === 'resync' && [...approvals.values()].includes('resync')
          ? checkpoint.held
          : undefined;
      await publisher.commit({
        epoch: nextEpoch(checkpoint),
        position,
        version: checkpoint?.version,
        rows: checkpoint?.rows ?? 0,
        resync,
        held: approved,
      });

      const order = {
        allowedDeletes: asked.some(({ allowDeletes }) => allowDeletes) ? Infinity : (approved?.deletes ?? 0),
        approvals: [...approvals.keys()],
        repair: asked.flatMap(({ repair = [] }) => repair.map((key) => Buffer.from(key, 'base64'))),
        requests: [...requests.keys(), ...approvals.keys()],
      };
      const outcome = await new Resync(publisher, step, transforms, order, signal).run(this.engine);
      for (const id of order.requests) this.fulfilled.add(id);
      activity.log.info(
        outcome,
        `Resynced pipeline ${pipeline.name}: ${outcome.differences} differences in ${outcome.rows} rows`,
      );
    } finally {
      await step.release?.();
    }
  }

  private async shapeOf(step: Step): Promise<{ transforms: Transforms; evolved: Evolved }> {
    const { pipeline, definition } = this.publisher;
    const transforms = await this.engine.use((session) =>
      Transforms.compile(session, pipeline, step.columns, this.source.defaultKey),
    );
    return { transforms, evolved: evolveSchema(pipeline.name, definition, transforms.schema) };
  }

  private requests(): [string, Request][] {
    const { estate, pipeline } = this.publisher;
    return [...estate.control.requests(pipeline.name)].filter(([id]) => !this.fulfilled.has(id));
  }

  private resyncRequests(): Map<string, ResyncRequest> {
    return new Map(
      this.requests().filter((entry): entry is [string, ResyncRequest] => entry[1].type === 'resync'),
    );
  }

  private approvals(): Map<string, string> {
    return new Map(
      this.requests().flatMap(([id, request]) =>
        request.type === 'allow-deletes' ? [[id, request.hold]] : [],
      ),
    );
  }
}
