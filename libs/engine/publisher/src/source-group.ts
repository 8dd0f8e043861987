import { Bell } from '#libs/core/async';
import { TailraceError } from '#libs/core/errors';
import type { KafkaContext } from '#libs/engine/pipeline';
import { GroupMember, shareJobs, type GroupSession } from '#libs/platform/kafka';

/** This replica's place in the group that gives each pipeline to one source. What it offers to run may change. */
export class SourceGroup {
  private offered: readonly string[] = [];
  /** What the present session, or the one being joined, has been offered. */
  private joinedWith: readonly string[] = [];
  private session: GroupSession<string[]> | undefined;
  private readonly joined = new Bell();

  constructor(private readonly kafka: KafkaContext) {}

  /** Has the group share the work out again if the pipelines are others. */
  offer(pipelines: readonly string[]): void {
    this.offered = pipelines;
    if (pipelines.join() !== this.joinedWith.join()) this.session?.rejoin();
  }

  /** Calls `serve` for each session, with the pipelines that it was offered. */
  async run(
    signal: AbortSignal,
    serve: (session: GroupSession<string[]>, offered: readonly string[]) => Promise<void>,
  ): Promise<void> {
    const { cluster, names } = this.kafka;
    const member = new GroupMember(cluster, names.sourceGroup, () =>
      shareJobs((this.joinedWith = this.offered)),
    );
    await member.run(signal, (session) => {
      this.session = session;
      this.joined.ring();
      const served = serve(session, this.joinedWith);
      this.offer(this.offered);
      return served;
    });
  }

  /** The session that gives this replica the pipeline. During a rebalance, it waits for the outcome. */
  async sessionOf(pipeline: string, signal: AbortSignal): Promise<GroupSession<string[]>> {
    while (this.session?.signal.aborted !== false) {
      signal.throwIfAborted();
      await this.joined.wait(Infinity, signal);
    }
    if (this.session.share.includes(pipeline)) return this.session;
    throw new TailraceError('KAFKA_FENCED', `Another replica took over the source of ${pipeline}.`, {
      action: 'retry',
    });
  }

  /** As {@link GroupSession.confirm}, but a rebalance that leaves the pipeline here is no failure. */
  async confirm(pipeline: string, signal: AbortSignal): Promise<void> {
    for (;;) {
      const session = await this.sessionOf(pipeline, signal);
      try {
        return await session.confirm();
      } catch (error) {
        if (!session.signal.aborted) throw error;
      }
    }
  }
}
