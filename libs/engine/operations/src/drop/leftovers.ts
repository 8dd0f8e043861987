import { concurrently } from '#libs/core/async';
import { hasCode } from '#libs/core/errors';
import type { KafkaContext } from '#libs/engine/pipeline';
import {
  isEntry,
  lastReportOf,
  markOf,
  recordedPipelines,
  recordedSinks,
  tablesOf,
  type Scope,
} from './records.js';
import { RunningWorkers } from './running.js';

const AT_ONCE = 16;

/** A pipeline or a sink that has state under the config's prefix, is not in the config, and is not running. */
export interface Leftover {
  pipeline: string;
  /** Null for a whole pipeline. */
  sink: string | null;
  /** When one of its workers last reported a change. */
  lastActiveAt: string | null;
  /** The config that last ran it, if that had another path. It may be that config's still. */
  otherConfig: string | null;
  /** A drop has begun, and left something behind. */
  partlyDropped: boolean;
}

/** What runs belongs to another config with the same prefix, and so is left out. */
export async function leftoversOf(kafka: KafkaContext): Promise<Leftover[]> {
  await Promise.all(tablesOf(kafka).map((table) => table.sync()));
  const workers = new RunningWorkers(kafka);
  const judge = async (scope: Scope): Promise<Leftover[]> => {
    const sinks = scope.sink === undefined ? recordedSinks(kafka, scope.pipeline) : [scope.sink];
    try {
      return (await workers.of(scope, sinks)).length > 0 ? [] : [describeLeftover(kafka, scope)];
    } catch (error) {
      // Groups that this user may not see are somebody else's.
      if (hasCode(error, 'KAFKA_NOT_ALLOWED')) return [];
      throw error;
    }
  };
  const leftovers: Leftover[] = [];
  for await (const found of concurrently(outsideConfig(kafka), AT_ONCE, judge)) leftovers.push(...found);
  return leftovers;
}

export function describeLeftover(kafka: KafkaContext, scope: Scope): Leftover {
  const report = lastReportOf(kafka, scope);
  return {
    pipeline: scope.pipeline,
    sink: scope.sink ?? null,
    lastActiveAt: report ? new Date(Math.min(report.aliveAt, Date.now())).toISOString() : null,
    otherConfig: report?.config === kafka.config.file ? null : (report?.config ?? null),
    partlyDropped: markOf(kafka, scope) !== undefined,
  };
}

function outsideConfig(kafka: KafkaContext): Scope[] {
  const configured = new Map(kafka.config.pipelines.map(({ name, sinks }) => [name, sinks]));
  const recorded = recordedPipelines(kafka);
  return recorded.flatMap((pipeline): Scope[] => {
    // An entry that has left the config is shown as its tables, for as long as it has any.
    const hasTables = (): boolean => recorded.some((name) => name.startsWith(`${pipeline}.`));
    if (
      isEntry(kafka, pipeline) &&
      (hasTables() || kafka.config.wildcards.some(({ name }) => name === pipeline))
    )
      return [];
    const sinks = configured.get(pipeline);
    if (!sinks) return isWantedByEntry(kafka, pipeline) ? [] : [{ pipeline }];
    return recordedSinks(kafka, pipeline)
      .filter((sink) => !sinks.some(({ name }) => name === sink))
      .map((sink) => ({ pipeline, sink }));
  });
}

/** An entry of the config has the pipeline's table, and goes on with it once it can. */
function isWantedByEntry({ config, tables }: KafkaContext, pipeline: string): boolean {
  return config.wildcards.some((entry) => {
    const record = tables.of(entry.name).tables.get(pipeline);
    return record && ['skipped', 'unreadable'].includes(record.state) && entry.admits(record.table);
  });
}
