import { describeContainer } from '#libs/connectors/cosmos/client';
import type { SinkPlugin } from '#libs/contracts/sink';
import { cosmosSinkOptions, nameForTable, type CosmosSinkOptions } from './options.js';

export type { CosmosSinkOptions };

export const cosmosSink: SinkPlugin<CosmosSinkOptions> = {
  type: 'cosmos',
  options: cosmosSinkOptions,
  tableKeys: { container: nameForTable, database: nameForTable },
  sharesTarget: ({ strategy }) => strategy === 'merge',
  stampsRows: true,
  describe: describeContainer,
  open: async (options, context) => (await import('./cosmos-sink.js')).CosmosSink.open(options, context),
};
