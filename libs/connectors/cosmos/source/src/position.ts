import type { Column } from '#libs/core/change';
import { TailraceError } from '#libs/core/errors';
import type { Json } from '#libs/core/text';
import type { CosmosSourceOptions } from './options.js';

export const POSITION_FORMAT = 1;

export type FeedMode = CosmosSourceOptions['mode'];

/** A span of hashed partition keys, and how far its feed has been read. */
export interface FeedRange {
  min: string;
  max: string;
  /** Empty for the beginning. */
  token: string;
  /** In a backfill: the last `_lsn` that belongs to it. */
  until?: number;
}

/** How often something has happened, and its first time. */
export interface Tally {
  count: number;
  example: string;
}

/** The values that a column could not take. The overflow column's are those that have none. */
export interface Misfit extends Tally {
  column: string;
  /** Those of them that left a row wrong. */
  lost?: Tally;
}

const EXAMPLE_CHARACTERS = 80;

export function quoted(text: string): string {
  return JSON.stringify(text.slice(0, EXAMPLE_CHARACTERS));
}

/** The tally with so many more, of which this document is the first. */
export function tallied(tally: Tally | undefined, count: number, id: string | undefined): Tally | undefined {
  if (count === 0) return tally;
  return { count: (tally?.count ?? 0) + count, example: tally?.example ?? `document ${quoted(id!)}` };
}

/** The optional members are absent until they have a value, and in the positions of earlier releases. */
export interface Position {
  format: number;
  /** The container's `_rid`. */
  container: string;
  /** Which restore of it; empty for the original. */
  instance?: string;
  mode: FeedMode;
  ranges: FeedRange[];
  /** In all-versions mode: what is left to read of the documents from before `ranges` began. */
  backfill?: FeedRange[];
  /** `id`, then the partition key's columns. */
  key: Column[];
  inferred: Column[];
  /** The name and type of each column that the config declared. */
  declared?: [string, string][];
  /** The highest `_lsn` so far. */
  version: number;
  /** The server's time, in seconds, up to which every range has been read. */
  readUntil: number;
  /** The same, but a document that changed again meanwhile may not have been read. */
  caughtUpAt?: number;
  /** No version so far is higher, under a key that several documents can have. */
  sequence?: number;
  /** The shortest time to live seen on a document that was marked as deleted, in seconds. */
  markTtl?: number;
  /** Counts since the last snapshot. An absence is a read that came too late for `markTtl`. */
  misfits?: Misfit[];
  /** With the marked deletes that lack the pipeline's key. */
  hardDeletes?: number;
  absences?: number;
  /** Documents whose mark of deletion has another type or letter case. */
  nearMarks?: Tally;
  /** Documents that have no row because another has their key. */
  hidden?: Tally;
  /** Missed deletes ask for no resync before this time, in milliseconds. */
  restsUntil?: number;
}

export function readPosition(stored: Json): Position {
  const position = stored as unknown as Partial<Position> | null;
  if (typeof position?.format === 'number' && position.format > POSITION_FORMAT) {
    throw new TailraceError(
      'COSMOS_POSITION_TOO_NEW',
      `The checkpoint has format ${position.format}, and this release knows ${POSITION_FORMAT}. Upgrade Tailrace.`,
    );
  }
  if (typeof position?.container !== 'string' || !Array.isArray(position.ranges)) throw foreignCheckpoint();
  return position as Position;
}

export function writePosition(position: Position): Json {
  return JSON.parse(JSON.stringify(position)) as Json;
}

export function foreignCheckpoint(): TailraceError {
  return new TailraceError(
    'COSMOS_POSITION_FOREIGN',
    'The checkpoint was made by another kind of source. Give the pipeline a new name, or restore its old source.',
  );
}
