import type { Report } from '#libs/engine/pipeline';
import type { RunningService } from './services.js';

/**
 * Applies what exists now, stage by stage. It goes round twice, as a later stage can ask the source for a resync.
 * Then the sinks go on for as long as parked rows and held commits go through, since one pipeline's may have waited for another's.
 */
export async function drainAll(services: readonly RunningService[]): Promise<void> {
  const drain = (role: string): Promise<unknown> =>
    Promise.all(services.filter(({ name }) => name === role).map((service) => service.drain()));
  const waiting = (): number =>
    services.flatMap((service) => service.reports()).reduce((sum, report) => sum + waitingIn(report), 0);
  for (let round = 0; round < 2; round++) {
    for (const role of ['source', 'compactor', 'sink']) await drain(role);
  }
  for (let before = Infinity; waiting() > 0 && waiting() < before;) {
    before = waiting();
    await drain('sink');
  }
}

function waitingIn({ parked, state, error }: Report): number {
  return parked + Number(state === 'stopped' && error?.code === 'COMMIT_HELD');
}
