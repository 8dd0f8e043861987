import type { Source, SourceContext, SourcePlugin } from '#libs/contracts/source';
import { sleep, withScope } from '#libs/core/async';
import { isWildcard, type PipelineConfig } from '#libs/core/config';
import type { Workload } from '#libs/engine/host';
import { PipelineTasks, WorkerStatus, persist, supervise, type KafkaContext } from '#libs/engine/pipeline';
import { Engine } from '#libs/platform/duckdb';
import type { GroupSession } from '#libs/platform/kafka';
import { SourceAuditor } from './audit/source-auditor.js';
import { Publisher } from './publisher.js';
import { RefusalWatch } from './refusal-watch.js';
import { ResyncBackoff } from './resync/resync-backoff.js';
import { SourceGroup } from './source-group.js';
import { SourceWorker, ResyncNeeded, type Start } from './source-worker.js';
import { TableWatch } from './table-watch.js';

const MIN_POLL_MS = 10;

/** A pipeline that this replica offers to run. */
interface Job {
  pipeline: PipelineConfig;
  status: WorkerStatus;
  backoff: ResyncBackoff;
}

/** The sources of some pipelines. Replicas form one group, which gives each pipeline to one of them. */
export class Sources implements Workload {
  private readonly jobs = new Map<string, Job>();
  private readonly watches: TableWatch[];
  private readonly group: SourceGroup;

  constructor(
    private readonly kafka: KafkaContext,
    private readonly pipelines: readonly PipelineConfig[],
    private readonly plugins: readonly SourcePlugin[],
  ) {
    for (const pipeline of pipelines) pipeline.source.options();
    this.group = new SourceGroup(kafka);
    this.watches = pipelines
      .filter(isWildcard)
      .map((entry) => new TableWatch(kafka, entry, this.pluginOf(entry)));
    this.adjust();
  }

  get statuses(): WorkerStatus[] {
    return [...this.watches, ...this.jobs.values()].map(({ status }) => status);
  }

  async findWork(giveUpMs: number, signal: AbortSignal): Promise<void> {
    await Promise.all(this.watches.map(({ status }) => status.drain(giveUpMs, signal)));
  }

  async run(signal: AbortSignal): Promise<void> {
    const { kafka } = this;
    const { memory, scratch, scratchFolder } = kafka.config.limits;
    kafka.tables.changed.listen(() => this.adjust(), signal);
    await persist(
      () => this.statuses,
      signal,
      async () => {
        if (this.watches.length > 0) await kafka.checkpoints.table.sync(signal);
        this.adjust();
        const engine = await Engine.open({
          memoryBytes: memory,
          scratchBytes: scratch,
          scratchFolder,
          log: kafka.log,
        });
        await withScope(signal, (scope) => this.serve(engine, scope)).finally(() => engine.close());
      },
    );
  }

  /** Brings the jobs in step with the tables of the wildcard entries. */
  private adjust(): void {
    const pipelines = new Map(this.kafka.tables.expand(this.pipelines).map((each) => [each.name, each]));
    for (const [name, { status }] of this.jobs) {
      if (!pipelines.has(name) && this.jobs.delete(name)) status.retire();
    }
    for (const [name, pipeline] of pipelines) {
      if (this.jobs.has(name)) continue;
      const status = new WorkerStatus({ pipeline: name, role: 'source' }, this.kafka.log);
      this.jobs.set(name, { pipeline, status, backoff: new ResyncBackoff(status) });
    }
    this.group.offer([...pipelines.keys()]);
  }

  /** Each new table brings a rebalance. So an entry's pipelines go on through one, and end only if they have moved. */
  private async serve(engine: Engine, scope: AbortController): Promise<void> {
    const tasks = new PipelineTasks<Job>(scope.signal);
    const watching = this.watches.map((watch) => watch.run(engine, scope.signal));
    const share = async (session: GroupSession<string[]>, offered: readonly string[]): Promise<void> => {
      const jobs = offered.flatMap((name) => this.jobs.get(name) ?? []);
      const own = jobs.filter(({ pipeline }) => session.share.includes(pipeline.name));
      await tasks.keepOnly(own);
      for (const job of jobs) {
        if (own.includes(job)) tasks.start(job, (signal) => this.follow(job, engine, signal));
        else job.status.progress({}, 'standby');
      }
      await sleep(Infinity, session.signal);
      await tasks.keepOnly(own.filter(({ pipeline }) => pipeline.entry && !scope.signal.aborted));
    };
    try {
      await this.group.run(scope.signal, share);
    } finally {
      scope.abort();
      await Promise.all([tasks.close(), ...watching]);
    }
  }

  private pluginOf({ source }: PipelineConfig): SourcePlugin {
    return this.plugins.find(({ type }) => type === source.type)!;
  }

  private async follow(
    { pipeline, status, backoff }: Job,
    engine: Engine,
    until: AbortSignal,
  ): Promise<void> {
    const { kafka, group } = this;
    if (status.state === 'standby') status.update({ state: 'waiting' });
    const plugin = this.pluginOf(pipeline);
    const options = pipeline.source.options();
    const open = (signal: AbortSignal, entries: SourceContext['entries']): Promise<Source> =>
      plugin.open(options, {
        pipeline: pipeline.name,
        keyed: pipeline.key !== undefined,
        folder: kafka.config.folder,
        engine,
        signal,
        log: status.log,
        entries,
      });
    let start: Start = {};
    const watch = new RefusalWatch(kafka, pipeline, status);

    await supervise(kafka, status, until, async (signal) => {
      await group.sessionOf(pipeline.name, signal);
      const first = start;
      start = {};
      watch.beginAttempt();
      const publisher = await Publisher.open(kafka, pipeline, status, signal);
      const auditor = new SourceAuditor(publisher, engine, open, plugin.tolerates?.(options) ?? [], signal);
      let source: Source | undefined;
      try {
        await group.confirm(pipeline.name, signal);
        source = await open(signal, publisher.entries);
        await auditor.start();
        const worker = new SourceWorker(
          publisher,
          source,
          engine,
          plugin.minPollMs?.(options) ?? MIN_POLL_MS,
          signal,
          auditor,
          backoff,
        );
        try {
          await worker.run(first).finally(() => auditor.close());
        } catch (error) {
          await publisher.producer.close();
          if (error instanceof ResyncNeeded) start = { resync: error.message, isRepeat: error.isRepeat };
          else start = await watch.awaitChance(error, first, worker, source, signal);
        }
      } finally {
        await source?.close();
        await publisher.producer.close();
      }
    });
  }
}
