import { fingerprintOf, holdsVoid, type Source, type Step } from '#libs/contracts/source';
import { TailraceError } from '#libs/core/errors';
import { exceedsGuard } from '#libs/engine/pipeline';
import { nextEpoch, type Publisher } from '../publisher.js';
import type { Requests } from '../requests.js';
import type { ResyncOrder } from './resync.js';

/** What the decisions about a resync go by. */
export type Standing = Pick<Publisher, 'pipeline' | 'checkpoint' | 'definition' | 'isOutOfStep'>;

/** Why a pipeline cannot simply go on from its checkpoint; undefined if it can. */
export async function reasonToResync(publisher: Standing, source: Source): Promise<string | undefined> {
  const { checkpoint, definition, pipeline } = publisher;
  if (checkpoint?.resync) return checkpoint.resync.reason;
  if (await publisher.isOutOfStep())
    return definition && checkpoint
      ? 'its topics were made anew'
      : 'its topics hold events and it has no checkpoint';
  if (!definition) return undefined;
  if (definition.sourceType !== pipeline.source.type) return 'its kind of source changed';
  if (definition.transforms !== fingerprintOf(pipeline)) return 'its key or transforms changed';
  if (!definition.inputs && source.head) {
    // What keeps the newest columns from being read is met in its turn, after the commits before it.
    const columns = await source.columns().catch(() => []);
    if (columns.some(holdsVoid)) return 'its source has a void column, which may have had values';
  }
  return undefined;
}

/** Gathers what the open requests, and a resync that was begun earlier, ask of this one. */
export function orderResync(
  { pipeline, checkpoint, definition }: Standing,
  open: Pick<Requests, 'resyncs' | 'approvals'>,
  reason: string,
  trial: TailraceError | undefined,
): ResyncOrder {
  const [requests, approvals] = [open.resyncs(), open.approvals()];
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
  const everyRow = asked.some((request) => request.everyRow) || checkpoint?.resync?.everyRow === true;
  // An approved hold stays in the checkpoint, so that after a crash it still says how much was approved.
  const approved =
    checkpoint?.held?.id === 'resync' && [...approvals.values()].includes('resync')
      ? checkpoint.held
      : undefined;
  return {
    begun: {
      epoch: nextEpoch(checkpoint),
      position: sameKind ? checkpoint?.position : undefined,
      version: checkpoint?.version,
      rows: checkpoint?.rows ?? 0,
      resync: { reason, everyRow, acceptReplaced },
      held: approved,
    },
    trial,
    allowedDeletes: asked.some(({ allowDeletes }) => allowDeletes) ? Infinity : (approved?.deletes ?? 0),
    approvals: [...approvals.keys()],
    repair: asked.flatMap(({ repair = [] }) => repair.map((key) => Buffer.from(key, 'base64'))),
    requests: [...requests.keys(), ...approvals.keys()],
  };
}

/** To get past a hold, only a version that has rows enough for the guard is worth reading. It may be a reload before the next wipe. */
export async function snapshotFor(
  { pipeline }: Standing,
  source: Source,
  { begun, trial }: ResyncOrder,
): Promise<Step> {
  const { position, rows, resync } = begun;
  if (trial?.code !== 'MASS_DELETE_HELD' || position === undefined || !source.laterSnapshot)
    return source.snapshot(position, { acceptReplaced: resync!.acceptReplaced });
  const step = await source.laterSnapshot(position, (left) => !exceedsGuard(pipeline, rows - left, rows));
  if (!step) throw trial;
  return step;
}
