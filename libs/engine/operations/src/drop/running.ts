import { Lazy, sleep } from '#libs/core/async';
import type { KafkaContext } from '#libs/engine/pipeline';
import { countMembers, offeredJobs } from '#libs/platform/kafka';
import type { Scope } from './records.js';

const LOOK_AGAIN_MS = 200;

/** Tells from their groups which workers are running now, from whichever config. */
export class RunningWorkers {
  private readonly sources = new Lazy(() => this.askSources());

  constructor(
    private readonly kafka: KafkaContext,
    /** How long to wait for the sources' group to end a rebalance. Until then, any pipeline may be theirs. */
    private readonly patienceMs: number = 0,
  ) {}

  /** Such as `source` and `sink app`. `sinks` are all those in the scope. */
  async of({ pipeline, sink }: Scope, sinks: readonly string[]): Promise<string[]> {
    const { cluster, names } = this.kafka;
    const groups = new Map(sinks.map((name) => [`sink ${name}`, names.sinkGroup(pipeline, name)]));
    const running: string[] = [];
    if (sink === undefined) {
      if ((await this.sources.get())?.has(pipeline) ?? true) running.push('source');
      groups.set('compactor', names.compactorGroup(pipeline));
    }
    for (const [worker, group] of groups) if ((await countMembers(cluster, group)) > 0) running.push(worker);
    return running;
  }

  private async askSources(): Promise<Set<string> | undefined> {
    for (const deadline = Date.now() + this.patienceMs; ; await sleep(LOOK_AGAIN_MS)) {
      const jobs = await offeredJobs(this.kafka.cluster, this.kafka.names.sourceGroup);
      if (jobs || Date.now() >= deadline) return jobs;
    }
  }
}
