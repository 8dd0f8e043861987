import type { Batch, Sink, SinkPlugin } from '#libs/contracts/sink';
import { isWildcard, type PipelineConfig } from '#libs/core/config';
import { EntryBudget, sinkWorkload } from '#libs/engine/applier';
import { BatchTransport, PIPELINES, SINK_PLUGIN, workloadFor, WorkersService } from '#libs/engine/host';
import { KafkaContext } from '#libs/engine/pipeline';
import { Inject, Injectable, type OnModuleInit } from '@nestjs/common';
import { ModuleRef } from '@nestjs/core';
import { BATCH } from './sink.controller.js';

@Injectable()
export class SinkService implements OnModuleInit {
  constructor(
    @Inject(PIPELINES) private readonly pipelines: readonly PipelineConfig[],
    private readonly kafka: KafkaContext,
    private readonly workers: WorkersService,
    private readonly transport: BatchTransport,
    private readonly modules: ModuleRef,
  ) {}

  onModuleInit(): void {
    const plugins = this.modules.get<SinkPlugin>(SINK_PLUGIN, { strict: false, each: true });
    const apply = (batch: Batch, sink: Sink): Promise<void> => this.transport.deliver(BATCH, batch, sink);
    const { kafka, workers } = this;
    for (const pipeline of this.pipelines) {
      for (const sink of pipeline.sinks) {
        const plugin = plugins.find(({ type }) => type === sink.type);
        if (!plugin) continue;
        const budget = isWildcard(pipeline) ? new EntryBudget(kafka, pipeline.name, sink) : undefined;
        if (budget) workers.add(budget);
        workers.add(
          workloadFor(kafka, pipeline, { role: 'sink', sink: sink.name }, ({ name, sinks }) =>
            sinkWorkload(
              kafka,
              name,
              sinks.find((each) => each.name === sink.name)!,
              plugin,
              apply,
              budget,
            ),
          ),
        );
      }
    }
  }
}
