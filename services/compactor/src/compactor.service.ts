import type { PipelineConfig } from '#libs/core/config';
import { compactorWorkload } from '#libs/engine/compactor';
import { BatchTransport, PIPELINES, workloadFor, WorkersService } from '#libs/engine/host';
import { KafkaContext } from '#libs/engine/pipeline';
import { Inject, Injectable, type OnModuleInit } from '@nestjs/common';
import { WINDOW } from './compactor.controller.js';

@Injectable()
export class CompactorService implements OnModuleInit {
  constructor(
    @Inject(PIPELINES) private readonly pipelines: readonly PipelineConfig[],
    private readonly kafka: KafkaContext,
    private readonly workers: WorkersService,
    private readonly transport: BatchTransport,
  ) {}

  onModuleInit(): void {
    for (const pipeline of this.pipelines) {
      this.workers.add(
        workloadFor(this.kafka, pipeline, { role: 'compactor' }, ({ name }) =>
          compactorWorkload(this.kafka, name, (window, compactor) =>
            this.transport.deliver(WINDOW, window, compactor),
          ),
        ),
      );
    }
  }
}
