import type { EndpointConfig, SinkConfig } from '../config.js';
import type { PluginCatalog } from '../plugin.js';

/** Why a sink cannot have the consistency that it names, and the fix. What only another service can read is left to that one. */
export function consistencyProblem(
  plugins: PluginCatalog,
  source: EndpointConfig | undefined,
  sink: SinkConfig,
): string | undefined {
  if (sink.consistency !== 'commit') return undefined;
  const obstacle = sourceObstacle(plugins, source) ?? sinkObstacle(plugins, sink);
  return obstacle && `commit cannot hold here, because ${obstacle}. Remove the key`;
}

function sourceObstacle({ sources }: PluginCatalog, source: EndpointConfig | undefined): string | undefined {
  const plugin = sources.find(({ type }) => type === source?.type);
  return !plugin || plugin.hasCommits
    ? undefined
    : `a ${plugin.type} source has no commits, as a delta source has`;
}

function sinkObstacle({ sinks }: PluginCatalog, sink: SinkConfig): string | undefined {
  const plugin = sinks.find(({ type }) => type === sink.type);
  if (!plugin) return undefined;
  if (!plugin.wholeCommits)
    return `a ${plugin.type} sink cannot write a commit at once, as postgres and delta sinks can`;
  const options = optionsIfAny(sink);
  const answer = options === undefined || plugin.wholeCommits(options);
  return answer === true ? undefined : answer;
}

/** Undefined if they have a mistake of their own, or use a variable that is not set here. */
function optionsIfAny(sink: SinkConfig): unknown {
  try {
    return sink.options();
  } catch {
    return undefined;
  }
}
