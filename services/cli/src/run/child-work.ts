import { createLogger } from '#libs/core/errors';
import { pluginsOf, startApplication } from '#libs/engine/host';
import { configOn, select, type Work } from '#libs/engine/host/process';
import type { ChildOrder } from './child-protocol.js';
import { SERVICES } from './services.js';

/** Starts the one service of a child process. */
export async function startChildWork(service: string, { file, stack, filter }: ChildOrder): Promise<Work> {
  const own = await SERVICES[service]!();
  const config = configOn(file, pluginsOf(own), stack);
  const pipelines = select(config, filter);
  return startApplication([own], { config, pipelines, log: createLogger() });
}
