import { inOrder, META, orderWithinKey, relationsOf, type Relation, type Step } from '#libs/contracts/source';
import { ByteWriter } from '#libs/core/change';
import type { Checkpoint } from '#libs/engine/pipeline';
import { sortedChunks, type Session } from '#libs/platform/duckdb';
import { spanOf, WIRE_PREFIX_BYTES, wirePrefix } from '#libs/platform/kafka';
import { EventWriter } from '../event-writer.js';
import type { EventSpool } from '../keys/event-spool.js';
import type { Publisher } from '../publisher.js';
import { reportRepeatedKeys } from '../repeated-keys.js';
import { summarizeChanges, type Shape } from './change-summary.js';
import { Netting } from './net-changes.js';
import { rejectNullKeys } from './null-keys.js';
import { removeOutdatedRejects } from './outdated-rejects.js';
import { cursorsOf, RowCursor } from './row-cursor.js';
import { digest, otherRows, StepProgress, type Progress } from './step-progress.js';

/** The operator's approvals of held deletes: the hold's id by the request's. */
export type Approvals = ReadonlyMap<string, string>;

/**
 * Publishes one step and moves the position past it. A step with a plan may take many transactions, and goes on from
 * where the checkpoint's `pending` says.
 */
export class StepPublisher {
  private readonly progress: StepProgress;
  private readonly events: EventWriter;
  /** The changes that this attempt has to pass in the present part, once they are counted. */
  private due: number | undefined;

  constructor(
    private readonly session: Session,
    private readonly publisher: Publisher,
    private readonly step: Step,
    private readonly shape: Shape,
    private readonly approvals: Approvals,
  ) {
    this.progress = new StepProgress(publisher.checkpoint, step);
    this.events = new EventWriter(publisher, this.progress.epoch);
  }

  async run(): Promise<void> {
    try {
      await this.publish();
    } finally {
      this.publisher.status.update({ step: undefined });
    }
  }

  private async publish(): Promise<void> {
    const { session, publisher, step, progress } = this;
    step.narrow?.(this.shape.transforms.needs);
    publisher.phase = step.kind === 'snapshot' ? 'snapshot' : 'running';
    if (step.kind === 'snapshot') this.beginSnapshot();
    if (step.kind !== 'snapshot' || step.sourceRows === undefined) publisher.status.update({ step: {} });

    for await (const relation of relationsOf(session, step, this.shape.transforms, progress.part)) {
      await relation.read(() =>
        step.kind === 'changes' ? this.publishChanges(relation) : this.publishRows(this.sorted(relation)),
      );
      progress.nextPart();
      // The next part may take long to fetch, and a transaction must not stay open through that. An empty part opens none.
      const isOpen = !relation.last && relation.mostRows !== 0;
      if (isOpen && step.plan !== undefined) await publisher.commit(progress.midway({ rows: 0 }));
    }

    await removeOutdatedRejects(publisher, step);
    for await (const reject of step.rejects?.() ?? []) {
      publisher.reject(reject);
      await publisher.producer.push();
    }
    publisher.phase = 'running';
    const finished = progress.finished();
    await publisher.commit(finished, {
      entries: step.entries,
      requests: this.approvals.keys(),
      whole: publisher.wholeAt(step, finished),
    });
    publisher.status.update({ version: step.version, backlog: 0, repeatedKeys: progress.repeatedKeys });
  }

  private beginSnapshot(): void {
    this.countSnapshot(0);
    if (!this.shape.transforms.hasWinner) this.progress.repeatedKeys = 0;
  }

  private countSnapshot(gained: number): void {
    const { publisher, step, progress } = this;
    progress.rows = (progress.rows ?? 0) + gained;
    publisher.status.update({ backlog: Math.max(0, (step.sourceRows ?? 0) - progress.rows) });
  }

  private countChanges(passed: number): void {
    if (this.due !== undefined)
      this.publisher.status.update({ step: { left: Math.max(0, this.due - passed) } });
  }

  /** Publishes the versions up to the first that must not be, and throws for that one. */
  private async publishChanges(relation: Relation): Promise<void> {
    const { session, publisher, step, shape, progress } = this;
    const known = {
      rows: progress.rows,
      repeatedKeys: progress.repeatedKeys,
      allowedHolds: new Set(this.approvals.values()),
    };
    const { before, after, size, obstacle, repeated, winning, rows } = await summarizeChanges(
      session,
      step,
      relation,
      shape,
      publisher.pipeline,
      known,
    );
    const end = obstacle?.version ?? Number.MAX_SAFE_INTEGER;
    const sound = { ...relation, sql: `SELECT * FROM (${relation.sql}) WHERE ${META.version} < ${end}` };

    // A restart skips events where they are spooled, and otherwise rows, of which it knows only the share.
    const skipped = (progress.resumed?.rows ?? 0) * (winning ? 1 : size.changes / Math.max(1, size.rows));
    this.due = size.changes - Math.round(skipped);
    this.countChanges(0);

    Object.assign(progress, before);
    if (winning) await this.publishSpooled(winning.events, end);
    else await this.publishRows(obstacle ? this.sorted(sound) : (rows ?? this.sorted(relation)));
    if (winning?.hasNullKey) await rejectNullKeys(session, publisher, sound.sql, shape.transforms);
    Object.assign(progress, after);
    publisher.status.update({ step: {} });

    if (obstacle) await this.stopBefore(end, obstacle.hold);
    reportRepeatedKeys(publisher, after.repeatedKeys, obstacle && !after.repeatedKeys ? [] : repeated);
    if (obstacle) throw obstacle.error;
  }

  /** Commits the versions below `end`, if the step has any. */
  private async stopBefore(end: number, held: Checkpoint['held']): Promise<void> {
    const { publisher, step } = this;
    const checkpoint = await this.progress.before(end);
    const hasMoved = checkpoint.version !== publisher.checkpoint?.version;
    await publisher.commit(
      { ...checkpoint, held },
      { whole: hasMoved ? publisher.wholeAt(step, checkpoint) : undefined },
    );
  }

  private async *sorted(relation: Relation): AsyncIterable<RowCursor> {
    const { session, step } = this;
    const { transforms } = this.shape;
    const { schema, keyList } = transforms;
    if (step.kind === 'snapshot')
      return yield* cursorsOf(session, (await inOrder(session, relation, transforms)).sql, schema);
    const order = `${versionOrder(step)}, ${keyList}, ${orderWithinKey(step, transforms)}`;
    for await (const chunk of sortedChunks(session, relation.sql, order)) yield new RowCursor(chunk, schema);
  }

  private async publishRows(cursors: AsyncIterable<RowCursor> | RowCursor[]): Promise<void> {
    const { publisher, step, events, progress } = this;
    const netting = new Netting(publisher, events, step.kind, progress.resumed);
    const count = (): void => {
      if (step.kind === 'snapshot') this.countSnapshot(netting.gained);
      netting.gained = 0;
    };
    for await (const cursor of cursors) {
      netting.take(cursor);
      count();
      await this.send(() => netting.progress, netting.passed);
    }
    netting.finish();
    count();
  }

  private async publishSpooled(spool: EventSpool, end: number): Promise<void> {
    const { publisher, events } = this;
    const { rows: toSkip = 0, lastKey } = this.progress.resumed ?? {};
    const wireKey = new ByteWriter(64);
    wireKey.raw(wirePrefix(publisher.definition!.schemaIds.key));
    let done = 0;
    for (const batch of spool.batches(end)) {
      for (const { key, before, after, operation, version, time } of batch) {
        // Without its prefix, so that a count of events is never taken for one of rows.
        if (++done === toSkip && digest(key) !== lastKey) throw otherRows();
        if (done <= toSkip) continue;
        wireKey.length = WIRE_PREFIX_BYTES;
        wireKey.raw(key);
        events.rows(before, after);
        events.publish(spanOf(wireKey.view()), operation, version, time);
      }
      if (done > toSkip && batch.length > 0)
        await this.send(() => ({ rows: done, lastKey: digest(batch.at(-1)!.key) }), done - toSkip);
    }
    if (done < toSkip) throw otherRows();
  }

  private async send(progress: () => Progress, passed: number): Promise<void> {
    const { publisher } = this;
    await publisher.producer.push();
    if (this.step.plan === undefined || !publisher.isFull) return;
    await publisher.commit(this.progress.midway(progress()));
    this.countChanges(passed);
    this.events.tick();
  }
}

/** DuckDB sorts fastest by the first eight bytes of a row's sort key, which a whole version would fill. */
function versionOrder({ from, version }: Step): string {
  const isShort = from !== undefined && version - from < 2 ** 16;
  return isShort ? `CAST(${META.version} - ${from} AS USMALLINT)` : META.version;
}
