// Loads the config that a process works on, with the local stack standing in where it names no Kafka.
import {
  kafkaSettings,
  loadConfig,
  nearest,
  registrySettings,
  type Config,
  type LoadOptions,
  type PipelineConfig,
  type PluginCatalog,
  type WildcardEntry,
} from '#libs/core/config';
import { TailraceError } from '#libs/core/errors';
import { loadLocalStack, stackFolderFor } from './local-stack.js';

export type StackVariables = Record<string, string>;

export interface Filter {
  pipeline?: string[];
  sink?: string[];
}

/** The config, on the local stack with these variables if it names no Kafka. */
export function configOn(
  file: string,
  plugins: PluginCatalog,
  stack: StackVariables | undefined,
  options?: LoadOptions,
): Config {
  const config = loadConfig(file, plugins, { ...options, fallbackEnv: stack });
  if (config.kafka || !stack) return config;
  // The stack's services are all on this machine, so a dead one can be missed sooner.
  config.kafka = kafkaSettings.parse({ brokers: stack.KAFKA_BROKERS, sessionTimeout: '6s' });
  config.schemaRegistry = registrySettings.parse({ url: stack.SCHEMA_REGISTRY_URL });
  return config;
}

export interface Project {
  config: Config;
  stack: StackVariables | undefined;
  /** Stops the local stack if it was started for this process. */
  close(): Promise<void>;
}

/** Uses the local stack if the config names no Kafka, starting it unless it runs already. */
export async function openProject(
  file: string,
  plugins: PluginCatalog,
  say: (message: string) => void,
  signal?: AbortSignal,
  options?: LoadOptions,
): Promise<Project> {
  const config = configOn(file, plugins, undefined, options);
  if (config.kafka) return { config, stack: undefined, close: () => Promise.resolve() };
  const { startLocalStack } = await loadLocalStack();
  const started = await startLocalStack({ folder: stackFolderFor(file), log: say, signal });
  const stack = { ...started.env };
  try {
    return { config: configOn(file, plugins, stack, options), stack, close: () => started.stop() };
  } catch (error) {
    await started.stop();
    throw error;
  }
}

/**
 * The pipelines that the flags name, each with only the sinks that they name. A wildcard entry stands for its tables,
 * and is narrowed to those named as `ENTRY.TABLE`.
 */
export function select(config: Config, { pipeline = [], sink = [] }: Filter): PipelineConfig[] {
  const { wildcards } = config;
  const plain = config.pipelines.filter(({ entry }) => !entry);
  const tablesOf = (entry: WildcardEntry): string[] =>
    pipeline.filter((name) => name.startsWith(`${entry.name}.`));
  const tables = wildcards.flatMap(tablesOf);
  requireKnown(
    'pipeline',
    pipeline.filter((name) => !tables.includes(name)),
    [...plain, ...wildcards],
  );
  const isNamed = ({ name }: PipelineConfig): boolean => pipeline.length === 0 || pipeline.includes(name);
  const chosen: PipelineConfig[] = [
    ...plain.filter(isNamed),
    ...wildcards.flatMap((entry) => (isNamed(entry) ? entry : narrowed(entry, tablesOf(entry)))),
  ];
  if (sink.length === 0) return chosen;
  requireKnown(
    'sink',
    sink,
    chosen.flatMap(({ sinks }) => sinks),
  );
  return chosen
    .map((each) => ({ ...each, sinks: each.sinks.filter(({ name }) => sink.includes(name)) }))
    .filter(({ sinks }) => sinks.length > 0);
}

function narrowed(entry: WildcardEntry, only: string[]): WildcardEntry[] {
  const selects = (table: string, pipeline: string): boolean =>
    only.includes(pipeline) || only.includes(`${entry.name}.${table}`);
  return only.length > 0 ? [{ ...entry, only, selects }] : [];
}

export function requireKnown(kind: string, wanted: string[], existing: { name: string }[]): void {
  const names = [...new Set(existing.map(({ name }) => name))];
  const unknown = wanted.find((name) => !names.includes(name));
  if (unknown === undefined) return;
  const guess = nearest(unknown, names);
  throw new TailraceError(
    'USAGE_UNKNOWN_NAME',
    `There is no ${kind} "${unknown}". ${guess ? `Did you mean "${guess}"?` : `There are: ${names.join(', ') || 'none'}.`}`,
  );
}
