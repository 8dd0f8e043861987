import { withScope } from '#libs/core/async';

/** Runs one task for each member of a set that changes. */
export class PipelineTasks<Key> {
  private readonly running = new Map<Key, { scope: AbortController; ended: Promise<void> }>();
  private readonly ending = new Set<Promise<void>>();

  /** All tasks end when the signal aborts. */
  constructor(private readonly signal: AbortSignal) {}

  /** Does nothing if the key has a task. A task reports its failures, and never throws them. */
  start(key: Key, task: (signal: AbortSignal) => Promise<void>): void {
    if (this.running.has(key) || this.signal.aborted) return;
    let scope!: AbortController;
    const ended = withScope(this.signal, (own) => task((scope = own).signal));
    this.running.set(key, { scope, ended });
  }

  /** Ends the tasks of all other keys, and resolves when they have finished the work in hand. */
  async keepOnly(keys: Iterable<Key>): Promise<void> {
    const kept = new Set(keys);
    for (const [key, { scope, ended }] of this.running) {
      if (kept.has(key)) continue;
      scope.abort();
      this.running.delete(key);
      const ending: Promise<void> = ended.finally(() => this.ending.delete(ending));
      this.ending.add(ending);
    }
    await Promise.all(this.ending);
  }

  close(): Promise<void> {
    return this.keepOnly([]);
  }
}
