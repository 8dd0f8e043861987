import type { Batch, Sink, SinkPlugin } from '#libs/contracts/sink';
import type { SinkConfig } from '#libs/core/config';
import type { Workload } from '#libs/engine/host';
import { WorkerStatus, consume, type KafkaContext } from '#libs/engine/pipeline';
import { runCommitWorker } from './commits/commit-worker.js';
import type { EntryBudget } from './entry-budget.js';
import { requireOwnTarget } from './shared-targets.js';
import { runSinkWorker } from './sink-worker.js';

/** The work of one sink, which is a consumer group of its own. Each batch goes through `deliver`. */
export function sinkWorkload(
  kafka: KafkaContext,
  pipeline: string,
  config: SinkConfig,
  plugin: SinkPlugin,
  deliver: (batch: Batch, sink: Sink) => Promise<void>,
  budget?: EntryBudget,
): Workload {
  const options = config.options();
  const isWhole = config.consistency === 'commit';
  const topic = {
    group: kafka.names.sinkGroup(pipeline, config.name),
    feed: isWhole ? 'changes' : (plugin.feed?.(options) ?? 'latest'),
    isUndivided: isWhole,
  };
  const status = new WorkerStatus({ pipeline, role: 'sink', sink: config.name }, kafka.log);
  const target = plugin.describe(options);
  status.update({ target });
  status.log.info({ target }, `Writes to ${target}`);
  const run = (signal: AbortSignal): Promise<void> =>
    consume(kafka, status, topic, signal, async (assignment) => {
      if (budget) requireOwnTarget(kafka.config.pipelines, plugin, pipeline, config.name);
      await budget?.ready(assignment.signal);
      const runWorker = isWhole ? runCommitWorker : runSinkWorker;
      await runWorker({ kafka, status, assignment, config, plugin, deliver, budget });
    });
  return { statuses: [status], run };
}
