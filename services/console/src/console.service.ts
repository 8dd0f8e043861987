import { isWildcard, type PipelineConfig } from '#libs/core/config';
import { PIPELINES } from '#libs/engine/host';
import { OperationContext, statusOf, type PipelineStatus } from '#libs/engine/operations';
import { Inject, Injectable, type OnModuleDestroy } from '@nestjs/common';
import { Verifications } from './verifications.js';

const STATUS_FRESH_MS = 900;
/** With many pipelines an answer takes longer, and asking takes at most this share of the time. */
const ASKING_SHARE = 1 / 4;
const LONGEST_FRESH_MS = 5000;

/** What the routes share. It asks Kafka nothing while nobody looks, and many viewers share one answer. */
@Injectable()
export class ConsoleService implements OnModuleDestroy {
  readonly verifications: Verifications;
  private readonly closing = new AbortController();
  private status: { asked: Promise<PipelineStatus[]>; until: number } | undefined;

  constructor(
    readonly context: OperationContext,
    @Inject(PIPELINES) readonly selection: readonly PipelineConfig[],
  ) {
    this.verifications = new Verifications(context, this.signal);
  }

  /** As of the last status, or of {@link refreshTables}. */
  get pipelines(): PipelineConfig[] {
    return this.context.kafka.tables.expand(this.selection);
  }

  async refreshTables(): Promise<void> {
    if (this.selection.some(isWildcard)) await this.context.kafka.checkpoints.table.sync(this.signal);
  }

  get signal(): AbortSignal {
    return this.closing.signal;
  }

  statuses(): Promise<PipelineStatus[]> {
    if (!this.status || Date.now() > this.status.until) {
      const begun = Date.now();
      const asked = this.refreshTables()
        .then(() => statusOf(this.context, this.pipelines))
        .finally(() => {
          const restMs = Math.min((Date.now() - begun) * (1 / ASKING_SHARE - 1), LONGEST_FRESH_MS);
          status.until = Date.now() + Math.max(STATUS_FRESH_MS, restMs);
        });
      const status = (this.status = { asked, until: Infinity });
    }
    return this.status.asked;
  }

  /** After a command, whose effect the next refresh should show. */
  forgetStatus(): void {
    this.status = undefined;
  }

  /** A verify may be waiting out an outage of Kafka, which only closing the connections ends. */
  async onModuleDestroy(): Promise<void> {
    this.closing.abort();
    await Promise.all([this.verifications.settle(), this.context.kafka.close()]);
    await this.context.close();
  }
}
