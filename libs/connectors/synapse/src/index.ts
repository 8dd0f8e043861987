import type { SinkPlugin } from '#libs/contracts/sink';
import { nameForTable, synapseOptions, type SynapseOptions } from './options.js';

export type { SynapseOptions };

export const synapseSink: SinkPlugin<SynapseOptions> = {
  type: 'synapse',
  options: synapseOptions,
  tableKeys: { table: nameForTable },
  ignoresCase: true,
  lingerMs: ({ linger }) => linger,
  describe: ({ server, database, table }) => `${server}/${database} ${table.schema}.${table.name}`,
  open: async (options, context) => {
    const { SynapseSink } = await import('./synapse-sink.js');
    const { connect } = await import('./connection/connection.js');
    return SynapseSink.open(options, context, () => connect(options, context));
  },
};
