import { sleep } from '#libs/core/async';
import { KafkaContext, publishStatus, type Report, type WorkerStatus } from '#libs/engine/pipeline';
import { Injectable, type OnApplicationBootstrap, type OnModuleDestroy } from '@nestjs/common';
import { setMaxListeners } from 'node:events';
import { StuckDetector } from './stuck-detector.js';

const LAST_STATUS_WAIT_MS = 2000;

/** Long-running work of a service. */
export interface Workload {
  /** As of now: workers come and go with the tables of a wildcard entry. */
  readonly statuses: readonly WorkerStatus[];
  /** Resolves once it has a worker for each table that exists now, or cannot tell which do. */
  findWork?(giveUpMs: number, signal: AbortSignal): Promise<void>;
  /** Resolves after the signal aborts, once the work in hand is finished. It reports failures and never throws them. */
  run(signal: AbortSignal): Promise<void>;
}

/** Runs an application's workloads from its bootstrap to its shutdown, and publishes their status. */
@Injectable()
export class WorkersService implements OnApplicationBootstrap, OnModuleDestroy {
  private readonly workloads: Workload[] = [];
  private readonly detector = new StuckDetector();
  private readonly stopping = new AbortController();
  private readonly stopped = new AbortController();
  private running: Promise<unknown> | undefined;
  private reporting: Promise<void> | undefined;

  constructor(private readonly kafka: KafkaContext) {
    setMaxListeners(0, this.stopping.signal);
  }

  /** Call it from `onModuleInit`. */
  add(workload: Workload): void {
    this.workloads.push(workload);
  }

  onApplicationBootstrap(): void {
    this.running = Promise.all(this.workloads.map((workload) => workload.run(this.stopping.signal)));
    this.reporting = publishStatus(this.kafka, () => this.statuses, this.stopped.signal);
  }

  /** The first hook of a shutdown, so the probes still answer while the batches in hand are finished. */
  async onModuleDestroy(): Promise<void> {
    this.stopping.abort();
    await this.running;
    this.stopped.abort();
    const patience = new AbortController();
    await Promise.race([this.reporting, sleep(LAST_STATUS_WAIT_MS, patience.signal)]);
    patience.abort();
  }

  reports(): Report[] {
    return this.detector.mark(this.statuses.map((status) => status.report()));
  }

  /** Resolves once each worker has done all that exists now, or cannot. */
  async drain(): Promise<void> {
    const { giveUpAfter } = this.kafka.config.limits;
    for (const workload of this.workloads) await workload.findWork?.(giveUpAfter, this.stopping.signal);
    // A stop does not count if the source has just removed its cause. An outage is for the workers to report.
    const mayHaveStopped = ({ role, state }: Report): boolean =>
      role !== 'source' && (state === 'stopped' || state === 'waiting');
    if (this.statuses.some((status) => mayHaveStopped(status.report())))
      await this.kafka.checkpoints.table.sync(this.stopping.signal).catch(() => undefined);
    await Promise.all(this.statuses.map((status) => status.drain(giveUpAfter, this.stopping.signal)));
  }

  private get statuses(): WorkerStatus[] {
    return this.workloads.flatMap((workload) => workload.statuses);
  }
}
