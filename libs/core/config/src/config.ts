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
  pipelines: PipelineConfig[];
}

export interface PipelineConfig extends settings.PipelineSettings {
  name: string;
  source: EndpointConfig;
  sinks: SinkConfig[];
}

export interface EndpointConfig {
  type: string;
  /** The output of the plug-in's own schema. */
  options(): unknown;
}

export interface SinkConfig extends EndpointConfig, settings.SinkSettings {
  name: string;
}
