import { LOG_FOLDER } from '#libs/connectors/delta/log';
import { parseTableName, UnityCatalog } from '#libs/connectors/delta/unity';
import type { ListedTable, ListingContext } from '#libs/contracts/source';
import { inParallel } from '#libs/core/async';
import { matchesPattern } from '#libs/core/config';
import { hasCode, TailraceError } from '#libs/core/errors';
import { openStore, type Store } from '#libs/platform/storage';
import { existsSync } from 'node:fs';
import type { DeltaSourceOptions } from './options.js';
import { splitPath } from './table-patterns.js';

const FOLDERS_AT_ONCE = 16;

export async function listTables(
  options: DeltaSourceOptions,
  context: ListingContext,
): Promise<ListedTable[]> {
  return options.table === undefined
    ? listFolders(options.path!, options, context)
    : listNames(options, context);
}

async function listNames(
  { table, catalog }: DeltaSourceOptions,
  { signal }: ListingContext,
): Promise<ListedTable[]> {
  const pattern = parseTableName(table!)!;
  const tables = await UnityCatalog.of(catalog!).listTables(pattern.catalog, pattern.schema, signal);
  return tables.map(({ name, id, type, updatedAt, primaryKey, unreadable }) => ({
    name: name.table,
    unfit: hasCode(unreadable, 'CATALOG_TABLE_UNREADABLE') ? unreadable.reason : undefined,
    isView: type === 'VIEW' || type === 'METRIC_VIEW',
    lacksKey: !primaryKey && !unreadable,
    mark: JSON.stringify([id, updatedAt, primaryKey]),
  }));
}

/** The folders that match the last part of the path and hold a Delta log. */
async function listFolders(
  path: string,
  { storage }: DeltaSourceOptions,
  { folder, signal, known }: ListingContext,
): Promise<ListedTable[]> {
  const { parent, pattern } = splitPath(path);
  const store = await openStore(parent || '.', storage, { folder, signal });
  const local = store.localPath('');
  // A disk that is not mounted has not lost its tables.
  if (local !== undefined && !existsSync(local)) {
    const reason = `There is no folder at ${store.describe('')}. Check the path.`;
    throw new TailraceError('DELTA_TABLE_NOT_FOUND', reason);
  }
  const tables: ListedTable[] = [];
  const names = (await store.folders('')).filter((name) => matchesPattern(pattern, name));
  await inParallel(names, FOLDERS_AT_ONCE, async (name) => {
    if (known.has(name) || (await mayHoldLog(store, name))) tables.push({ name });
  });
  return tables;
}

/** A folder that cannot be read is left for whoever opens it to report. */
async function mayHoldLog(store: Store, name: string): Promise<boolean> {
  const files = store.list(`${name}/${LOG_FOLDER}`)[Symbol.asyncIterator]();
  const first = await files.next().catch(() => undefined);
  await files.return?.();
  return first?.done !== true;
}
