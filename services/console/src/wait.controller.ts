import { withScope } from '#libs/core/async';
import { fields, type PipelineConfig } from '#libs/core/config';
import { entryWarnings, expandSelection, waitForVersion, type WaitResult } from '#libs/engine/operations';
import { Body, Controller, HttpException, Param, Post, Res } from '@nestjs/common';
import type { Response } from 'express';
import { setMaxListeners } from 'node:events';
import { z } from 'zod';
import { ConsoleService } from './console.service.js';

const MOST_WAITS_AT_ONCE = 32;
const STATUS: Record<WaitResult['outcome'], number> = { ready: 200, blocked: 409, timeout: 504 };

const request = z.strictObject({
  sink: z.string().optional(),
  version: fields.integer(0).optional(),
  /** The default is under the minute for which proxies commonly wait for an answer. */
  timeout: fields.duration.pipe(z.number().max(3_600_000)).prefault('50s'),
});

/** `tailrace wait` for jobs that speak HTTP. */
@Controller('api')
export class WaitController {
  private waits = 0;

  constructor(private readonly service: ConsoleService) {
    // Each wait listens for the console's end.
    setMaxListeners(0, service.signal);
  }

  @Post('pipelines/:name/wait')
  async wait(@Param('name') name: string, @Body() body: unknown, @Res() response: Response): Promise<void> {
    const { sink, version, timeout } = request.parse(body ?? {});
    if (this.waits >= MOST_WAITS_AT_ONCE)
      throw new HttpException('Too many waits at once. Try again in a moment.', 429);
    this.waits++;
    try {
      const result = await withScope(this.service.signal, async (scope) => {
        const { signal } = scope;
        response.on('close', () => scope.abort());
        const pipelines = withSink(await this.pipelinesNamed(name, signal), sink);
        return waitForVersion(this.service.context, pipelines, { version, timeoutMs: timeout, signal });
      });
      response.status(STATUS[result.outcome]).json(result);
    } catch (error) {
      throw this.service.signal.aborted
        ? new HttpException('The console is shutting down. Try again.', 503)
        : error;
    } finally {
      this.waits--;
    }
  }

  /** An entry's tables are listed anew, since the job may just have made one. */
  private async pipelinesNamed(name: string, signal: AbortSignal): Promise<PipelineConfig[]> {
    const { context, selection, pipelines } = this.service;
    const known = pipelines.find((each) => each.name === name);
    if (known) return [known];
    const entries = selection.filter((each) => name === each.name || name.startsWith(`${each.name}.`));
    const tables = await expandSelection(context, entries, { fresh: true, signal });
    const missed = entryWarnings(context.kafka, entries).find(
      ({ isFailure, entry, pipeline }) => isFailure && (entry === name || pipeline === name),
    );
    if (missed) throw new HttpException(missed.message, missed.table === undefined ? 503 : 409);
    const named = tables.filter((each) => each.name === name || each.entry?.name === name);
    if (named.length === 0) throw new HttpException('There is no such pipeline.', 404);
    return named;
  }
}

function withSink(pipelines: PipelineConfig[], sink: string | undefined): PipelineConfig[] {
  if (sink === undefined) return pipelines;
  const narrowed = pipelines.map((each) => ({
    ...each,
    sinks: each.sinks.filter(({ name }) => name === sink),
  }));
  if (narrowed.every(({ sinks }) => sinks.length === 0))
    throw new HttpException('There is no such sink.', 404);
  return narrowed;
}
