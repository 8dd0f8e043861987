import { sleep, withScope } from '#libs/core/async';
import { isWildcard, nearest, type PipelineConfig, type WildcardEntry } from '#libs/core/config';
import { TailraceError } from '#libs/core/errors';
import { TableFinder, tableWarnings, type KafkaContext, type TableWarning } from '#libs/engine/pipeline';
import type { OperationContext } from './operation-context.js';

const BROKER_PATIENCE_MS = 5000;

export interface ExpandOptions {
  /** Lists the tables at the source, and so finds those that no service has seen yet. */
  fresh?: boolean;
  /** False if Kafka is not to be asked. */
  stored?: boolean;
  signal: AbortSignal;
}

/**
 * The selection, with a pipeline for each table of its wildcard entries. It goes by the lists in Kafka, and asks the
 * source only if it is told to or if they lack something. It stores nothing.
 */
export async function expandSelection(
  context: OperationContext,
  selection: readonly PipelineConfig[],
  { fresh = false, stored = true, signal }: ExpandOptions,
): Promise<PipelineConfig[]> {
  const { config, tables } = context.kafka;
  if (stored && config.wildcards.length > 0) await readLists(context.kafka, fresh, signal);
  for (const entry of selection.filter(isWildcard)) {
    const known = tables.of(entry.name);
    if (fresh || !known.listing || unknownName(context.kafka, entry)) {
      const finder = new TableFinder(context.kafka, entry, context.sourcePlugin(entry), () =>
        context.engine(),
      );
      tables.assume(entry.name, await finder.find(known, signal));
    }
    const refusal = unknownName(context.kafka, entry);
    if (refusal) throw new TailraceError('USAGE_UNKNOWN_NAME', refusal);
  }
  return tables.expand(selection);
}

/** Why the selected entries do not keep some tables in step, as of the checkpoints' last sync. */
export function entryWarnings(kafka: KafkaContext, selection: readonly PipelineConfig[]): TableWarning[] {
  return selection.filter(isWildcard).flatMap((entry) => tableWarnings(entry, kafka.tables.of(entry.name)));
}

/** Reading a table makes its topic exist, which a command should not. */
async function readLists(kafka: KafkaContext, isOptional: boolean, signal: AbortSignal): Promise<void> {
  const { cluster, names, checkpoints } = kafka;
  const exists = cluster.metadata([names.checkpoints]).then(({ topics }) => topics.size > 0);
  // A command that lists the tables itself has something to say even while Kafka is down.
  const mayExist = (scope: AbortController): Promise<unknown> =>
    Promise.race([exists.catch(() => false), sleep(BROKER_PATIENCE_MS, scope.signal)]);
  if (await (isOptional ? withScope(signal, mayExist) : exists)) await checkpoints.table.sync(signal);
}

function unknownName({ tables, config }: KafkaContext, entry: WildcardEntry): string | undefined {
  const followed = tables.expand([entry]);
  const isKnown = (name: string): boolean =>
    followed.some((each) => each.name === name || `${entry.name}.${each.entry!.table}` === name);
  const unknown = entry.only?.find((name) => !isKnown(name));
  if (unknown === undefined) return undefined;
  const cause = tableWarnings(entry, tables.of(entry.name)).find(({ code }) => code !== 'TABLE_UNKNOWN');
  const guess = nearest(
    unknown,
    config.pipelines.map(({ name }) => name),
  );
  const hint = guess ? `Did you mean "${guess}"?` : `"tailrace status --pipeline ${entry.name}" lists them.`;
  return `There is no pipeline "${unknown}". ${cause?.message ?? hint}`;
}
