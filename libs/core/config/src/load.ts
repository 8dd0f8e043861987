import { TailraceError } from '#libs/core/errors';
import { dirname, join, resolve } from 'node:path';
import type { Config } from './config.js';
import { ConfigReader } from './parsing/config-reader.js';
import { MOST_FILE_BYTES, fileTooLarge, plainLines, readTextFile } from './parsing/text-file.js';
import { readTree } from './parsing/tree.js';
import { variableLookup, type Environment, type Lookup } from './parsing/variables.js';
import type { PluginCatalog } from './plugin.js';

/** A variable is looked for in `env`, then in the `.env` file beside the config, then in `fallbackEnv`. */
export interface LoadOptions {
  /** The process's environment if left out. */
  env?: Environment;
  fallbackEnv?: Environment;
  /** For a command that is of use after the last pipeline has left the config. */
  mayBeEmpty?: boolean;
}

/** Reads and checks a config. It throws one `CONFIG_…` error that gives file, line, key and fix for each mistake. */
export function loadConfig(file: string, catalog: PluginCatalog, options?: LoadOptions): Config {
  const path = resolve(file);
  const text = readTextFile(path);
  if (text === undefined) {
    const reason = `There is no config file at ${path}. Give the path of one, or run "tailrace init" to write it.`;
    throw new TailraceError('CONFIG_NOT_FOUND', reason);
  }
  return parseConfig(text, path, catalog, options);
}

/** As `loadConfig`, for text that stands for `file`. The file need not exist. */
export function parseConfig(
  text: string,
  file: string,
  catalog: PluginCatalog,
  options: LoadOptions = {},
): Config {
  const path = resolve(file);
  if (text.length > MOST_FILE_BYTES) throw fileTooLarge(path);
  const newLookup = (): Lookup =>
    variableLookup(options.env ?? process.env, join(dirname(path), '.env'), options.fallbackEnv ?? {});
  return new ConfigReader(readTree(plainLines(text), path), path, catalog, newLookup).read(options);
}
