import {
  Backoff,
  inBackground,
  inParallel,
  sleep,
  withScope,
  type OnProgress,
  type Progress,
} from '#libs/core/async';
import type { PipelineConfig } from '#libs/core/config';
import { asTailraceError, hasCode, TailraceError } from '#libs/core/errors';
import type { KafkaContext } from '#libs/engine/pipeline';
import { countMembers } from '#libs/platform/kafka';
import type { OperationContext } from '../operation-context.js';
import { Goal } from './goal.js';
import { isUnattended, needsPerson, PipelineWait, type Asker, type TargetWait } from './pipeline-wait.js';

const PIPELINES_AT_ONCE = 16;
/** The rest between two looks grows with the time waited, within these bounds. */
const REST = { share: 1 / 20, leastMs: 20, mostMs: 250 };
/** Without a timeout, what nothing is working on is waited for this long, which is enough for a restart. */
const UNATTENDED_MS = 30_000;
/** However short the timeout, the first look may take this long. So a timeout of zero asks how things stand. */
const FIRST_LOOK_MS = 10_000;
/** And sinks that have the version get this long to look at their targets. */
const CONFIRM_MS = 3000;

export interface WaitOptions {
  /** By default each source's newest, or all that it holds now. */
  version?: number;
  timeoutMs?: number;
  signal: AbortSignal;
  onProgress?: OnProgress;
}

export interface WaitResult {
  /** `blocked`: a person must act. `timeout`: it may yet come. */
  outcome: 'ready' | 'blocked' | 'timeout';
  targets: TargetWait[];
}

/** Waits until every sink of these pipelines holds a version of its source whole, or cannot get there by itself. */
export async function waitForVersion(
  context: OperationContext,
  pipelines: readonly PipelineConfig[],
  options: WaitOptions,
): Promise<WaitResult> {
  if (options.version !== undefined && pipelines.length > 1) {
    throw new TailraceError(
      'USAGE_NAME_PIPELINE',
      `A version is of one table, and ${pipelines.length} pipelines are chosen. Name one of them, or leave the version out.`,
    );
  }
  if (pipelines.every(({ sinks }) => sinks.length === 0))
    throw new TailraceError('USAGE_NO_SINKS', 'There is no sink to wait for. Name a pipeline that has one.');
  const wait = new Wait(context, options);
  try {
    return {
      outcome: await wait.run(pipelines.filter(({ sinks }) => sinks.length > 0)),
      targets: wait.targets,
    };
  } finally {
    await wait.close();
  }
}

class Wait implements Asker {
  private readonly since = Date.now();
  private readonly kafka: KafkaContext;
  private readonly waits: PipelineWait[] = [];
  private readonly toAsk = new Set<string>();
  private readonly tickets = new Map<string, number>();
  private readonly mostBacklog = new Map<PipelineWait, number>();
  private attendedAt = Date.now();
  private failure: TailraceError | undefined;

  constructor(
    private readonly context: OperationContext,
    private readonly options: WaitOptions,
  ) {
    this.kafka = context.kafka;
  }

  get targets(): TargetWait[] {
    return this.waits.flatMap(({ targets }) => targets.map((target) => ({ ...target })));
  }

  /** A later request may have a lower number than this wait's, if the two were made at once. */
  ticketOf(pipeline: string): number {
    return Math.min(this.tickets.get(pipeline) ?? 0, this.kafka.control.lookTicket(pipeline));
  }

  askAgain(pipeline: string): void {
    this.toAsk.add(pipeline);
  }

  /** The deadline holds even if a broker or a source never answers. */
  async run(pipelines: readonly PipelineConfig[]): Promise<WaitResult['outcome']> {
    const { signal, timeoutMs = Infinity } = this.options;
    const outcome = await withScope(signal, (scope) =>
      Promise.race([
        inBackground(this.begin(pipelines, scope.signal).then(() => this.poll(scope.signal))),
        this.awaitDeadline(Math.max(timeoutMs + REST.mostMs * 4, FIRST_LOOK_MS), scope.signal),
      ]),
    );
    signal.throwIfAborted();
    if (outcome === 'timeout' && this.failure) throw this.failure;
    if (this.waits.length === pipelines.length) return outcome;
    throw new TailraceError(
      'WAIT_NO_ANSWER',
      'The time ran out before Kafka and the sources had answered. Run "tailrace check", or wait for longer.',
      { action: 'retry' },
    );
  }

  async close(): Promise<void> {
    const withdrawn = Promise.allSettled(this.waits.map(({ goal }) => goal.withdraw()));
    await withScope(new AbortController().signal, (scope) =>
      Promise.race([withdrawn, sleep(1000, scope.signal)]),
    );
  }

  /** In steps, since a timer holds no more than 24 days. */
  private async awaitDeadline(ms: number, signal: AbortSignal): Promise<'timeout'> {
    while (!signal.aborted && this.elapsedMs < ms)
      await sleep(Math.min(ms - this.elapsedMs, 3_600_000), signal);
    return 'timeout';
  }

  private get elapsedMs(): number {
    return Date.now() - this.since;
  }

  private async begin(pipelines: readonly PipelineConfig[], signal: AbortSignal): Promise<void> {
    const { context, kafka } = this;
    await Promise.all([kafka.control.table.sync(signal), kafka.checkpoints.table.sync(signal)]);
    const goals = new Map<PipelineConfig, Goal>();
    await inParallel(pipelines, PIPELINES_AT_ONCE, async (pipeline) => {
      goals.set(pipeline, await Goal.set(context, pipeline, this.options.version, signal));
    });
    for (const pipeline of pipelines) {
      this.waits.push(new PipelineWait(context, pipeline, goals.get(pipeline)!, this));
      this.askAgain(pipeline.name);
    }
  }

  private async poll(signal: AbortSignal): Promise<WaitResult['outcome']> {
    const { timeoutMs = Infinity } = this.options;
    const confirmBy = Date.now() + CONFIRM_MS;
    for (const backoff = new Backoff(100, 2000); ; signal.throwIfAborted()) {
      const begun = Date.now();
      const outcome = await this.round(signal).catch(async (error: unknown) => {
        // A job's wait outlasts an outage of Kafka, as the services do.
        if ((this.failure = asTailraceError(error)).action !== 'retry') throw error;
        await sleep(backoff.next(), signal);
      });
      if (outcome) return outcome;
      if (this.elapsedMs >= timeoutMs && !(this.isOnlyUnconfirmed && Date.now() < confirmBy))
        return 'timeout';
      const restMs = Math.min(Math.max(this.elapsedMs * REST.share, REST.leastMs), REST.mostMs);
      await sleep(Math.max(restMs, Math.min(Date.now() - begun, 1000)), signal);
    }
  }

  /** The targets have it, and their sinks' looks are all that is left. */
  private get isOnlyUnconfirmed(): boolean {
    return !this.failure && this.waits.every(({ isHeld }) => isHeld);
  }

  private async round(signal: AbortSignal): Promise<WaitResult['outcome'] | undefined> {
    const { control, checkpoints, status, cluster, names } = this.kafka;
    await this.ask();
    const open = this.waits.filter(({ isReady }) => !isReady);
    const [sourceReplicas] = await Promise.all([
      countMembers(cluster, names.sourceGroup),
      control.table.sync(signal),
      status.sync(signal),
    ]);
    const served = new Set(open.filter(({ goal }) => goal.isServed));
    await checkpoints.table.sync(signal);
    await inParallel(open, PIPELINES_AT_ONCE, (wait) => wait.look(served.has(wait), sourceReplicas));
    this.failure = undefined;
    this.options.onProgress?.(...this.waits.map((wait) => this.progressOf(wait)));

    const left = this.targets.filter(({ state }) => state !== 'ready');
    if (left.length === 0) return 'ready';
    if (left.some(needsPerson)) return 'blocked';
    if (!left.every(isUnattended)) this.attendedAt = Date.now();
    const hasNoLimit = this.options.timeoutMs === undefined;
    return hasNoLimit && Date.now() - this.attendedAt > UNATTENDED_MS ? 'timeout' : undefined;
  }

  /** A user who may only read goes by what the workers last said. */
  private async ask(): Promise<void> {
    const pipelines = [...this.toAsk];
    if (pipelines.length === 0) return;
    try {
      const ticket = await this.kafka.control.askLook(pipelines);
      for (const pipeline of pipelines) if (!this.tickets.has(pipeline)) this.tickets.set(pipeline, ticket);
    } catch (error) {
      if (!hasCode(error, 'KAFKA_NOT_ALLOWED')) throw error;
    }
    this.toAsk.clear();
  }

  private progressOf(wait: PipelineWait): Progress {
    const backlog = wait.isReady ? 0 : wait.backlog;
    const total = Math.max(backlog, this.mostBacklog.get(wait) ?? 0);
    this.mostBacklog.set(wait, total);
    const note = wait.targets.find(({ reason }) => reason)?.reason?.split(/\.(?: |$)/)[0];
    return { label: wait.pipeline.name, done: total - backlog, total: total || undefined, note };
  }
}
