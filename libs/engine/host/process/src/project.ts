// Loads the config that a process works on, with the local stack standing in where it names no Kafka.
import {
  kafkaSettings,
  loadConfig,
  matchesPattern,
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
 * and is narrowed to those named as `ENTRY.TABLE`. A `*` in a pipeline's name stands for any text.
 */
export function select(config: Config, { pipeline = [], sink = [] }: Filter): PipelineConfig[] {
  const { wildcards } = config;
  const plain = config.pipelines.filter(({ entry }) => !entry);
  // A name with a * may mean some of an entry's tables if what comes before the * allows it.
  const tablesOf = (entry: WildcardEntry): string[] =>
    pipeline.filter(
      (name) =>
        name.startsWith(`${entry.name}.`) || (isPattern(name) && entry.name.startsWith(name.split('*')[0]!)),
    );
  const tables = wildcards.flatMap(tablesOf);
  const matches = (wanted: string, { name }: PipelineConfig): boolean => matchesPattern(wanted, name);
  const all = [...plain, ...wildcards];
  requireKnown(
    'pipeline',
    pipeline.filter((name) => !tables.includes(name) && !all.some((each) => matches(name, each))),
    all,
  );
  const isNamed = (each: PipelineConfig): boolean =>
    pipeline.length === 0 || pipeline.some((name) => matches(name, each));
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

export function isPattern(name: string): boolean {
  return name.includes('*');
}

function narrowed(entry: WildcardEntry, wanted: string[]): WildcardEntry[] {
  const selects = (table: string, pipeline: string): boolean =>
    wanted.some((name) => matchesPattern(name, pipeline) || matchesPattern(name, `${entry.name}.${table}`));
  return wanted.length > 0 ? [{ ...entry, only: wanted.filter((name) => !isPattern(name)), selects }] : [];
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
