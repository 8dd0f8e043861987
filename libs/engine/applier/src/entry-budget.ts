import { Backoff, Bell, sleep } from '#libs/core/async';
import type { SinkConfig } from '#libs/core/config';
import type { Workload } from '#libs/engine/host';
import type { KafkaContext } from '#libs/engine/pipeline';
import { GroupMember, shareEqually } from '#libs/platform/kafka';
import { RowThrottle } from './throttle.js';

/**
 * What the sinks of one name share among all the tables of a wildcard entry. The replicas that run any of them form a
 * group, only to count themselves, and each has an equal part of the throttle.
 */
export class EntryBudget implements Workload {
  readonly statuses = [];
  /** Undefined if there is no throttle to divide. */
  private readonly group: string | undefined;
  private replicas: number | undefined;
  private failure: unknown;
  private readonly counted = new Bell();
  private rows: RowThrottle | undefined;

  constructor(
    private readonly kafka: KafkaContext,
    entry: string,
    { name, throttle, options }: SinkConfig,
  ) {
    const own = (options() as { throttle?: object }).throttle;
    const isThrottled = Object.values({ ...throttle, ...own }).some((limit) => typeof limit === 'number');
    this.group = isThrottled ? kafka.names.throttleGroup(entry, name) : undefined;
  }

  readonly share = (): number => 1 / (this.replicas ?? 1);

  /** Each call gives the same throttle, whose users take turns. */
  throttle(rowsPerSecond: number, batchMs: number): RowThrottle {
    return (this.rows ??= new RowThrottle(() => rowsPerSecond * this.share(), batchMs));
  }

  /** Resolves once the replicas have been counted, and throws what is in the way of that. */
  async ready(signal: AbortSignal): Promise<void> {
    while (this.group && this.replicas === undefined) {
      signal.throwIfAborted();
      if (this.failure) throw this.failure;
      await this.counted.wait(Infinity, signal);
    }
  }

  /** Keeps count until the signal aborts. Through an outage, the last count stands. */
  async run(signal: AbortSignal): Promise<void> {
    const backoff = new Backoff(100, 5000);
    while (this.group && !signal.aborted) {
      try {
        await new GroupMember(this.kafka.cluster, this.group, shareEqually()).run(signal, ({ share }) => {
          this.replicas = share;
          this.counted.ring();
          return Promise.resolve();
        });
      } catch (error) {
        this.failure = error;
        this.counted.ring();
        await sleep(backoff.next(), signal);
      }
    }
  }
}
