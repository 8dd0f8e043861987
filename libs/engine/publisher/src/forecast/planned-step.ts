// What one step, or one resync, would publish. The decisions are the publisher's own; only the events go elsewhere.
import {
  META,
  relationsOf,
  SnapshotRows,
  type Relation,
  type Step,
  type Transforms,
} from '#libs/contracts/source';
import type { OnProgress } from '#libs/core/async';
import { keyBytes, rowBytes } from '#libs/core/change';
import { inputsIn, type Report } from '#libs/engine/pipeline';
import type { Engine, Session, SpillFile } from '#libs/platform/duckdb';
import { wirePrefix } from '#libs/platform/kafka';
import type { ResyncOrder } from '../resync/resync.js';
import { SnapshotDiff } from '../resync/snapshot-diff.js';
import { summarizeChanges, type Shape } from '../step/change-summary.js';
import { holdOfResync, massDeleteHeld } from '../step/delete-guard.js';
import { StepProgress } from '../step/step-progress.js';
import { rowsIn, SnapshotEvents, SpooledEvents } from './planned-events.js';
import type { PlannedState } from './planned-state.js';

export interface Workplace {
  state: PlannedState;
  engine: Engine;
  /** Where events are spooled. */
  file: SpillFile;
  signal: AbortSignal;
  onProgress: OnProgress;
}

export class PlannedStep {
  /** Input that would go to the rejected topic. */
  rejected = 0;

  constructor(
    private readonly place: Workplace,
    private readonly step: Step,
    private readonly transforms: Transforms,
  ) {}

  /** A snapshot, or upserts. */
  async rows(): Promise<void> {
    const { step, transforms } = this;
    const { state, engine, file, signal, onProgress } = this.place;
    const definition = state.definition!;
    const snapshot = new SnapshotRows(engine, step, transforms, signal);
    const spool = step.kind === 'snapshot' ? undefined : new SpooledEvents(definition, file);
    let [given, live] = [0, 0];
    for await (const chunk of snapshot.all()) {
      for (let at = chunk.first; at < chunk.end; at++) if (!chunk.isRemoved(at)) given++;
      for (const row of rowsIn(chunk, definition)) {
        spool?.add(keyBytes(row), rowBytes(row));
        if (row.rowStart >= 0) live++;
      }
      onProgress({ label: state.pipeline.name, done: chunk.end, total: step.sourceRows, note: 'reading' });
    }
    this.rejected += given - live;
    state.events.push(spool ?? new SnapshotEvents(definition, snapshot));
    const progress = new StepProgress(state.checkpoint, step);
    if (!spool) Object.assign(progress, { rows: live, repeatedKeys: transforms.hasWinner ? undefined : 0 });
    await this.countRejects();
    state.commit(progress.finished(), step.entries);
  }

  /** Plans the versions up to the first that must not be published, and throws for that one. */
  async changes(shape: Shape, allowedHolds: ReadonlySet<string>): Promise<void> {
    const { step, transforms } = this;
    const { state, engine, signal } = this.place;
    const progress = new StepProgress(state.checkpoint, step);
    await engine.use(async (session) => {
      for await (const relation of relationsOf(session, step, transforms)) {
        const known = { rows: progress.rows, repeatedKeys: progress.repeatedKeys, allowedHolds };
        const { after, obstacle, winning } = await relation.read(() =>
          summarizeChanges(session, step, relation, shape, state.pipeline, known, true),
        );
        const end = obstacle?.version ?? Number.MAX_SAFE_INTEGER;
        const [spool, prefix] = [this.newSpool(), wirePrefix(state.definition!.schemaIds.key)];
        for (const batch of winning!.events.batches(end))
          for (const { key, after: row } of batch) spool.add(Buffer.concat([prefix, key]), row ?? null);
        if (winning!.hasNullKey) await this.countNullKeys(session, relation, end);
        Object.assign(progress, after);
        if (!obstacle) continue;
        state.commit({ ...(await progress.before(end)), held: obstacle.hold });
        throw obstacle.error;
      }
    }, signal);
    await this.countRejects();
    state.commit(progress.finished(), step.entries);
  }

  async resync(order: ResyncOrder): Promise<void> {
    const { step, transforms } = this;
    const { state, engine, signal, onProgress } = this.place;
    const { kafka, pipeline, definition, checkpoint } = state;
    const update = ({ resync }: Partial<Report> = {}): void =>
      resync && onProgress({ ...resync, label: pipeline.name, note: 'comparing' });
    await engine.use(async (session) => {
      const diff = new SnapshotDiff(
        { kafka, pipeline, definition, checkpoint, status: { update } },
        new SnapshotRows(engine, step, transforms, signal),
        {
          ...{ engine, session, signal, records: state.recordsNow(signal)() },
          republish: { keys: order.repair, everyRow: order.begun.resync!.everyRow },
        },
      );
      const counts = await diff.compare(checkpoint?.version);
      const held = holdOfResync(pipeline, counts, order.allowedDeletes);
      if (held && order.trial?.code === 'MASS_DELETE_HELD') throw order.trial;
      if (held) {
        state.commit({ ...order.begun, held });
        throw massDeleteHeld(pipeline.name, held);
      }
      const spool = this.newSpool();
      for await (const differences of diff.differences())
        for (const { key, source } of differences) spool.add(key, source);
      for await (const relation of diff.hasNullKey ? relationsOf(session, step, transforms) : [])
        await this.countNullKeys(session, relation);
      await this.countRejects();
      const { position, version, kind } = step;
      const repeatedKeys = kind === 'snapshot' && !transforms.hasWinner ? diff.repeatedKeys : undefined;
      const done = { position, version, repeatedKeys, rows: counts.source, warnings: step.warnings?.() };
      state.commit({ epoch: order.begun.epoch, ...done }, step.entries);
    }, signal);
  }

  private newSpool(): SpooledEvents {
    const { state, file } = this.place;
    const spool = new SpooledEvents(state.definition!, file);
    state.events.push(spool);
    return spool;
  }

  private async countNullKeys(
    session: Session,
    { sql, read }: Relation,
    end: number = Number.MAX_SAFE_INTEGER,
  ): Promise<void> {
    const keyless = `NOT (${this.transforms.hasKey}) AND NOT ${META.removed} AND ${META.version} < ${end}`;
    const query = `SELECT count(*)::DOUBLE AS rows FROM (${sql}) WHERE ${keyless}`;
    this.rejected += (await read(() => session.all<{ rows: number }>(query)))[0]!.rows;
  }

  private async countRejects(): Promise<void> {
    for await (const reject of this.step.rejects?.() ?? []) this.rejected += inputsIn(reject);
  }
}
