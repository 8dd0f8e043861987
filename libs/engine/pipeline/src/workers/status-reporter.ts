import { sleep } from '#libs/core/async';
import { messageOf } from '#libs/core/errors';
import type { KafkaContext } from '../kafka-context.js';
import type { WorkerStatus, Report } from './worker-status.js';

const REPORT_EVERY_MS = 1000;

/** A report's name in the status topic: `source`, `compactor/N` or `sink/NAME/N`. */
function nameOf({ role, sink }: Report, partition: number | undefined): string {
  return [role, sink, partition].filter((part) => part !== undefined).join('/');
}

/**
 * Publishes the reports that have changed, until the signal aborts and once more after. A worker reports under its first
 * partition and clears its others, so that no record outlives its writer's share.
 */
export async function publishStatus(
  kafka: KafkaContext,
  statuses: () => readonly WorkerStatus[],
  signal: AbortSignal,
): Promise<void> {
  const published = new WeakMap<WorkerStatus, string>();
  const fingerprint = (report: Report): string => JSON.stringify({ ...report, aliveAt: 0 });
  let ready = false;
  for (let last = false; !last;) {
    await sleep(REPORT_EVERY_MS, signal);
    last = signal.aborted;
    const changed = statuses()
      .map((status) => ({ status, report: status.report() }))
      .filter(({ report }) =>
        report.role === 'source'
          ? !['standby', 'waiting'].includes(report.state)
          : report.partitions.length > 0,
      )
      .filter(({ status, report }) => published.get(status) !== fingerprint(report));
    if (changed.length === 0) continue;
    try {
      if (!ready) await kafka.topics.ensure([kafka.topics.smallSpec(kafka.names.status)]);
      const producer = await kafka.producer(undefined);
      for (const { report } of changed) {
        const [first, ...others] = report.partitions;
        kafka.status.write(producer, report.pipeline, nameOf(report, first), {
          ...report,
          config: kafka.config.file,
        });
        for (const partition of others)
          kafka.status.write(producer, report.pipeline, nameOf(report, partition), null);
      }
      await producer.commit();
      for (const { status, report } of changed) published.set(status, fingerprint(report));
      ready = true;
    } catch (error) {
      ready = false;
      kafka.log.debug(`Status was not published: ${messageOf(error)}`);
    }
  }
}

/** The last reports of a pipeline's workers. Sync `kafka.status` first. They outlive the processes that wrote them. */
export function reportsOf(kafka: KafkaContext, pipeline: string): Report[] {
  return [...kafka.status.under<Report>(pipeline, '').values()];
}
