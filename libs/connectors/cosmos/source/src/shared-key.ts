// A pipeline's key that lacks the id or a part of the partition key can pass from one document to another, as when the
// application moves a document. `_lsn` orders nothing between the two, and either's change may be read first.
import { canonicalJson } from '#libs/connectors/cosmos/client';
import { DELETED, KEPT, META, type RowRules, type SourceWarning } from '#libs/contracts/source';
import type { Column } from '#libs/core/change';
import { columnNames, quoteName } from '#libs/platform/duckdb';
import type { FeedItem } from './feed-item.js';
import type { Position } from './position.js';

/** Under such a key a version is the change's second times this, and then a count. */
const VERSIONS_PER_SECOND = 1_000_000;

/** A text that only the items of one document share. */
export function documentOf({ id, partitionKey }: FeedItem): string {
  return canonicalJson([id, ...partitionKey]);
}

/** A number above `last`, and no lower than any version that these items get after it. */
export function sequenceAfter(last: number, items: readonly FeedItem[]): number {
  return items.reduce((high, { time }) => Math.max(high, time * VERSIONS_PER_SECOND), last) + items.length;
}

/** The items in the order of their times, each document's in its own order, with versions that rise from `last`. */
export function inSequence(items: readonly FeedItem[], last: number): FeedItem[] {
  const times = new Map<string, number>();
  const timed = items.map((item) => {
    const document = documentOf(item);
    times.set(document, Math.max(item.time, times.get(document) ?? 0));
    return { item, time: times.get(document)! };
  });
  let version = last;
  return timed
    .sort((a, b) => a.time - b.time || a.item.lsn - b.item.lsn)
    .map(({ item, time }) => ({
      ...item,
      version: (version = Math.max(version, time * VERSIONS_PER_SECOND) + 1),
    }));
}

/** Of a snapshot's rows, the last of each document that is still there. */
export function liveDocuments(sql: string, documentKey: Column[]): string {
  const newestFirst = `ORDER BY ${META.version} DESC, ${META.rank} DESC`;
  return `SELECT * FROM (${sql}) QUALIFY row_number() OVER (PARTITION BY ${columnNames(documentKey)} ${newestFirst}) = 1 AND NOT ${META.removed}`;
}

/** {@link inSequence} for a snapshot's rows. */
export function sequenced(sql: string): string {
  const count = `row_number() OVER (PARTITION BY ${META.time} ORDER BY ${META.version}, ${META.rank})`;
  return `SELECT * REPLACE (${META.time} * ${VERSIONS_PER_SECOND / 1000} + ${count} AS ${META.version}) FROM (${sql})`;
}

/** Of a snapshot's live documents, all with `KEPT` and `DELETED` after their columns. */
export function judged(sql: string, rules: RowRules | undefined): string {
  return rules?.verdicts
    ? `SELECT * FROM (${sql}) JOIN (${rules.verdicts(sql)}) USING (${META.rank})`
    : `SELECT *, true AS ${KEPT}, false AS ${DELETED} FROM (${sql})`;
}

function byKey(keySources: readonly string[]): string {
  return keySources.length > 0 ? `PARTITION BY ${keySources.map(quoteName).join(', ')}` : '';
}

/** Of judged documents, those that may decide a key. One that `where` leaves out gives way to any that it keeps. */
export function contenders(sql: string, keySources: readonly string[]): string {
  return `SELECT * EXCLUDE (${KEPT}, ${DELETED}) FROM (${sql}) QUALIFY ${KEPT} OR NOT bool_or(${KEPT}) OVER (${byKey(keySources)})`;
}

/** Of judged documents, the `id` of each that would be a row if no later one had its key. */
export function hiddenDocuments(sql: string, keySources: readonly string[]): string {
  const counted = [KEPT, ...keySources.map((name) => `${quoteName(name)} IS NOT NULL`)].join(' AND ');
  const place = `row_number() OVER (${byKey(keySources)} ORDER BY ${META.time} DESC, ${DELETED} DESC)`;
  return `SELECT id FROM (${sql}) WHERE ${counted} QUALIFY ${place} > 1 AND NOT ${DELETED}`;
}

export function sharedKeyWarnings({ hidden }: Position): SourceWarning[] {
  if (!hidden) return [];
  const message =
    `${hidden.count} of the documents read, such as ${hidden.example}, have no row, because one with the same key was written later, and replaced ` +
    'or deleted it. Leave the other documents out with "where" or softDelete, not deleteWhen, or add to the key what tells them apart. ' +
    'If one is meant to win, set winnerBy. The count starts again at a resync.';
  return [{ code: 'COSMOS_KEY_SHARED', count: hidden.count, message, severity: 'doubt' }];
}
