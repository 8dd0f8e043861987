import type { Definition } from './checkpoints.js';

/** A state of the source that a pipeline has published whole, or that a target holds whole. */
export interface HeldVersion {
  /** Rises with each mark of the pipeline, whatever the version does. */
  sequence: number;
  /** Rises with each resync. */
  epoch: number;
  version: number;
  /**
   * When the source made the commit, unless its log has lost that. For a source without commits, all that it held at this
   * time is included.
   */
  time?: number;
}

/**
 * Where the changes topic stood when a version had been published whole. The source writes it in the transaction of that
 * version's last events. Only the newest is kept: a reader that is behind takes one, and works until it has reached it.
 */
export interface Mark extends HeldVersion, Pick<Definition, 'stream' | 'schemaIds' | 'schema'> {
  /** Versions of epochs before this one are of another history, as of a table that was since replaced. */
  firstEpoch?: number;
  /** The id of the changes topic. */
  topicId: string;
  /** By partition. The events of this version and earlier ones are below, and no others. */
  offsets: number[];
}

/** What a target holds whole, from what each of its partitions does. */
export function oldestOf(parts: readonly (HeldVersion | null | undefined)[]): HeldVersion | undefined {
  if (!parts.every(Boolean)) return undefined;
  return (parts as HeldVersion[]).toSorted((a, b) => a.sequence - b.sequence)[0];
}

export function heldVersionOf({ sequence, epoch, version, time }: HeldVersion): HeldVersion {
  return { sequence, epoch, version, time };
}
