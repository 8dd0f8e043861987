import { sleep } from '#libs/core/async';
import { isWildcard, type PipelineConfig } from '#libs/core/config';
import { asTailraceError } from '#libs/core/errors';
import { persist, PipelineTasks, WorkerStatus, type KafkaContext, type Report } from '#libs/engine/pipeline';
import type { Workload } from './workers.service.js';

/** One workload for a pipeline, or one for each table of a wildcard entry. */
export function workloadFor(
  kafka: KafkaContext,
  pipeline: PipelineConfig,
  worker: Pick<Report, 'role' | 'sink'>,
  create: (pipeline: PipelineConfig) => Workload,
): Workload {
  return isWildcard(pipeline) ? new TableWorkloads(kafka, pipeline, worker, create) : create(pipeline);
}

/** Starts and ends workloads as the stored list of an entry's tables changes. */
class TableWorkloads implements Workload {
  private readonly workloads = new Map<string, Workload>();
  /** Speaks for the tables until it is known which there are. */
  private unlisted: WorkerStatus | undefined;

  constructor(
    private readonly kafka: KafkaContext,
    private readonly entry: PipelineConfig,
    private readonly worker: Pick<Report, 'role' | 'sink'>,
    private readonly create: (pipeline: PipelineConfig) => Workload,
  ) {
    this.unlisted = new WorkerStatus({ pipeline: entry.name, ...worker }, kafka.log);
  }

  get statuses(): WorkerStatus[] {
    return this.unlisted ? [this.unlisted] : [...this.workloads.values()].flatMap(({ statuses }) => statuses);
  }

  async run(signal: AbortSignal): Promise<void> {
    const { checkpoints, tables } = this.kafka;
    const tasks = new PipelineTasks<Workload>(signal);
    const unlisted = this.unlisted!;
    await persist([unlisted], signal, async () => {
      await checkpoints.table.sync(signal);
      this.adjust(tasks);
      tables.changed.listen(() => this.adjust(tasks), signal);
      this.unlisted = undefined;
      unlisted.progress({}, 'standby');
      await sleep(Infinity, signal);
    });
    await tasks.close();
  }

  async findWork(giveUpMs: number, signal: AbortSignal): Promise<void> {
    await this.unlisted?.drain(giveUpMs, signal);
    // An outage is for the workers to report.
    if (!this.unlisted) await this.kafka.checkpoints.table.sync(signal).catch(() => undefined);
  }

  private adjust(tasks: PipelineTasks<Workload>): void {
    const pipelines = new Map(this.kafka.tables.expand([this.entry]).map((each) => [each.name, each]));
    for (const [name, { statuses }] of this.workloads) {
      if (pipelines.has(name)) continue;
      this.workloads.delete(name);
      for (const status of statuses) status.retire();
    }
    void tasks.keepOnly(this.workloads.values());
    for (const [name, pipeline] of pipelines) {
      if (!this.workloads.has(name)) this.workloads.set(name, this.createOrFail(pipeline));
      const workload = this.workloads.get(name)!;
      tasks.start(workload, (signal) => workload.run(signal));
    }
  }

  /** A mistake in one table's settings stops that table alone. */
  private createOrFail(pipeline: PipelineConfig): Workload {
    try {
      return this.create(pipeline);
    } catch (error) {
      const status = new WorkerStatus({ pipeline: pipeline.name, ...this.worker }, this.kafka.log);
      status.fail(asTailraceError(error));
      return { statuses: [status], run: () => Promise.resolve() };
    }
  }
}
