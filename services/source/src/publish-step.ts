import type { Checkpoint } from '#libs/pipeline';
import {
  META,
  orderWithinKey,
  relationsOf,
  requireUniqueKeys,
  type Relation,
  type Step,
  type Transforms,
} from '#libs/source';
import type { Session } from '#libs/tables';
import { EventWriter } from './event-writer.js';
import { Netting, type Progress } from './net-changes.js';
import { nextEpoch, type Publisher } from './publisher.js';
import { RowCursor } from './row-cursor.js';
import { surveyChanges, type Survey } from './survey.js';

/** A step of no more rows is read once and held. They fill two chunks, which is what a stream holds too. */
const FEW_ROWS = 4096;

/** The operator's approvals of held deletes: the hold's id by the request's. */
export type Approvals = ReadonlyMap<string, string>;

/**
 * Publishes one step and moves the position past it. A step with a plan may take many transactions, and goes on from
 * where the checkpoint's `pending` says.
 */
export async function publishStep(
  session: Session,
  publisher: Publisher,
  step: Step,
  transforms: Transforms,
  approvals: Approvals,
): Promise<void> {
  const { pipeline, activity } = publisher;
  const stored = publisher.checkpoint;
  const { position, version, epoch = nextEpoch(undefined) } = stored ?? {};
  let rows = stored?.rows;
  let part = stored?.pending?.part ?? 0;
  let resumed: Progress | undefined = stored?.pending;
  const midway = (progress: Progress): Checkpoint => ({
    ...{ epoch, position, version, rows: rows ?? 0 },
    pending: step.plan === undefined ? undefined : { plan: step.plan, part, ...progress },
  });

  publisher.phase = step.kind === 'snapshot' ? 'snapshot' : 'running';
  if (step.kind === 'snapshot') {
    activity.update({ state: 'snapshot', backlog: Math.max(0, (step.sourceRows ?? 0) - (rows ?? 0)) });
    if (!stored?.pending) await requireUniqueKeys(session, pipeline.name, step, transforms);
  }

  const events = new EventWriter(publisher, epoch);
  let survey: Survey | undefined;
  for await (const relation of relationsOf(session, step, transforms, part)) {
    await relation.read(async () => {
      const sorted = (limit: string = ''): string =>
        `SELECT * FROM (${relation.sql}) ${limit} ${orderOf(step, relation, transforms)}`;
      let held: RowCursor[] | undefined;
      if (step.kind === 'changes') {
        if ((relation.mostRows ?? Infinity) <= FEW_ROWS)
          held = (await session.allChunks(sorted())).map((chunk) => new RowCursor(chunk, transforms.schema));
        const known = {
          rows: held,
          rowsBefore: rows,
          rowsAfter: step.sourceRows,
          allowedHolds: new Set(approvals.values()),
        };
        survey = await surveyChanges(session, relation, transforms, pipeline, known);
        rows = survey.rowsBefore;
      }
      const obstacle = survey?.obstacle;
      const limit = obstacle
        ? `WHERE ${META.version} < ${step.plan === undefined ? 0 : obstacle.version}`
        : '';
      const netting = new Netting(publisher, events, step.kind, resumed);
      const countSnapshot = (): void => {
        if (step.kind !== 'snapshot') return;
        rows = (rows ?? 0) + netting.gained;
        netting.gained = 0;
        activity.update({ backlog: Math.max(0, (step.sourceRows ?? 0) - rows) });
      };

      for await (const cursor of held && !obstacle ? held : stream(session, sorted(limit), transforms)) {
        netting.take(cursor);
        await publisher.producer.push();
        if (step.plan === undefined || !publisher.isFull) continue;
        countSnapshot();
        await publisher.commit(midway(netting.progress));
        events.tick();
      }
      netting.finish();
      countSnapshot();
      if (obstacle) {
        await publisher.commit({ ...midway(netting.progress), held: obstacle.hold });
        throw obstacle.error;
      }
    });
    [part, resumed] = [part + 1, undefined];
    // The next part may take long to fetch, and a transaction must not stay open through that.
    if (!relation.last && step.plan !== undefined) await publisher.commit(midway({ rows: 0 }));
  }

  for await (const reject of step.rejects?.() ?? []) {
    publisher.reject(reject);
    await publisher.producer.push();
  }
  publisher.phase = 'running';
  const rowsAfter = survey?.rowsAfter ?? rows ?? (step.kind === 'changes' ? step.sourceRows : undefined) ?? 0;
  await publisher.commit(
    { epoch, position: step.position, version: step.version, rows: rowsAfter },
    { entries: step.entries, requests: approvals.keys() },
  );
  activity.update({ version: step.version, backlog: 0 });
}

async function* stream(session: Session, sql: string, { schema }: Transforms): AsyncGenerator<RowCursor> {
  for await (const chunk of session.chunks(sql)) yield new RowCursor(chunk, schema);
}

function orderOf(step: Step, relation: Relation, transforms: Transforms): string {
  if (step.kind === 'snapshot') return relation.ordered ? '' : `ORDER BY ${transforms.keyList}`;
  return `ORDER BY ${META.version}, ${transforms.keyList}, ${orderWithinKey(step, transforms)}`;
}
