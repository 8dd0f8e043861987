import type { DeltaTable } from '#libs/connectors/delta/log';

const RECENT_COMMITS = 100;

/**
 * The newest of the recent commits up to `version`, and beyond `after`, that replaced the table's rows. RESTORE and an
 * overwrite leave the table's `txn` actions as they are, so the offsets do not show them.
 */
export async function lastRestore(
  table: DeltaTable,
  version: number,
  after: number = -1,
): Promise<number | undefined> {
  for (let at = version; at > Math.max(after, version - RECENT_COMMITS); at--) {
    const commit = await table.commit(at);
    if (!commit) break;
    const { operation, operationParameters } = commit.commitInfo ?? {};
    const { mode } = (operationParameters ?? {}) as { mode?: unknown };
    if (/RESTORE|REPLACE TABLE/.test(String(operation)) || mode === 'Overwrite') return at;
  }
  return undefined;
}
