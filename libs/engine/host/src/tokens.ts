// What can be injected, besides the classes `KafkaContext`, `BatchTransport` and `WorkersService`.

/** The `Config`. */
export const CONFIG = Symbol('CONFIG');
/** The `PipelineConfig`s that the flags select, each with its selected sinks. `kafka.tables.expand` gives the tables of the wildcard entries among them. */
export const PIPELINES = Symbol('PIPELINES');
export const LOGGER = Symbol('LOGGER');
/** A function that gives the workers' `Report`s as of now. */
export const REPORTS = Symbol('REPORTS');
/** The `SourcePlugin`s of a service. Its module provides them with `useValue`. */
export const SOURCE_PLUGINS = Symbol('SOURCE_PLUGINS');
/** The `SinkPlugin` of a service. Its module provides it with `useValue`. */
export const SINK_PLUGIN = Symbol('SINK_PLUGIN');
