// Writes all rows of a commit in one open transaction. Rows of different batches may stand in one another's way, so those
// that are blocked are tried again in further passes. Only their places are kept, and any number of them may wait.
import type { WholeCommit } from '#libs/contracts/sink';
import { UNIQUE_VIOLATION } from '../connection/sql-errors.js';
import { BLOCKED } from '../write/careful-write.js';
import type { Failure } from '../write/row-by-row.js';
import type { Method, Transaction } from '../write/row-writer.js';
import { freeValuesOfChanging } from '../write/unique-values.js';
import { FEWEST_TO_LOAD, writeChanges } from '../write/write-changes.js';

/** The changes that a pass has left. */
interface Blocked {
  /** 1 at the place of each. */
  places: Uint8Array;
  count: number;
  first?: Failure;
  /** Some wait for a unique value. */
  wantValues: boolean;
}

/**
 * Returns a failure that no further pass can get past, if there is one, and the transaction must then be undone. With
 * `freesFirst`, rows give up their unique values before any is written.
 */
export async function writeCommitRows(
  tx: Transaction,
  commit: WholeCommit,
  method: Method,
  freesFirst: boolean,
): Promise<Failure | undefined> {
  for (let last: Blocked | undefined; ;) {
    const places = last?.places;
    const only = places && ((place: number): boolean => places[place] === 1);
    if (last ? last.wantValues : freesFirst) await freeUniqueValues(tx, commit, only);

    const blocked: Blocked = { places: new Uint8Array(commit.mostChanges), count: 0, wantValues: false };
    for await (const changes of commit.batches(only)) {
      const isSmall = method === 'load' && changes.length < FEWEST_TO_LOAD;
      for (const failure of await writeChanges(tx, changes, isSmall ? 'merge' : method)) {
        if (!mayPass(failure)) return failure;
        blocked.places[failure.change.offset] = 1;
        blocked.count++;
        blocked.first ??= failure;
        blocked.wantValues ||= failure.state === UNIQUE_VIOLATION;
      }
    }
    if (blocked.count === 0 || blocked.count === last?.count) return blocked.first;
    last = blocked;
  }
}

async function freeUniqueValues(
  tx: Transaction,
  commit: WholeCommit,
  only: ((place: number) => boolean) | undefined,
): Promise<void> {
  for await (const changes of commit.batches(only))
    await freeValuesOfChanging(
      tx,
      changes.filter(({ deleted }) => !deleted),
    );
}

/** Whether the commit's other rows could clear the way. A trigger may look at any of them. */
function mayPass({ state, raisedAt }: Failure): boolean {
  return BLOCKED.includes(state) || Boolean(raisedAt);
}
