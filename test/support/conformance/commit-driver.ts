// Drives a sink under `consistency: commit` as the runtime does, with no Kafka.
import { Change, SchemaCodecs } from '#libs/contracts/sink';
import { COMMIT_TIME } from './sink-worker.js';

const SLOT = 1_000_000;

export async function driveCommits(sink, firstSchema) {
  const writer = sink.commitWriter();
  let slots = await writer.claim(firstSchema, [0, SLOT]);
  return {
    sink,
    generation: () => writer.generation(),
    /** The version that the target said it holds, or has taken since. */
    get version() {
      return slots.get(SLOT);
    },

    /** Applies the next version, and gives the refusal if there is one. `between` runs after each batch. */
    async apply({
      rows = [],
      deletes = [],
      schema = firstSchema,
      batchRows = 1000,
      between = undefined,
      ...options
    }) {
      const codecs = new SchemaCodecs(schema);
      const version = (slots.get(SLOT) ?? 0) + 1;
      const stamp = { order: { epoch: 1, version }, time: COMMIT_TIME };
      const changes = [
        ...deletes.map((key) => Change.of(codecs, stamp, [key], null)),
        ...rows.map((row) => Change.of(codecs, stamp, [row[0]], row)),
      ].map((change, offset) => Object.assign(change, { offset }));
      async function* batches(only?) {
        const wanted = changes.filter(({ offset }) => only?.(offset) ?? true);
        for (let at = 0; at < wanted.length; at += batchRows) {
          yield wanted.slice(at, at + batchRows);
          await between?.();
        }
      }
      const to = new Map([[SLOT, version]]);
      const commit = { schema, batches, mostChanges: changes.length, from: slots, to, expectsRows: false };
      const refusal = await writer.apply({ ...commit, ...options });
      if (!refusal) slots = to;
      return refusal;
    },
  };
}
