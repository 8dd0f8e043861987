import type { DeltaTable, Metadata, Snapshot } from '#libs/connectors/delta/log';
import {
  canCheckpoint,
  describeAlteration,
  planAlteration,
  requireEmptyNewColumns,
  snapshotIfAny,
  type TableDesign,
} from '#libs/connectors/delta/writer';
import type { TargetPlan } from '#libs/contracts/sink';
import { messageOf, TailraceError, type Finding } from '#libs/core/errors';
import type { Store } from '#libs/platform/storage';
import { randomUUID } from 'node:crypto';
import { constants, existsSync } from 'node:fs';
import { access } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { StoredOffsets } from './stored-offsets.js';

/** Tests what the sink will need of the table, and leaves nothing behind. */
export async function checkTable(table: DeltaTable, design: TableDesign): Promise<Finding[]> {
  let snapshot: Snapshot | undefined;
  const connection = await finding('connection', async () => {
    snapshot = await snapshotIfAny(table);
    return snapshot ? `${table.name} is at version ${snapshot.version}.` : `${table.name} will be created.`;
  });
  if (connection.outcome === 'failed') return [connection];
  return [
    connection,
    await finding('permission to write', () => tryWriting(table.store)),
    await finding('table fit', async () => {
      if (snapshot) await requireEmptyNewColumns(table, snapshot, design);
      const { protocol, metaData } = planAlteration(table.name, snapshot, design);
      if (!snapshot) return 'Delta can hold every column.';
      if (protocol)
        return `The table will be altered to fit, and its protocol raised to ${JSON.stringify(protocol)}.`;
      return metaData ? 'The table will be altered to fit.' : 'The table fits.';
    }),
    ...(snapshot ? propertyWarnings(snapshot.metadata) : []),
  ];
}

/** Throws what `prepare` would. Only a write would tell whether a remote store allows one, so that is not asked. */
export async function planTable(
  table: DeltaTable,
  design: TableDesign,
  offsets: StoredOffsets,
): Promise<TargetPlan> {
  const snapshot = await snapshotIfAny(table);
  if (table.store.localPath('') !== undefined) await tryWriting(table.store);
  if (snapshot) await requireEmptyNewColumns(table, snapshot, design);
  const alteration = planAlteration(table.name, snapshot, design);
  return {
    statements: describeAlteration(table.name, snapshot?.metadata, alteration),
    offsets: snapshot ? offsets.readAll(snapshot) : new Map(),
  };
}

async function tryWriting(store: Store): Promise<string> {
  const local = store.localPath('');
  if (local !== undefined) {
    for (let folder of [local, join(local, '_delta_log')]) {
      while (!existsSync(folder)) folder = dirname(folder);
      // The dot makes a file in the folder's place fail too.
      await access(`${folder}/.`, constants.W_OK).catch((cause: unknown) => {
        const reason = `Cannot write in ${folder} (${messageOf(cause)}). Give a folder that Tailrace's user may write.`;
        throw new TailraceError('STORAGE_DENIED', reason, { cause });
      });
    }
    return 'The folder can be written.';
  }
  const probe = `_tailrace_check_${randomUUID()}`;
  await store.putIfAbsent(probe, '');
  await store.delete(probe);
  return 'The store takes conditional writes and deletes.';
}

function propertyWarnings(metadata: Metadata): Finding[] {
  const warnings: Finding[] = [];
  if (metadata.configuration['delta.setTransactionRetentionDuration']) {
    const detail =
      "delta.setTransactionRetentionDuration lets other writers drop an idle partition's offset, and its changes " +
      'would then be written again. Unset it.';
    warnings.push({ subject: 'offset retention', outcome: 'warning', detail });
  }
  if (!canCheckpoint(metadata)) {
    const detail =
      'delta.checkpoint.writeStatsAsJson is false, so the sink writes no checkpoints and reads more files in a ' +
      'merge. Set it to true.';
    warnings.push({ subject: 'checkpoints', outcome: 'warning', detail });
  }
  return warnings;
}

async function finding(subject: string, test: () => Promise<string> | string): Promise<Finding> {
  try {
    return { subject, outcome: 'ok', detail: await test() };
  } catch (error) {
    return { subject, outcome: 'failed', detail: messageOf(error) };
  }
}
