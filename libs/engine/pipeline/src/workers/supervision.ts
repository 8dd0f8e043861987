import { Backoff, sleep, withScope } from '#libs/core/async';
import { asTailraceError, type TailraceError } from '#libs/core/errors';
import type { KafkaContext } from '../kafka-context.js';
import type { WorkerStatus } from './worker-status.js';

/** A stopped worker tries again now and then, in case the cause was repaired without a word. */
const STOPPED_RETRY_MS = 30_000;
/** How often a waiting worker looks whether the cause is gone, where its error can tell. */
const LOOK_EVERY_MS = 1000;

/**
 * Runs `attempt` until the signal aborts: again after each failure or return, and not while the worker is paused.
 * It never throws, so no worker's failure reaches another.
 */
export async function supervise(
  kafka: KafkaContext,
  status: WorkerStatus,
  signal: AbortSignal,
  attempt: (signal: AbortSignal) => Promise<void>,
): Promise<void> {
  const { pipeline, role, sink } = status.report();
  const { control, checkpoints } = kafka;
  const definitionNow = (): string | undefined => checkpoints.table.text(pipeline, 'definition');
  const commands = control.table.changes(pipeline);
  const backoff = new Backoff(100, 10_000);
  while (!signal.aborted) {
    let revision = control.table.revision(pipeline);
    const definition = definitionNow();
    await withScope(signal, async (scope) => {
      const end = (): void => scope.abort();
      try {
        await control.table.sync(signal);
        revision = control.table.revision(pipeline);
        if (control.isPaused(pipeline, sink)) {
          status.progress({}, 'paused');
          return await commands.wait(STOPPED_RETRY_MS, signal);
        }
        const watchForPause = async (): Promise<void> => {
          while (!scope.signal.aborted && !control.isPaused(pipeline, sink))
            await commands.wait(Infinity, scope.signal);
        };
        watchForPause().then(end, end);
        // A source that went on would write checkpoints with no definition, and every other worker would wait for one.
        checkpoints.table.replaced.listen(end, scope.signal);
        await attempt(scope.signal);
      } catch (thrown) {
        if (scope.signal.aborted) return;
        const error = asTailraceError(thrown);
        if (status.failingSince === undefined) backoff.reset();
        status.fail(error);
        // A command may have repaired the cause, and so may a new definition, such as that of a resync onto new topics.
        const redefined = (): boolean => definitionNow() !== definition;
        const soon = error.action === 'retry' || control.table.revision(pipeline) !== revision || redefined();
        const heedDefinition = (): void => {
          if (!redefined()) return;
          // A source writes the definition itself, and so could hold a drain up for ever.
          if (role !== 'source') status.expectRetry();
          if (!soon) end();
        };
        heedDefinition();
        checkpoints.table.changes(pipeline).listen(heedDefinition, scope.signal);
        abortWhenFixed(error, scope);
        await commands.wait(soon ? backoff.next() : STOPPED_RETRY_MS, scope.signal);
      }
    });
  }
}

/** Runs `attempt` until the signal aborts, reporting each failure to the workers that depend on it. */
export async function persist(
  workers: readonly WorkerStatus[] | (() => readonly WorkerStatus[]),
  signal: AbortSignal,
  attempt: () => Promise<void>,
): Promise<void> {
  const backoff = new Backoff(100, 5000);
  while (!signal.aborted) {
    await attempt().catch(async (thrown: unknown) => {
      if (signal.aborted) return;
      const error = asTailraceError(thrown);
      const statuses = typeof workers === 'function' ? workers() : workers;
      if (statuses.every((status) => status.failingSince === undefined)) backoff.reset();
      for (const status of statuses) status.fail(error);
      await withScope(signal, (scope) => {
        abortWhenFixed(error, scope);
        return sleep(backoff.next(), scope.signal);
      });
    });
  }
}

function abortWhenFixed({ isFixed }: TailraceError, scope: AbortController): void {
  if (!isFixed || scope.signal.aborted) return;
  const looking = setInterval(() => isFixed() && scope.abort(), LOOK_EVERY_MS);
  scope.signal.addEventListener('abort', () => clearInterval(looking));
}
