import { plugins } from '#libs/connectors/plugins';
import { OperationContext } from '#libs/engine/operations';
import { KafkaContext } from '#libs/engine/pipeline';
import { Module, type CanActivate, type ExecutionContext } from '@nestjs/common';
import { APP_FILTER, APP_GUARD } from '@nestjs/core';
import { TerminusModule } from '@nestjs/terminus';
import { ApiController } from './api.controller.js';
import { ConsoleService } from './console.service.js';
import { ErrorFilter } from './error.filter.js';
import { ProbesController } from './probes.controller.js';
import { WaitController } from './wait.controller.js';

@Module({
  imports: [TerminusModule.forRoot({ logger: false })],
  // The last route of ApiController takes any command, so it comes after the wait.
  controllers: [WaitController, ApiController, ProbesController],
  providers: [
    ConsoleService,
    {
      provide: OperationContext,
      useFactory: (kafka: KafkaContext) => new OperationContext(kafka, plugins),
      inject: [KafkaContext],
    },
    {
      // A route may be asked for a table's pipeline before any status has told of it.
      provide: APP_GUARD,
      useFactory: (service: ConsoleService): CanActivate => ({
        async canActivate(context: ExecutionContext): Promise<boolean> {
          const { name } = context.switchToHttp().getRequest<{ params: { name?: string } }>().params;
          if (name && !service.pipelines.some((each) => each.name === name)) await service.refreshTables();
          return true;
        },
      }),
      inject: [ConsoleService],
    },
    { provide: APP_FILTER, useClass: ErrorFilter },
  ],
})
export class ConsoleModule {}
