import type { LoadOptions, PipelineConfig, SinkConfig } from '#libs/core/config';
import { TailraceError } from '#libs/core/errors';
import { isPattern, printable, shutdownSignal } from '#libs/engine/host/process';
import { entryWarnings, expandSelection, OperationContext } from '#libs/engine/operations';
import { errorOf, KafkaContext } from '#libs/engine/pipeline';
import { plugins } from '../plugins.js';
import { openProject, select, type Filter } from '../project.js';
import { Display } from '../run/display.js';

/** What an operator's command works with. */
export interface Operation {
  context: OperationContext;
  kafka: KafkaContext;
  /** What the flags select, with one pipeline for each table that a wildcard entry had at the start. */
  pipelines: PipelineConfig[];
  /** The same with the entries in place of their tables. */
  selection: PipelineConfig[];
  signal: AbortSignal;
  withProgress: Display['withProgress'];
}

export interface OperateOptions extends LoadOptions {
  /** For a command that reads the sources: it lists the tables of wildcard entries itself, and fails if it misses any. */
  fresh?: boolean;
}

/** Opens the project, runs a command on it, and closes all. The command's result is the exit status. */
export async function operate(
  file: string,
  filter: Filter,
  command: (operation: Operation) => Promise<number | void>,
  options?: OperateOptions,
): Promise<void> {
  const display = new Display();
  const { log } = display;
  const signal = shutdownSignal();
  const project = await openProject(file, (message) => log.info(message), signal, options);
  const kafka = new KafkaContext(project.config, log);
  const context = new OperationContext(kafka, plugins);
  signal.addEventListener('abort', () => void kafka.close());
  try {
    const selection = select(project.config, filter);
    const pipelines = await expandSelection(context, selection, { fresh: options?.fresh, signal });
    if (pipelines.length === 0 && filter.pipeline?.some(isPattern))
      throw new TailraceError('USAGE_UNKNOWN_NAME', `No pipeline matches ${filter.pipeline.join(' or ')}.`);
    const missed = options?.fresh && entryWarnings(kafka, selection).find(({ isFailure }) => isFailure);
    const withProgress: Operation['withProgress'] = (work) => display.withProgress(work);
    process.exitCode = (await command({ context, kafka, pipelines, selection, signal, withProgress })) ?? 0;
    if (missed && process.exitCode === 0) throw errorOf(missed);
  } catch (error) {
    throw signal.aborted
      ? new TailraceError('INTERRUPTED', 'The command was stopped before it was done.')
      : error;
  } finally {
    await Promise.all([context.close(), kafka.close()]);
    await project.close();
  }
}

export function sinksOf(
  pipelines: readonly PipelineConfig[],
): { pipeline: PipelineConfig; sink: SinkConfig; label: string }[] {
  return pipelines.flatMap((pipeline) =>
    pipeline.sinks.map((sink) => ({ pipeline, sink, label: `${pipeline.name} → ${sink.name}` })),
  );
}

/** For commands that should never hit every pipeline by oversight. */
export function requireNamedPipeline(action: string, { pipelines }: Operation, filter: Filter): void {
  if (filter.pipeline?.length || pipelines.length <= 1) return;
  throw new TailraceError(
    'USAGE_NAME_PIPELINE',
    `Say which pipeline to ${action}, with --pipeline. There are: ${pipelines.map(({ name }) => name).join(', ')}.`,
  );
}

export function say(text: string): void {
  process.stdout.write(`${printable(text)}\n`);
}

/** Writes a line of JSON, no faster than it is read. */
export function sayJson(json: string): Promise<unknown> {
  return new Promise((written) => process.stdout.write(`${json}\n`, written));
}

/** An object as JSON, with some members given as JSON text already, so that their numbers stay exact. */
export function withRawMembers<T extends object>(object: T, raw: readonly (keyof T)[]): string {
  const members = Object.entries(object).map(
    ([name, value]) =>
      `${JSON.stringify(name)}:${raw.includes(name as keyof T) ? String(value) : JSON.stringify(value)}`,
  );
  return `{${members.join(',')}}`;
}
