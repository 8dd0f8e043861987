import { setMaxListeners } from 'node:events';

/** A timer may fire a little early, which must not look like being nearly a whole step late. */
const TIMER_JITTER_MS = 5;

/** Resolves after `ms`, or at once when the signal aborts. It never rejects. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  return new Bell().wait(ms, signal);
}

/**
 * A wait of at most `ms`, and at least half of that, which ends when others of its length do. Waking a process costs
 * more than the little that an idle worker does, so hundreds of them had better wake together.
 */
export function aligned(ms: number): number {
  const late = (Date.now() + ms) % Math.ceil(ms / 2 || 1);
  return ms - Math.max(0, late - TIMER_JITTER_MS);
}

/** Wakes whoever waits on it. */
export class Bell {
  private readonly waiters = new Set<() => void>();

  ring(): void {
    for (const wake of [...this.waiters]) wake();
  }

  /** Calls `listener` at every ring until the signal aborts. */
  listen(listener: () => void, signal: AbortSignal): void {
    if (signal.aborted) return;
    this.waiters.add(listener);
    signal.addEventListener('abort', () => this.waiters.delete(listener), { once: true });
  }

  /** Resolves at the next ring, after `ms`, or when the signal aborts, whichever is first. */
  wait(ms: number, signal?: AbortSignal): Promise<void> {
    if (signal?.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.waiters.delete(wake);
        signal?.removeEventListener('abort', wake);
        resolve();
      };
      const timer = Number.isFinite(ms) ? setTimeout(wake, Math.max(0, ms)) : undefined;
      this.waiters.add(wake);
      signal?.addEventListener('abort', wake);
    });
  }
}

/** Waits that double up to a ceiling, with jitter. */
export class Backoff {
  private attempts = 0;

  constructor(
    private readonly firstMs: number = 100,
    private readonly longestMs: number = 10_000,
  ) {}

  next(): number {
    return Math.min(this.longestMs, this.firstMs * 2 ** this.attempts++) * (0.75 + Math.random() / 4);
  }

  reset(): void {
    this.attempts = 0;
  }
}

/** Runs `work` with a controller that also aborts when `parent` does, and aborts it afterwards. */
export async function withScope<T>(
  parent: AbortSignal,
  work: (scope: AbortController) => Promise<T>,
): Promise<T> {
  const scope = new AbortController();
  setMaxListeners(0, scope.signal);
  const abort = (): void => scope.abort(parent.reason);
  if (parent.aborted) abort();
  parent.addEventListener('abort', abort);
  try {
    return await work(scope);
  } finally {
    parent.removeEventListener('abort', abort);
    scope.abort();
  }
}

/** Starts work that is awaited later, without its failure counting as unhandled in between. */
export function inBackground<T>(work: Promise<T>): Promise<T> {
  work.catch(() => undefined);
  return work;
}
