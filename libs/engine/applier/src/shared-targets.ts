import type { SinkPlugin } from '#libs/contracts/sink';
import type { PipelineConfig, SinkConfig } from '#libs/core/config';
import { TailraceError } from '#libs/core/errors';

/** The other sinks of the config that would overwrite this one's rows, as `PIPELINE → SINK`. */
export function sinksSharingTarget(
  pipelines: readonly PipelineConfig[],
  plugin: SinkPlugin,
  pipeline: string,
  sink: string,
  overlapping: readonly string[] = [],
): string[] {
  const targetOf = (config: SinkConfig): string | undefined => {
    try {
      const options = config.type === plugin.type ? config.options() : undefined;
      if (options === undefined || plugin.sharesTarget?.(options)) return undefined;
      return plugin.ignoresCase ? plugin.describe(options).toLowerCase() : plugin.describe(options);
    } catch {
      // Its secrets are with another service.
      return undefined;
    }
  };
  const targets = new Map<string, string | undefined>(
    pipelines.flatMap(({ name, sinks }) =>
      sinks.map((each) => [`${name} → ${each.name}`, targetOf(each)] as const),
    ),
  );
  const own = `${pipeline} → ${sink}`;
  const target = targets.get(own);
  if (target === undefined) return [];
  const shared = new Set<string | undefined>([target, ...overlapping]);
  return [...targets.keys()].filter((name) => name !== own && shared.has(targets.get(name)));
}

/**
 * Nobody chose the target of a table that a wildcard found, so it gives way to any pipeline that had it first: one
 * that the config names, or an older table.
 */
export function requireOwnTarget(
  pipelines: readonly PipelineConfig[],
  plugin: SinkPlugin,
  pipeline: string,
  sink: string,
): void {
  const upToOwn = pipelines.slice(0, pipelines.findIndex(({ name }) => name === pipeline) + 1);
  const others = sinksSharingTarget(upToOwn, plugin, pipeline, sink);
  if (others.length === 0) return;
  throw new TailraceError(
    'TARGET_TAKEN',
    `${pipeline} → ${sink} writes nothing, since its target is that of ${others.join(' and ')}. Give its table another target under overrides, or add it to exclude.`,
  );
}

export function twoWriters(sink: string, others: readonly string[]): string {
  return `${[sink, ...others].join(' and ')} write to the same target, and overwrite each other's rows where their keys meet. Give each a target of its own.`;
}
