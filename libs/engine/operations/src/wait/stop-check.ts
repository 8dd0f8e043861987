import type { Report } from '#libs/engine/pipeline';

/** A service that is being started has this long to take the place of one that ended with a stop. */
const STARTING_MS = 5000;
/** The members of the sources' group may all serve other pipelines. */
const UNANSWERED_MS = 60_000;

type Failure = NonNullable<Report['error']>;

/**
 * Tells a stop that stands from one whose cause is gone. A report outlives both its cause and its process, so a stop counts
 * once the worker has been asked to try again, and has failed again.
 */
export class StopCheck {
  private first: { seenAt: number; failedAt: Set<number> } | undefined;

  /** `ask` has the workers try again. */
  constructor(private readonly ask: () => void) {}

  /**
   * The failure, if these reports of one stage show a stop that stands. With `twice` it takes two more failures, since the
   * first may be of an attempt that began before the cause was removed.
   */
  judge(reports: readonly Report[], replicas: number, twice: boolean = false): Failure | undefined {
    const failures = reports.flatMap(({ state, error }) =>
      state === 'stopped' || state === 'held' ? error! : [],
    );
    const newest = failures.sort((a, b) => b.at - a.at)[0];
    if (!newest) return void (this.first = undefined);
    const isFirstSight = !this.first;
    const { seenAt, failedAt } = (this.first ??= { seenAt: Date.now(), failedAt: new Set() });
    const isNew = !failedAt.has(newest.at);
    failedAt.add(newest.at);
    // The worker's clock may be behind, and then only the number of its failures tells.
    const hasFailedAgain = !isFirstSight && isNew && ((!twice && newest.at >= seenAt) || failedAt.size > 2);
    if (hasFailedAgain || Date.now() - seenAt > (replicas === 0 ? STARTING_MS : UNANSWERED_MS)) return newest;
    if (isNew) this.ask();
    return undefined;
  }
}
