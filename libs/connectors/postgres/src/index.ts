import type { SinkPlugin } from '#libs/contracts/sink';
import { nameForTable } from './names.js';
import { describeDatabase } from './connection/database-url.js';
import { describeTarget, postgresOptions, type PostgresOptions } from './options.js';

export { isKeywordForm } from './connection/database-url.js';
export type { PostgresOptions };

export const postgresSink: SinkPlugin<PostgresOptions> = {
  type: 'postgres',
  options: postgresOptions,
  tableKeys: { table: nameForTable },
  sharesTarget: ({ strategy }) => strategy === 'updateOnly',
  wholeCommits({ strategy, deletes }) {
    if (strategy === 'updateOnly') return "with strategy: updateOnly the table's rows are the application's";
    return deletes !== 'ignore' || 'with deletes: ignore the table keeps rows that the source has lost';
  },
  describe: describeTarget,
  storedOffsets: {
    reaches: ({ url }, target) => target.endsWith(` in ${describeDatabase(url)}`),
    drop: async (options, context) => (await import('./state/removal.js')).removeState(options, context),
  },
  async open(options, context) {
    const { PostgresSink } = await import('./postgres-sink.js');
    return new PostgresSink(options, context);
  },
};
