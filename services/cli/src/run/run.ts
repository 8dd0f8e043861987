import { httpSettingsFor, runWork, type RunFlags, type Work } from '#libs/engine/host/process';
import type { Role } from '#libs/engine/pipeline';
import { plugins } from '../plugins.js';
import { progressOfRun, progressOfSinks } from '../progress/run-progress.js';
import { select, type Project } from '../project.js';
import { Display } from './display.js';
import { ServiceProcesses } from './service-processes.js';
import { servicesFor, startServices } from './services.js';

interface Run {
  project: Project;
  flags: RunFlags;
  display: Display;
  /** Has the work stopped when the run ends, or killed if there is no time for that. */
  own<T extends Work & { kill?(): void }>(work: T): T;
  atEnd(close: () => unknown): void;
}

/** Runs every service, or those of a role, until a signal or with `--once` until all is applied. Returns the exit status. */
export function run(file: string, role: Role | 'all', flags: RunFlags): Promise<number> {
  const display = new Display();
  let owned: { kill?(): void } | undefined;
  return runWork(file, flags, {
    plugins,
    log: display.log,
    kill: () => owned?.kill?.(),
    start(project, atEnd) {
      atEnd(() => display.close());
      const own: Run['own'] = (work) => {
        atEnd(() => work.stop());
        const ends = flags.once === true;
        display.showProgress(() => (ends ? progressOfRun : progressOfSinks)(work.reports()), { ends });
        return (owned = work);
      };
      const context = { project, flags, display, own, atEnd };
      if (role !== 'all') return startAlone(role, context);
      return flags.once ? startOnce(context) : startAll(context);
    },
  });
}

async function startAlone(role: Role, { project: { config }, flags, display, own }: Run): Promise<Work> {
  const pipelines = select(config, flags);
  const http = flags.once ? undefined : httpSettingsFor(config, flags);
  const options = { config, pipelines, log: display.log, http };
  return own(await startServices(role, servicesFor(role, pipelines), options));
}

async function startOnce({ project, flags, display, own }: Run): Promise<Work> {
  const { SingleRun } = await import('./single-run.js');
  const work = own(new SingleRun(project, flags, display));
  await work.start();
  return work;
}

/** The children load their code while this process loads what it serves itself. */
async function startAll({ project, flags, display, own, atEnd }: Run): Promise<Work> {
  const { config } = project;
  const { log } = display;
  const work = own(new ServiceProcesses(project, flags, display));
  const http = httpSettingsFor(config, flags);
  if (http.port !== undefined) {
    const { url, close } = await (await import('#libs/engine/host')).serveHealth(work.reports, http);
    atEnd(close);
    log.info({ url }, `Health and metrics at ${url}`);
  }
  if (config.console().enabled) {
    const { startConsole } = await import('#services/console');
    atEnd((await startConsole({ config, pipelines: select(config, flags), log })).close);
  }
  return work;
}
