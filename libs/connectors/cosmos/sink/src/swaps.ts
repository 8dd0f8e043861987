// Rows that exchange unique values cannot be written one by one. A unique key holds within a logical partition, and so does
// a transaction: in one, each document steps aside to a value of its own, and then takes its new one. No I/O.
import type { CosmosDocument } from '#libs/connectors/cosmos/client';
import { TailraceError } from '#libs/core/errors';
import { partitionKeyJson, type Replacement } from './operations.js';
import type { Reviser, Write } from './revision.js';
import { heldValues, setApart } from './unique-keys.js';
import { sized } from './write-attempt.js';

/** A transaction takes 100 operations, and a row needs two. */
const MOST_ROWS = 50;

interface Move {
  /** The document with values of its own, on the condition that it is as it was found; and then as it should be. */
  steps: [aside: Replacement, last: Replacement];
  held: string[];
  wanted: string[];
}

/** The operations of a transaction for each group of writes that wait for one another's values. */
export function planSwaps(
  found: ReadonlyMap<Write, CosmosDocument>,
  reviser: Reviser,
  now: number,
): Replacement[][] {
  const moves = [...found].flatMap(([write, document]) => moveOf(write, document, reviser, now) ?? []);
  return cyclesOf(moves)
    .filter((cycle) => cycle.length <= MOST_ROWS)
    .map((cycle) => [...cycle.map(({ steps }) => steps[0]), ...cycle.map(({ steps }) => steps[1])]);
}

function moveOf(write: Write, found: CosmosDocument, reviser: Reviser, now: number): Move | undefined {
  const { address } = write;
  const fields = new Map(write.fields);
  setApart(fields, address.id, reviser.uniquePaths, 'moving');
  try {
    // The step aside gets a stamp too, so that a feed of all versions shows it as the sink's own write.
    const [aside, last] = [{ ...write, fields }, write].map((it) => reviser.revise(it, found, now));
    if (typeof aside !== 'object' || typeof last !== 'object') return undefined;
    const valuesOf = (document: CosmosDocument): string[] =>
      heldValues(document, reviser.uniquePaths).map((value) => partitionKeyJson(address) + value);
    return {
      steps: [
        { address, ...sized(aside), ifMatch: found._etag },
        { address, ...sized(last) },
      ],
      held: valuesOf(found),
      wanted: valuesOf(last),
    };
  } catch (error) {
    if (error instanceof TailraceError && error.action === 'park') return undefined;
    throw error;
  }
}

/** The groups of moves in which each waits for all the others. Any other move is a duplicate, or can follow on its own. */
function cyclesOf(moves: readonly Move[]): Move[][] {
  const holders = new Map(moves.flatMap((move) => move.held.map((value) => [value, move] as const)));
  const awaited = new Map<Move, Set<Move>>();
  for (const move of moves) {
    const reached = new Set([move]);
    for (const { wanted } of reached) {
      if (reached.size > MOST_ROWS) break;
      for (const value of wanted) reached.add(holders.get(value) ?? move);
    }
    awaited.set(move, reached);
  }
  const taken = new Set<Move>();
  return [...awaited].flatMap(([move, [...group]]) => {
    if (group.length < 2 || taken.has(move) || !group.every((it) => awaited.get(it)!.has(move))) return [];
    for (const each of group) taken.add(each);
    return [group];
  });
}
