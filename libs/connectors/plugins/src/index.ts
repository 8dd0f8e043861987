import { cosmosSink } from '#libs/connectors/cosmos/sink';
import { cosmosSource } from '#libs/connectors/cosmos/source';
import { deltaSink } from '#libs/connectors/delta/sink';
import { deltaSource } from '#libs/connectors/delta/source';
import { filesSource } from '#libs/connectors/files';
import { postgresSink } from '#libs/connectors/postgres';
import { synapseSink } from '#libs/connectors/synapse';
import type { SinkPlugin } from '#libs/contracts/sink';
import type { SourcePlugin } from '#libs/contracts/source';

/** Every kind of source and sink. The command and the console use them all; a service has only its own. */
export const plugins: { sources: SourcePlugin[]; sinks: SinkPlugin[] } = {
  sources: [deltaSource, cosmosSource, filesSource],
  sinks: [postgresSink, cosmosSink, deltaSink, synapseSink],
};
