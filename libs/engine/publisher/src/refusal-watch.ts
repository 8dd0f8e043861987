import type { Source } from '#libs/contracts/source';
import type { PipelineConfig } from '#libs/core/config';
import { hasCode, type TailraceError } from '#libs/core/errors';
import type { WorkerStatus, KafkaContext } from '#libs/engine/pipeline';
import type { SourceWorker, Start } from './source-worker.js';

/** Stops that follow from what one version holds, so that a later version may be sound. */
export const REFUSALS = [
  'MASS_DELETE_HELD',
  'DUPLICATE_KEY',
  'TRANSFORM_FAILED',
  'ROW_TOO_LARGE',
  'SCHEMA_INCOMPATIBLE',
  'KEY_CHANGED',
  'CONFIG_TRANSFORM',
  'DELTA_TYPE_UNSUPPORTED',
  'DELTA_SCHEMA_INVALID',
];
/** A topic's limit can be raised without a word to the pipeline. */
const LIMIT_RETRY_MS = 30_000;
/** A trial may read the whole source, so after one that failed the next waits this many times as long as it took. */
const REST_FACTOR = 2;

/** Keeps reading a source whose commit was held or refused, and says when and how to try again. */
export class RefusalWatch {
  private attempt = { at: 0, revision: 0, ticket: 0 };
  /** The source's mark from before the present attempt, if that is a second try. */
  private triedMark: string | undefined;

  constructor(
    private readonly kafka: KafkaContext,
    private readonly pipeline: PipelineConfig,
    private readonly status: WorkerStatus,
  ) {}

  beginAttempt(): void {
    const { kafka, pipeline, status } = this;
    this.attempt = {
      at: Date.now(),
      revision: kafka.control.table.revision(pipeline.name),
      ticket: status.drainTicket,
    };
  }

  /** Waits for a later version or a command, and returns how the next attempt starts. It throws any other error on. */
  async awaitChance(
    error: unknown,
    start: Start,
    worker: SourceWorker,
    source: Source,
    signal: AbortSignal,
  ): Promise<Start> {
    if (!source.head || !hasCode(error, ...REFUSALS)) throw error;
    const retry = { resync: worker.hasMoved ? undefined : start.resync, refusal: error };
    const wasRetry = start.refusal !== undefined && !worker.hasMoved;
    if (!wasRetry) {
      const { version, mark } = await source.head();
      this.triedMark = mark;
      // What a later commit has already fixed is no reason for an alarm.
      if (version !== worker.examined) return retry;
    }
    this.status.fail(error, { watching: true });
    const notBefore = wasRetry ? Date.now() + (Date.now() - this.attempt.at) * REST_FACTOR : 0;
    return (await this.awaitCommit(error, source, notBefore, signal)) ? retry : { resync: retry.resync };
  }

  /** False if something else ends the wait. */
  private async awaitCommit(
    error: TailraceError,
    source: Source,
    notBefore: number,
    signal: AbortSignal,
  ): Promise<boolean> {
    const { pipeline, status, attempt } = this;
    const commands = this.kafka.control.table;
    const deadline = error.code === 'ROW_TOO_LARGE' ? Date.now() + LIMIT_RETRY_MS : Infinity;
    commands.changes(pipeline.name).listen(() => status.changed.ring(), signal);
    status.caughtUp(attempt.ticket);
    while (!signal.aborted && Date.now() < deadline) {
      const { drainTicket, draining } = status;
      if (draining) await commands.sync(signal);
      if (commands.revision(pipeline.name) !== attempt.revision) return false;
      const mark = draining || Date.now() >= notBefore ? (await source.head!()).mark : this.triedMark;
      if (mark !== this.triedMark) {
        this.triedMark = mark;
        return true;
      }
      status.caughtUp(drainTicket);
      if (!status.draining) await status.rest(Math.max(pipeline.pollInterval, 100), signal);
    }
    return false;
  }
}
