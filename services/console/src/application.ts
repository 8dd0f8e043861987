import { sleep } from '#libs/core/async';
import type { ConsoleSettings } from '#libs/core/config';
import { TailraceError, type Logger } from '#libs/core/errors';
import { plugins } from '#libs/connectors/plugins';
import { APPLICATION_OPTIONS, listen, ProjectModule, type ProjectOptions } from '#libs/engine/host';
import { openProject, select, shutdownSignal, type RunFlags } from '#libs/engine/host/process';
import { NestFactory } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { fileURLToPath } from 'node:url';
import { ConsoleModule } from './console.module.js';
import { guard, isLoopback } from './guard.js';

const SHORTEST_TOKEN = 16;

export interface RunningConsole {
  url: string;
  close(): Promise<void>;
}

/** Serves the console, on connections of its own. */
export async function startConsole(
  project: Omit<ProjectOptions, 'kafka'>,
  settings: ConsoleSettings = project.config.console(),
): Promise<RunningConsole> {
  const { host, token = '' } = settings;
  if ((!isLoopback(host) || settings.allowedHosts.length > 0) && token.length < SHORTEST_TOKEN) {
    throw new TailraceError(
      'CONFIG_CONSOLE_TOKEN',
      `The console would be open to other machines. Set console.token to a secret of ${SHORTEST_TOKEN} characters or more, or keep it on 127.0.0.1 with no allowedHosts.`,
    );
  }
  const application = await NestFactory.create<NestExpressApplication>(
    { module: ConsoleModule, imports: [ProjectModule.forRoot(project)] },
    APPLICATION_OPTIONS,
  );
  application.disable('x-powered-by').use(guard(settings));
  application.useBodyParser('json', { limit: '32kb' });
  application.useStaticAssets(fileURLToPath(new URL('public', import.meta.url)));
  const url = await listen(application, settings, 'console.port');
  project.log.info({ url }, `The console is at ${url}`);
  return { url, close: () => application.close() };
}

/** Serves the console alone, until a signal. */
export async function runConsole(file: string, flags: RunFlags, log: Logger): Promise<void> {
  const signal = shutdownSignal();
  const project = await openProject(file, plugins, (message) => log.info(message), signal);
  try {
    const { config } = project;
    const settings = config.console();
    const running = await startConsole(
      { config, pipelines: select(config, flags), log },
      { ...settings, host: flags.host ?? settings.host, port: flags.port ?? settings.port },
    );
    await sleep(Infinity, signal);
    await running.close();
  } finally {
    await project.close();
  }
}
