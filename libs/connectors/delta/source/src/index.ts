import type { SourcePlugin, TableLister } from '#libs/contracts/source';
import { describeLocation } from '#libs/platform/storage';
import type { NamedContext, NamedOptions, NamedTable } from './named-table.js';
import { deltaSourceOptions, type DeltaSourceOptions } from './options.js';
import { nameOfTable, pathOfTable } from './table-patterns.js';

export { isTimeZone, parseTime, type DeltaSourceOptions } from './options.js';

export const deltaSource: SourcePlugin<DeltaSourceOptions> & TableLister<DeltaSourceOptions> = {
  type: 'delta',
  options: deltaSourceOptions,
  hasCommits: true,
  catalogKey: 'table',
  tableKeys: { path: pathOfTable, table: nameOfTable },
  listTables: async (options, context) => (await import('./table-listing.js')).listTables(options, context),
  tolerates: ({ startFrom }) => (startFrom === 'snapshot' ? [] : ['missing']),
  describe: ({ path, table }) => table ?? describeLocation(path!),
  open: async (options, context) =>
    options.table === undefined
      ? (await import('./delta-source.js')).DeltaSource.open(options, context)
      : (await import('./named-source.js')).NamedSource.open(options, context),
};

/** For reading a table by its name outside a pipeline. */
export async function openNamedTable(options: NamedOptions, context: NamedContext): Promise<NamedTable> {
  return (await import('./named-table.js')).NamedTable.open(options, context);
}
