import type { PipelineConfig } from '#libs/core/config';
import {
  allowDeletes,
  allowPruning,
  entryWarnings,
  FEW_PIPELINES,
  listParked,
  overviewOf,
  requestResync,
  shareTableWarnings,
} from '#libs/engine/operations';
import { readRejected } from '#libs/engine/pipeline';
import { Body, Controller, Get, HttpException, Param, Post } from '@nestjs/common';
import { z } from 'zod';
import { lookupAnswer } from './cells.js';
import { ConsoleService } from './console.service.js';

const MOST_LISTED = 100;
const LONGEST_SHOWN = 2000;
const MOST_READS_AT_ONCE = 4;

const onSink = z.strictObject({ sink: z.string().optional() });

@Controller('api')
export class ApiController {
  private reads = 0;

  constructor(private readonly service: ConsoleService) {}

  @Get('status')
  async status(): Promise<object> {
    const { runs } = this.service.verifications;
    const statuses = await this.service.statuses();
    const pipelines = statuses.map((status) => ({
      ...status,
      verification: runs.get(status.name) ?? null,
    }));
    const tableWarnings = entryWarnings(this.service.context.kafka, this.service.selection);
    return {
      pipelines,
      tableWarnings,
      overview: {
        ...overviewOf(statuses),
        tableWarnings: shareTableWarnings(tableWarnings),
        hasMany: statuses.length > FEW_PIPELINES,
      },
    };
  }

  @Get('pipelines/:name/parked')
  parked(@Param('name') name: string): Promise<object> {
    const { sinks } = this.pipeline(name);
    return this.read(async () => {
      const rows: object[] = [];
      let total = 0;
      for (const sink of sinks) {
        for await (const row of listParked(this.service.context.kafka, name, sink.name)) {
          if (++total <= MOST_LISTED) rows.push({ ...row, row: row.row?.slice(0, LONGEST_SHOWN) ?? null });
        }
      }
      return { total, rows };
    });
  }

  @Get('pipelines/:name/rejected')
  rejected(@Param('name') name: string): Promise<object> {
    const { cluster, names } = this.service.context.kafka;
    const topic = names.rejected(this.pipeline(name).name);
    return this.read(async () => {
      const newest = new Map<string, object>();
      for await (const { id, content, ...rest } of readRejected(cluster, topic)) {
        newest.set(id, { ...rest, content: content.slice(0, LONGEST_SHOWN) });
        if (newest.size > MOST_LISTED) newest.delete(newest.keys().next().value!);
      }
      return { rows: [...newest.values()].reverse() };
    });
  }

  @Post('pipelines/:name/lookup')
  lookup(@Param('name') name: string, @Body() body: unknown): Promise<object> {
    const { key } = z.strictObject({ key: z.string() }).parse(body);
    const pipeline = this.pipeline(name);
    return this.read(async () => {
      const { tellRow } = await import('#libs/engine/operations/why');
      return lookupAnswer(await tellRow(this.service.context, pipeline, key, this.service.signal));
    });
  }

  @Post('pipelines/:name/verify')
  verify(@Param('name') name: string, @Body() body: unknown): object {
    const { mend } = z
      .strictObject({ mend: z.enum(['nothing', 'repair', 'prune']).default('nothing') })
      .parse(body);
    if (!this.service.verifications.start(this.pipeline(name), mend))
      throw new HttpException('Another verify is under way. Wait for it.', 409);
    return {};
  }

  @Post('pipelines/:name/:command')
  async command(
    @Param('name') name: string,
    @Param('command') command: string,
    @Body() body: unknown,
  ): Promise<object> {
    const { kafka } = this.service.context;
    const { sink } = onSink.parse(body);
    const sinks = this.pipeline(name).sinks.filter((each) => sink === undefined || each.name === sink);
    if (sink !== undefined && sinks.length === 0) throw new HttpException('There is no such sink.', 404);
    if (command === 'pause' || command === 'resume')
      await kafka.control.setPaused(name, sink, command === 'pause');
    else if (command === 'retry') for (const each of sinks) await kafka.control.askRetry(name, each.name);
    else if (command === 'resync') await requestResync(kafka, name);
    else if (command === 'allow-deletes') await allowDeletes(kafka, name);
    else if (command === 'allow-pruning') await allowPruning(kafka, this.pipeline(name), true);
    else throw new HttpException('There is no such command.', 404);
    kafka.log.info({ pipeline: name, sink, role: 'console' }, `The console was asked to ${command}`);
    this.service.forgetStatus();
    return {};
  }

  private pipeline(name: string): PipelineConfig {
    const pipeline = this.service.pipelines.find((each) => each.name === name);
    if (!pipeline) throw new HttpException('There is no such pipeline.', 404);
    return pipeline;
  }

  /** Each of these may read a whole topic or table. */
  private read(work: () => Promise<object>): Promise<object> {
    if (this.reads >= MOST_READS_AT_ONCE)
      throw new HttpException('Too many look-ups at once. Try again in a moment.', 429);
    this.reads++;
    return work().finally(() => this.reads--);
  }
}
