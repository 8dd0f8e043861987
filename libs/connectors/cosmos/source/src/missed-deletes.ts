// Deletes that the feed cannot turn into events. Each kind is reported, and put right by a resync where that can.
import {
  member,
  OVERFLOW_COLUMN,
  type ContainerFacts,
  type CosmosDocument,
} from '#libs/connectors/cosmos/client';
import type { SourceWarning } from '#libs/contracts/source';
import { isRemoval } from './columns/item-rows.js';
import type { FeedItem } from './feed-item.js';
import type { CosmosSourceOptions } from './options.js';
import { tallied, type Position, type Tally } from './position.js';

/** Until a mark's time to live is known, a source that runs may be this far behind. One that starts may not be at all. */
const ASSUMED_TTL_SECONDS = 60;
/** Such resyncs are this many times as far apart as the last took to read, so that they leave the container to others. */
const REST_FACTOR = 20;
const LEAST_REST_MS = 60_000;

/** The shortest time to live, in seconds, of the position's marked documents and these. */
export function shortestMarkTtl(
  { markTtl }: Position,
  removals: readonly FeedItem[],
  { expiresItems, defaultTtl }: ContainerFacts,
): number | undefined {
  return removals.reduce((shortest, { document }) => {
    const ttl = document && expiresItems ? (member(document, 'ttl') ?? defaultTtl) : undefined;
    return typeof ttl === 'number' && ttl > 0 ? Math.min(ttl, shortest ?? ttl) : shortest;
  }, markTtl);
}

/** Whether a document can have been marked as deleted, and have expired, since the position last caught up. */
export function marksMayHaveExpired(
  position: Position,
  { softDelete }: CosmosSourceOptions,
  { expiresItems, defaultTtl = Infinity }: ContainerFacts,
  { now, isResuming }: { now: number; isResuming: boolean },
): boolean {
  const known = Math.min(position.markTtl ?? Infinity, (softDelete?.ttl ?? Infinity) / 1000);
  if (position.mode !== 'latestVersion' || !expiresItems || (!softDelete && known === Infinity)) return false;
  const assumed = known < Infinity ? known : isResuming ? 0 : ASSUMED_TTL_SECONDS;
  // A mark with no time to live of its own has the container's, unless the config says that there is none such.
  const ttl = softDelete && softDelete.ttl === undefined ? Math.min(assumed, defaultTtl) : assumed;
  // Both times are whole seconds.
  return now + 1 - (position.caughtUpAt ?? position.readUntil) >= ttl;
}

/** How many of the items are marked as deleted and have lost a field of the key, as a tombstone does. */
export function countKeylessMarks(
  items: readonly FeedItem[],
  lacking: readonly string[],
  { softDelete }: CosmosSourceOptions,
): number {
  const isAbsent = (document: CosmosDocument, name: string): boolean =>
    name !== OVERFLOW_COLUMN && (member(document, name) ?? null) === null;
  return items.filter(
    (item) =>
      item.document && isRemoval(item, softDelete) && lacking.some((name) => isAbsent(item.document!, name)),
  ).length;
}

/** The position's near marks, with those of these live documents: `Gone: true`, `gone: "true"` or `gone: 1` for `gone: true`. */
export function countNearMarks(
  { nearMarks }: Position,
  documents: readonly CosmosDocument[],
  { softDelete }: CosmosSourceOptions,
): Tally | undefined {
  if (!softDelete) return undefined;
  const loosely = (value: unknown): string | undefined =>
    typeof value === 'object'
      ? undefined
      : (value as string | number | boolean)
          .toString()
          .toLowerCase()
          .replace(/^true$/, '1')
          .replace(/^false$/, '0');
  const [field, mark] = [softDelete.field.toLowerCase(), loosely(softDelete.value)];
  const near = documents.filter((document) =>
    Object.keys(document).some((name) => name.toLowerCase() === field && loosely(document[name]) === mark),
  );
  return tallied(nearMarks, near.length, near[0]?.id);
}

export function restAfterSnapshot(begunAt: number): number {
  return Date.now() + Math.max(LEAST_REST_MS, (Date.now() - begunAt) * REST_FACTOR);
}

/** `lacking` are the columns of the pipeline's key that a hard delete does not carry. */
export function missedDeleteWarnings(
  { key, hardDeletes = 0, absences = 0, nearMarks, restsUntil = 0 }: Position,
  lacking: readonly string[],
  { start, softDelete }: CosmosSourceOptions,
): SourceWarning[] {
  // A resync would also publish the documents that a late start is meant to leave out.
  const resyncAt = start === 'beginning' ? restsUntil : undefined;
  const until =
    resyncAt === undefined ? 'you run "tailrace resync"' : 'the pipeline resyncs, which it does by itself';
  const warnings: SourceWarning[] = [];
  if (lacking.length > 0 && hardDeletes > 0) {
    const message = `${hardDeletes} deletes are not followed until ${until}. ${whyKeyMissesDeletes(key, lacking)}`;
    warnings.push({ code: 'COSMOS_DELETES_MISSED', count: hardDeletes, message, resyncAt });
  }
  if (absences > 0) {
    const message =
      `Documents that were marked as deleted may have expired before the feed was read. Their rows stay until ${until}. ` +
      'Give marked documents a longer time to live, and name the shortest in softDelete.ttl.';
    warnings.push({ code: 'COSMOS_DELETES_MISSED', count: absences, message, resyncAt });
  }
  if (nearMarks && softDelete) {
    const { field, value } = softDelete;
    const message =
      `${nearMarks.count} of the documents read, such as ${nearMarks.example}, have the mark ${field}: ${JSON.stringify(value)} in another type or letter case, ` +
      'and are not deleted. Fix them or softDelete, and run "tailrace resync".';
    warnings.push({ code: 'COSMOS_MISFIT', count: nearMarks.count, message, severity: 'doubt' });
  }
  return warnings;
}

export function whyKeyMissesDeletes(key: Position['key'], lacking: readonly string[]): string {
  const carried = key.map(({ name }) => name).join(', ');
  return `A hard delete carries only [${carried}], and the pipeline's key needs [${lacking.join(', ')}]. Make the key of what it carries, or use softDelete and leave the key's fields in marked documents.`;
}
