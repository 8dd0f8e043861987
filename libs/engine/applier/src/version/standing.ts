import { oldestOf, type Definition, type HeldVersion, type Mark } from '#libs/engine/pipeline';
import { partitionRange, type GroupOffset } from '#libs/platform/kafka';
import { isInDoubt } from '../audit/journal.js';
import { readNote } from '../positions.js';

/** Where a sink stands, as its workers have noted it beside their group's offsets. */
export interface SinkStanding {
  /** The newest version that the target holds whole. */
  held: HeldVersion | undefined;
  /** The same, but for its parked rows. */
  reached: HeldVersion | undefined;
  hasParked: boolean;
  /** It is being compared or refilled, or was found to differ. */
  isInDoubt: boolean;
  /** The last request to look at the target that every worker has served. */
  looked: number;
  /** Its workers note no version: they are of an earlier release, or may not see the compactor's offsets. */
  isUnnoted: boolean;
}

export function standingOf(
  committed: ReadonlyMap<number, GroupOffset>,
  { stream, partitions }: Definition,
  newest: Mark | undefined,
): SinkStanding {
  const notes = partitionRange(partitions)
    .map((partition) => readNote(committed.get(partition)))
    .map((note) => (note?.stream === stream ? note : undefined));
  const doubt = notes.some((note) => isInDoubt(note?.audit ?? {}));
  const sound = (version: HeldVersion | undefined): HeldVersion | undefined =>
    version && !doubt && version.epoch >= (newest?.firstEpoch ?? 0) ? version : undefined;
  return {
    held: sound(oldestOf(notes.map((note) => note?.held))),
    reached: sound(oldestOf(notes.map((note) => note?.reached ?? note?.held))),
    hasParked: notes.some((note) => note?.parked),
    isInDoubt: doubt,
    looked: Math.min(...notes.map((note) => note?.audit?.looked ?? 0)),
    isUnnoted: notes.every((note) => note?.stored !== undefined && note.held === undefined),
  };
}
