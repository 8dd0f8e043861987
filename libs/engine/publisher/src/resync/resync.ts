import { relationsOf, SnapshotRows, type Step, type Transforms } from '#libs/contracts/source';
import { Bell, inBackground } from '#libs/core/async';
import type { TailraceError } from '#libs/core/errors';
import type { Checkpoint } from '#libs/engine/pipeline';
import type { Engine } from '#libs/platform/duckdb';
import { spanOf } from '#libs/platform/kafka';
import { EventWriter } from '../event-writer.js';
import type { Publisher } from '../publisher.js';
import { reportRepeatedKeys } from '../repeated-keys.js';
import { holdOfResync, massDeleteHeld } from '../step/delete-guard.js';
import { rejectNullKeys } from '../step/null-keys.js';
import { removeOutdatedRejects } from '../step/outdated-rejects.js';
import { valuesOf } from './published-state.js';
import { SnapshotDiff, type Counts } from './snapshot-diff.js';

const LONGEST_WAIT_MS = 2000;

export interface ResyncOrder {
  /** The checkpoint while it runs, with the new epoch and the mark of a resync. */
  begun: Checkpoint;
  /**
   * The refusal that it tries to get past, if no one asked for it. It then stores nothing unless the source is sound, or
   * has come to need a hold that it did not need before.
   */
  trial?: TailraceError;
  /** How many deletes the operator has allowed. The guard judges those beyond, as it would a further commit. */
  allowedDeletes: number;
  /** The requests that allowed them. A new hold spends them. */
  approvals: string[];
  /** Keys to publish even if unchanged, without the wire prefix. */
  repair: Buffer[];
  /** The requests that it fulfils. */
  requests: string[];
}

/**
 * Compares a snapshot with what the pipeline has published, and publishes the differences. It needs no cursor: after a
 * crash, what it had published is no longer a difference.
 */
export class Resync {
  private readonly begun: Checkpoint;

  constructor(
    private readonly publisher: Publisher,
    private readonly step: Step,
    private readonly transforms: Transforms,
    private readonly order: ResyncOrder,
    private readonly signal: AbortSignal,
  ) {
    this.begun = order.begun;
  }

  async run(engine: Engine): Promise<{ rows: number; differences: number }> {
    const { publisher, step, order, signal } = this;
    const { version } = publisher.checkpoint ?? {};
    if (!order.trial) await this.begin();
    return engine.use(async (session) => {
      const snapshot = new SnapshotRows(engine, step, this.transforms, signal);
      const republish = { keys: order.repair, everyRow: this.begun.resync!.everyRow };
      const diff = new SnapshotDiff(publisher, snapshot, { engine, session, signal, republish });
      const totals = await diff.compare(version);
      await this.guard(totals);
      if (order.trial) await this.begin();
      await this.keepRejects(engine, diff.hasNullKey);
      const differences = await this.publishDifferences(diff);
      publisher.phase = 'running';
      const rows = totals.source;
      const repeatedKeys =
        step.kind === 'snapshot' && !this.transforms.hasWinner ? diff.repeatedKeys : undefined;
      const done = {
        epoch: this.begun.epoch,
        position: step.position,
        version: step.version,
        rows,
        repeatedKeys,
        warnings: step.warnings?.(),
      };
      await publisher.commit(done, {
        entries: step.entries,
        requests: order.requests,
        whole: publisher.wholeAt(step, done),
      });
      publisher.status.update({ version: step.version });
      reportRepeatedKeys(publisher, repeatedKeys);
      return { rows, differences };
    }, signal);
  }

  private async begin(): Promise<void> {
    const { publisher, begun } = this;
    const { status, pipeline } = publisher;
    status.log.warn(
      { code: 'RESYNC' },
      `Resyncing pipeline ${pipeline.name}, because ${begun.resync!.reason}`,
    );
    publisher.phase = 'resync';
    await publisher.commit(begun);
  }

  private async keepRejects(engine: Engine, hasNullKey: boolean): Promise<void> {
    const { publisher, step, transforms, signal } = this;
    await removeOutdatedRejects(publisher, step);
    if (hasNullKey) {
      await engine.use(async (session) => {
        for await (const { sql, read } of relationsOf(session, step, transforms))
          await read(() => rejectNullKeys(session, publisher, sql, transforms, () => this.commitIfFull()));
      }, signal);
    }
    for await (const reject of step.rejects?.() ?? []) {
      publisher.reject(reject);
      await this.commitIfFull();
    }
  }

  /** Holds a mass delete. */
  private async guard(counts: Counts): Promise<void> {
    const { publisher } = this;
    const { allowedDeletes, approvals, trial } = this.order;
    const held = holdOfResync(publisher.pipeline, counts, allowedDeletes);
    if (!held) return;
    if (trial?.code === 'MASS_DELETE_HELD') throw trial;
    await publisher.commit({ ...this.begun, held }, { requests: approvals });
    throw massDeleteHeld(publisher.pipeline.name, held);
  }

  private async publishDifferences(diff: SnapshotDiff): Promise<number> {
    const events = new EventWriter(this.publisher, this.begun.epoch);
    const now = Date.now();
    let differences = 0;
    for await (const pairs of this.committingBeforeWaits(diff.differences())) {
      for (const pair of pairs) {
        const { key, published, source } = pair;
        events.rows(valuesOf(published), source ?? undefined);
        if (source) {
          events.publish(
            spanOf(key),
            !published ? 'c' : events.unchanged ? 'r' : 'u',
            pair.version,
            pair.time,
          );
        } else {
          // Where versions are not one sequence for the whole source, the key's next one may be lower than the step's.
          events.publish(spanOf(key), 'd', this.step.kind === 'snapshot' ? this.step.version : 0, now);
        }
        differences++;
      }
      await this.publisher.producer.push();
      await this.commitIfFull();
    }
    return differences;
  }

  /** The next batch may lie in a part that takes long to fetch, and a transaction must not stay open through that. */
  private async *committingBeforeWaits<T>(batches: AsyncGenerator<T>): AsyncGenerator<T> {
    const arrival = new Bell();
    try {
      for (;;) {
        let hasArrived = false;
        const next = inBackground(
          batches.next().finally(() => {
            hasArrived = true;
            arrival.ring();
          }),
        );
        await arrival.wait(LONGEST_WAIT_MS);
        if (!hasArrived && this.publisher.producer.bytes > 0) await this.publisher.commit(this.begun);
        const batch = await next;
        if (batch.done) return;
        yield batch.value;
      }
    } finally {
      await batches.return(undefined);
    }
  }

  private async commitIfFull(): Promise<void> {
    this.publisher.status.update();
    if (this.publisher.isFull) await this.publisher.commit(this.begun);
  }
}
