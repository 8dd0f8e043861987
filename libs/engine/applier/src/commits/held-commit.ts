import type { Refusal } from '#libs/contracts/sink';
import { Backoff } from '#libs/core/async';
import { rowToJson } from '#libs/core/change';
import { TailraceError } from '#libs/core/errors';
import type { HeldVersion } from '#libs/engine/pipeline';

const LONGEST_KEY = 200;
const LONGEST_WAIT_MS = 30_000;
/** A try in vain leaves the target dead rows, so the sink rests for this many times as long as one took. */
const REST_FACTOR = 5;
const SHORTEST_REST_MS = 200;

export function describeRefusal({ change, reason }: Refusal): string {
  const key = rowToJson(change.key, change.codecs.key.columns).slice(0, LONGEST_KEY);
  return `${change.deleted ? 'the delete of' : 'the row with'} key ${key}: ${reason.replace(/\.?$/, '.')}`;
}

export function commitHeld(version: number, held: HeldVersion | undefined, refusal: Refusal): TailraceError {
  return new TailraceError(
    'COMMIT_HELD',
    `Version ${version} is held, because the target refuses ${describeRefusal(refusal)} ` +
      `The target stays ${held ? `at version ${held.version}` : 'as it is'}. Fix the target or the source's row, and the sink goes on by itself.`,
  );
}

/** When to try a held commit again: soon if something has changed that may let it through, and otherwise now and then. */
export class RetrySchedule {
  private readonly backoff: Backoff;
  private earliest = 0;
  dueAt = 0;

  constructor(retryEveryMs: number) {
    this.backoff = new Backoff(SHORTEST_REST_MS, Math.min(retryEveryMs, LONGEST_WAIT_MS));
  }

  failed(tookMs: number): void {
    this.earliest = Date.now() + Math.max(SHORTEST_REST_MS, REST_FACTOR * tookMs);
    this.dueAt = Math.max(this.earliest, Date.now() + this.backoff.next());
  }

  hasten(): void {
    this.dueAt = this.earliest;
  }
}
