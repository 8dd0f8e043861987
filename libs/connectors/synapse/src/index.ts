import type { SinkPlugin } from '#libs/contracts/sink';
import { nameForTable, synapseOptions, type SynapseOptions } from './options.js';

export type { SynapseOptions };

function describe({ server, database, table }: SynapseOptions): string {
  return `${server}/${database} ${table.schema}.${table.name}`;
}

export const synapseSink: SinkPlugin<SynapseOptions> = {
  type: 'synapse',
  options: synapseOptions,
  tableKeys: { table: nameForTable },
  ignoresCase: true,
  lingerMs: ({ linger }) => linger,
  describe,
  storedOffsets: {
    reaches: (options, target) => target === describe(options),
    drop: async (options, context) => {
      const { OffsetTable } = await import('./table/offset-table.js');
      const pool = await (await import('./connection/connection.js')).connect(options, context);
      await new OffsetTable(options.table, context).remove(pool).finally(() => pool.close());
    },
  },
  open: async (options, context) => {
    const { SynapseSink } = await import('./synapse-sink.js');
    const { connect } = await import('./connection/connection.js');
    return SynapseSink.open(options, context, () => connect(options, context));
  },
};
