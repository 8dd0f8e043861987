import { plugins } from '#libs/connectors/plugins';
import { OperationContext } from '#libs/engine/operations';
import { KafkaContext } from '#libs/engine/pipeline';
import { Module } from '@nestjs/common';
import { APP_FILTER } from '@nestjs/core';
import { TerminusModule } from '@nestjs/terminus';
import { ApiController } from './api.controller.js';
import { ConsoleService } from './console.service.js';
import { ErrorFilter } from './error.filter.js';
import { ProbesController } from './probes.controller.js';

@Module({
  imports: [TerminusModule.forRoot({ logger: false })],
  controllers: [ApiController, ProbesController],
  providers: [
    ConsoleService,
    {
      provide: OperationContext,
      useFactory: (kafka: KafkaContext) => new OperationContext(kafka, plugins),
      inject: [KafkaContext],
    },
    { provide: APP_FILTER, useClass: ErrorFilter },
  ],
})
export class ConsoleModule {}
