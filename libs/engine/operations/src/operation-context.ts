import type { Sink, SinkContext, SinkPlugin } from '#libs/contracts/sink';
import type { Source, SourcePlugin } from '#libs/contracts/source';
import { Lazy } from '#libs/core/async';
import type { PipelineConfig, SinkConfig } from '#libs/core/config';
import { TailraceError } from '#libs/core/errors';
import type { Json } from '#libs/core/text';
import type { Definition, KafkaContext, Feed } from '#libs/engine/pipeline';
import type { Engine } from '#libs/platform/duckdb';
import { groupOffsets } from '#libs/platform/kafka';
import { RejectedCounts } from './status/rejected-count.js';

export interface Plugins {
  sources: readonly SourcePlugin[];
  sinks: readonly SinkPlugin[];
}

/** What operations work with. Sources and sinks opened here only read, and fence no running service. */
export class OperationContext {
  readonly rejected: RejectedCounts;
  private readonly duckdb = new Lazy(async () => {
    const { memory, scratch, scratchFolder } = this.kafka.config.limits;
    const { Engine } = await import('#libs/platform/duckdb');
    return Engine.open({ memoryBytes: memory, scratchBytes: scratch, scratchFolder, log: this.kafka.log });
  });

  constructor(
    readonly kafka: KafkaContext,
    private readonly plugins: Plugins,
  ) {
    this.rejected = new RejectedCounts(kafka);
  }

  engine(): Promise<Engine> {
    return this.duckdb.get();
  }

  sourcePlugin({ source }: PipelineConfig): SourcePlugin {
    return this.plugins.sources.find(({ type }) => type === source.type)!;
  }

  sinkPlugin(sink: SinkConfig): SinkPlugin {
    return this.plugins.sinks.find(({ type }) => type === sink.type)!;
  }

  /** Where a sink writes, for people. Undefined without the sink's secrets. */
  targetOf(sink: SinkConfig): string | undefined {
    try {
      return this.sinkPlugin(sink).describe(sink.options());
    } catch {
      return undefined;
    }
  }

  /** The topic that a sink reads. Without the sink's secrets its options cannot be read, and its group's offsets tell. */
  async feedOf(pipeline: string, sink: SinkConfig): Promise<Feed> {
    if (sink.consistency === 'commit') return 'changes';
    const plugin = this.sinkPlugin(sink);
    if (!plugin.feed) return 'latest';
    try {
      return plugin.feed(sink.options());
    } catch {
      const { cluster, names } = this.kafka;
      return (await groupOffsets(cluster, names.sinkGroup(pipeline, sink.name), names.changes(pipeline), [0]))
        .size > 0
        ? 'changes'
        : 'latest';
    }
  }

  async definition(pipeline: string): Promise<Definition> {
    const definition = await this.kafka.definition(pipeline);
    if (!definition)
      throw new TailraceError(
        'PIPELINE_NOT_STARTED',
        `Pipeline ${pipeline} has published nothing yet. Start it with "tailrace run".`,
      );
    return definition;
  }

  async withSource<T>(
    pipeline: PipelineConfig,
    entries: ReadonlyMap<string, Json>,
    signal: AbortSignal,
    work: (source: Source) => Promise<T>,
  ): Promise<T> {
    const { config, log } = this.kafka;
    const context = {
      pipeline: pipeline.name,
      keyed: pipeline.key !== undefined,
      folder: config.folder,
      log,
      signal,
      entries,
    };
    const source = await this.sourcePlugin(pipeline).open(pipeline.source.options(), {
      ...context,
      engine: await this.engine(),
    });
    return work(source).finally(() => source.close());
  }

  async withSink<T>(
    pipeline: string,
    config: SinkConfig,
    stream: string,
    signal: AbortSignal,
    work: (sink: Sink) => Promise<T>,
  ): Promise<T> {
    const context = this.sinkContext(pipeline, config.name, stream, signal);
    const sink = await this.sinkPlugin(config).open(config.options(), context);
    return work(sink).finally(() => sink.close());
  }

  sinkContext(pipeline: string, sink: string, stream: string, signal: AbortSignal): SinkContext {
    const { folder, limits } = this.kafka.config;
    return {
      pipeline,
      sink,
      stream,
      isFormerPipeline: (name: string) => this.kafka.isFormerPipeline(name),
      share: 1,
      folder,
      limits,
      log: this.kafka.log,
      signal,
    };
  }

  /** Leaves the Kafka context open. */
  async close(): Promise<void> {
    await (await this.duckdb.ifOpen())?.close();
  }
}
