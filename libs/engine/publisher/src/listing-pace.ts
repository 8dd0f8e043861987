// How long a wildcard entry waits between listings.

const POLLS_PER_LISTING = 10;
const WAIT_PER_TABLE_MS = 250;
const LONGEST_WAIT_MS = 60_000;
/** Tables tend to come together, so an entry stays prompt for so long after its start and after each change. */
const PROMPT_FOR_MS = 120_000;
/** With a poll a second, this leaves room in one call a table a minute for the table's key and credentials. */
const POLLS_PER_TABLE_CALL = 72;

export interface ListingPace {
  pollInterval: number;
  /** How many tables the entry knows, and how many of those have a pipeline. */
  tables: number;
  followed: number;
  isCatalog: boolean;
  /** How long its list has stayed the same. */
  quietMs: number;
}

/** Every tenth poll, and at least once a minute. Many tables slow it, and so do very few in a quiet catalog. */
export function listingWaitMs({ pollInterval, tables, followed, isCatalog, quietMs }: ListingPace): number {
  const isSparing = isCatalog && quietMs >= PROMPT_FOR_MS;
  const polls = Math.max(POLLS_PER_LISTING, isSparing ? POLLS_PER_TABLE_CALL / Math.max(followed, 1) : 0);
  return Math.min(Math.max(pollInterval * polls, tables * WAIT_PER_TABLE_MS), LONGEST_WAIT_MS);
}
