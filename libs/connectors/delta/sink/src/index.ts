import type { SinkPlugin } from '#libs/contracts/sink';
import { describeLocation } from '#libs/platform/storage';
import { deltaSinkOptions, pathForTable, type DeltaSinkOptions } from './options.js';

export type { DeltaSinkOptions };

export const deltaSink: SinkPlugin<DeltaSinkOptions> = {
  type: 'delta',
  options: deltaSinkOptions,
  tableKeys: { path: pathForTable },
  feed: ({ mode }) => (mode === 'append' ? 'changes' : 'latest'),
  wholeCommits: ({ mode }) =>
    mode === 'merge' || 'with mode: append the table holds a history, and no one version',
  lingerMs: ({ linger }) => linger,
  describe: ({ path }) => describeLocation(path),
  open: async (options, context) => (await import('./delta-sink.js')).DeltaSink.open(options, context),
};
