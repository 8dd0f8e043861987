import type * as settings from './settings.js';

/**
 * A loaded config. What may hold a secret is behind a function, which throws a `CONFIG_…` error if a variable that
 * this part uses is unset. So a service needs only the secrets of what it runs.
 */
export interface Config {
  /** The absolute path of the file. */
  file: string;
  /** Where relative paths start. */
  folder: string;
  /** Both undefined where the local stack is meant. */
  kafka: settings.KafkaSettings | undefined;
  schemaRegistry: settings.RegistrySettings | undefined;
  /** Undefined if the config has none. A source that uses it has it among its options too. */
  catalog?: () => settings.CatalogSettings;
  topics: settings.TopicSettings;
  limits: settings.LimitSettings;
  http: settings.HttpSettings;
  console(): settings.ConsoleSettings;
  /** A `KafkaContext` adds those of the wildcard entries' tables, and replaces the list as they come and go. */
  pipelines: PipelineConfig[];
  wildcards: WildcardEntry[];
}

export interface PipelineConfig extends settings.PipelineSettings {
  name: string;
  source: EndpointConfig;
  sinks: SinkConfig[];
  /** The wildcard entry that it comes from, and its table. */
  entry?: { name: string; table: string };
}

/** An entry with a `*` in its source. It never runs itself: its source has the pattern, and its sinks `{table}`. */
export interface WildcardEntry extends PipelineConfig {
  /** The tables that have overrides. */
  overridden: string[];
  /** A table's name as `overridden` has it: in small letters where the source ignores case. */
  fold(table: string): string;
  /** Where flags narrow it to some tables: those, each as a pipeline's name or as `ENTRY.TABLE`. */
  only?: string[];
  /** Whether a table fits the pattern and is not excluded. */
  admits(table: string): boolean;
  /** Whether the flags leave a table in. */
  selects(table: string, pipeline: string): boolean;
  pipelineFor(table: string, name: string): PipelineConfig;
}

export function isWildcard(pipeline: PipelineConfig): pipeline is WildcardEntry {
  return 'pipelineFor' in pipeline;
}

export interface EndpointConfig {
  type: string;
  /** The output of the plug-in's own schema. */
  options(): unknown;
}

export interface SinkConfig extends EndpointConfig, settings.SinkSettings {
  name: string;
}
