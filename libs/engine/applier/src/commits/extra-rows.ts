// The rows of a target that a version does not have. A refill deletes them in its own transaction.
import { encodedReaderOf, hasKey, type EncodedReader } from '#libs/contracts/sink';
import { encodedRow, type EncodedRow, type Stamp } from '#libs/core/change';
import { TailraceError } from '#libs/core/errors';
import { allowedDeletesOf, exceedsGuard, NO_RESULT } from '#libs/engine/pipeline';
import type { KeyedSpill } from '#libs/platform/duckdb';
import type { AuditHost } from '../audit/host.js';
import { Journal } from '../audit/journal.js';
import type { ChangeDecoder } from '../change-decoder.js';
import { twoWriters } from '../shared-targets.js';
import type { StagedChanges } from './staged-changes.js';

const enum Side {
  Staged,
  Target,
}

/** Stages a delete for each row of the target whose key is not staged. Throws if those rows may not be deleted unasked. */
export async function stageExtraRows(
  host: AuditHost,
  staged: StagedChanges,
  decoder: ChangeDecoder,
  version: { stamp: Stamp; rows: number | undefined },
): Promise<void> {
  const reader = await encodedReaderOf(host.sink, decoder.definition.schema);
  let keys: KeyedSpill | undefined;
  let rows = 0;
  try {
    for await (const page of reader.scan()) {
      keys ??= await staged.openSpill();
      await host.admit(page.length);
      enter(keys, Side.Target, page.filter(hasKey));
      rows += page.length;
      host.status.update();
    }
    if (!keys) return;
    const stagedRows = await enterStaged(keys, staged.batches(decoder), reader);
    const extra = await stageDeletes(keys, staged, version.stamp);
    if (extra > 0 && stagedRows < (version.rows ?? 0)) throw await askForResync(host);
    if (extra > 0) requireAllowed(host, extra, rows);
  } finally {
    keys?.close();
  }
}

/** Enters the keys in the target's spelling, and returns how many have a row. */
async function enterStaged(
  keys: KeyedSpill,
  batches: AsyncIterable<EncodedRow[]>,
  reader: EncodedReader,
): Promise<number> {
  let rows = 0;
  for await (const changes of batches) {
    for (const { rowStart } of changes) if (rowStart >= 0) rows++;
    const alone = changes.map(({ buffer, keyStart, keyEnd }) => ({
      ...{ buffer, keyStart, keyEnd },
      ...{ rowStart: -1, rowEnd: keyEnd },
    }));
    enter(keys, Side.Staged, await reader.normalize(alone));
  }
  return rows;
}

function enter(keys: KeyedSpill, side: Side, rows: readonly EncodedRow[]): void {
  for (const { buffer, keyStart, keyEnd } of rows) {
    keys.entry.byte(side);
    keys.add(buffer, keyStart, keyEnd);
  }
}

async function stageDeletes(keys: KeyedSpill, staged: StagedChanges, stamp: Stamp): Promise<number> {
  const before = staged.count;
  const groups = keys.grouped(
    (key) => ({ key, isStaged: false }),
    (group, entry) => {
      const side: Side = entry.byte();
      group.isStaged ||= side === Side.Staged;
    },
  );
  for await (const group of groups) {
    for (const { key, isStaged } of group) if (!isStaged) staged.add(encodedRow(key, null), 0, stamp);
    await staged.settle();
  }
  return staged.count - before;
}

/** The pipeline began late and no longer says so, or its topic was tampered with. So an extra row may be the source's. */
async function askForResync({ kafka, pipeline }: AuditHost): Promise<TailraceError> {
  const reason = 'the latest topic has fewer rows than the source';
  await kafka.control.request(pipeline.name, { type: 'resync', reason, automatic: true });
  return new TailraceError('PIPELINE_UNSETTLED', `The sink waits for a resync, because ${reason}.`, {
    action: 'retry',
  });
}

function requireAllowed(host: AuditHost, extra: number, rows: number): void {
  const { kafka, pipeline, sinkName, status, positions } = host;
  const { otherWriters, audit } = status.report();
  if (otherWriters)
    throw new TailraceError('TWO_WRITERS', twoWriters(`${pipeline.name} → ${sinkName}`, otherWriters));

  const request = kafka.control.auditRequest(pipeline.name, sinkName);
  const isSpent = request !== undefined && new Journal(positions.auditNotes).hasServed(request.mark);
  const allowed = isSpent ? 0 : Math.min(extra, allowedDeletesOf(request));
  const lacked = `The source lacks ${extra.toLocaleString('en-US')} of the target's ${rows.toLocaleString('en-US')} rows`;
  if (!exceedsGuard(pipeline, extra - allowed, rows - allowed))
    return status.log.warn({ code: 'AUDIT_DIFFERENCES', extra }, `${lacked}, which will be deleted.`);

  status.update({ audit: { ...NO_RESULT, ...audit, extra, held: extra, running: false } });
  throw new TailraceError(
    'MASS_DELETE_HELD',
    `${lacked}, and with consistency: commit the sink must delete them. It has changed nothing. If that is meant, run "tailrace resume --allow-deletes --pipeline ${pipeline.name} --sink ${sinkName}".`,
  );
}
