// The command reads a config with every connector, so it finds a mistake in any block.
import type { Config, LoadOptions } from '#libs/core/config';
import * as host from '#libs/engine/host/process';
import { plugins } from './plugins.js';

export { select, type Filter, type Project, type StackVariables } from '#libs/engine/host/process';

export function configOn(file: string, stack: host.StackVariables | undefined): Config {
  return host.configOn(file, plugins, stack);
}

export function openProject(
  file: string,
  say: (message: string) => void,
  signal?: AbortSignal,
  options?: LoadOptions,
): Promise<host.Project> {
  return host.openProject(file, plugins, say, signal, options);
}
