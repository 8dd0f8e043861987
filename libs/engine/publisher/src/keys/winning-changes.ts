// Where a key has many rows, a commit's own rows do not show what becomes of it: deleting a loser changes nothing, and
// deleting the winner promotes another. So the changed keys' other rows are looked up, and each version is played over them.
import { HISTORY_LOST, SHOWN_KEYS, type Relation, type Step, type Transforms } from '#libs/contracts/source';
import type { Row } from '#libs/core/change';
import { TailraceError } from '#libs/core/errors';
import type { Session } from '#libs/platform/duckdb';
import { EventSpool } from './event-spool.js';
import { HashList } from './hash-list.js';
import type { KeyIndex } from './key-index.js';
import { MissingRow, type Copy, type Transition } from './key-rows.js';
import { RowsByKey, type Key } from './rows-by-key.js';
import { Tallies } from './tally.js';

/** History that could only save a needless event is read up to this many rows, and this many for each such event. */
const SPARE_ROWS = { least: 100_000, each: 4 };

export interface WinningChanges {
  events: EventSpool;
  tallies: Tallies;
  /** The first version after which one commit's rows tie for a key. No event from there on counts. */
  tie: { version: number; examples: Row[] } | undefined;
  /** A few keys that came to have several rows. */
  repeated: Row[];
  hasNullKey: boolean;
}

/** `wasUnique`: no key had several rows before the step. */
export async function winningChanges(
  session: Session,
  step: Step,
  relation: Relation,
  transforms: Transforms,
  index: KeyIndex,
  wasUnique: boolean,
): Promise<WinningChanges> {
  const keys = new RowsByKey(
    session,
    transforms,
    step.from!,
    relation,
    transforms.hasWinner ? undefined : step.history?.(),
  );

  const changed = new HashList(session);
  await keys.each(({ rows, hashLow, hashHigh }) => {
    if (rows.changedAt >= 0 && !(wasUnique && rows.firstRemoved)) changed.add(hashLow, hashHigh);
  });
  if (changed.size > 0) {
    const before = await step.before!();
    await keys.add(before.markedRows(await index.find(session, before, changed)));
  }

  for (;;) {
    const replay = new Replay(session, keys, wasUnique);
    replay.hasNullKey = await keys.each((key) => replay.take(key));
    const { doubts, isStuck } = replay;
    const mostRows = isStuck ? Infinity : SPARE_ROWS.least + SPARE_ROWS.each * doubts.size;
    if (doubts.size > 0 && (await keys.addEarlier(doubts, mostRows))) replay.events.close();
    else if (isStuck)
      throw new TailraceError(HISTORY_LOST, "It no longer shows which of a key's rows is the newest.");
    else return replay;
  }
}

/** Turns each key's transitions into events, with what is known of its history so far. */
class Replay implements WinningChanges {
  readonly events: EventSpool;
  readonly tallies = new Tallies();
  tie: WinningChanges['tie'];
  readonly repeated: Row[] = [];
  hasNullKey = false;
  /** Keys that more history would tell more about. */
  readonly doubts: HashList;
  private firstUnknown = Infinity;

  constructor(
    session: Session,
    private readonly keys: RowsByKey,
    private readonly wasUnique: boolean,
  ) {
    this.events = new EventSpool(session);
    this.doubts = new HashList(session);
  }

  /** Some key's row cannot be told without more history. */
  get isStuck(): boolean {
    return this.firstUnknown < (this.tie?.version ?? Infinity);
  }

  take(key: Key): void {
    let isInDoubt = false;
    for (const transition of this.transitionsOf(key)) {
      const { version, before, after, repeated } = transition;
      this.tallies.of(version).repeated += repeated;
      if (repeated > 0 && this.repeated.length < SHOWN_KEYS) this.repeated.push(this.keys.decode(key.bytes));
      if (after === 'tie') this.noteTie(key, version);
      else if (after === 'unknown') this.firstUnknown = Math.min(this.firstUnknown, version);
      else this.spool(key, transition, after);
      isInDoubt ||=
        after === 'unknown' || (before === 'unknown' && typeof after === 'object' && after.addedAt < version);
    }
    if (isInDoubt) this.doubts.add(key.hashLow, key.hashHigh);
  }

  private transitionsOf({ rows }: Key): Transition[] {
    try {
      if (this.wasUnique) rows.assumeUnique();
      return rows.transitions();
    } catch (error) {
      if (!(error instanceof MissingRow)) throw error;
      throw new TailraceError(
        HISTORY_LOST,
        'A commit removes a row that the version before it does not hold.',
      );
    }
  }

  private spool(key: Key, { version, time, before, stood }: Transition, winner: Copy | undefined): void {
    const [was, after] = [visible(stood), visible(winner)];
    const isKnown = typeof before !== 'string';
    if (was === after && (isKnown || was === undefined)) return;
    const tally = this.tallies.of(version);
    if (was === undefined) tally.creates++;
    if (after === undefined) tally.deletes++;
    if (was !== undefined && after !== undefined) this.tallies.updates++;
    // A before image that may not be the published row is left out, unless there is no other to show what is deleted.
    const shown = isKnown || after === undefined ? was : undefined;
    const operation = after === undefined ? 'd' : shown === undefined ? 'c' : 'u';
    this.events.add({ version, time, operation, key: key.bytes, before: shown, after });
  }

  private noteTie(key: Key, version: number): void {
    if (!this.tie || version < this.tie.version) this.tie = { version, examples: [] };
    if (version === this.tie.version && this.tie.examples.length < SHOWN_KEYS)
      this.tie.examples.push(this.keys.decode(key.bytes));
  }
}

function visible(copy: Copy | undefined): string | undefined {
  return copy && !copy.deleted ? copy.row : undefined;
}
