import {
  isObject,
  member,
  partitionValueAt,
  pathParts,
  type CosmosDocument,
  type PartitionValue,
} from '#libs/connectors/cosmos/client';
import { TailraceError } from '#libs/core/errors';
import type { FeedMode } from './position.js';

/** One change, whichever mode of the feed it came from. */
export interface FeedItem {
  id: string;
  partitionKey: PartitionValue[];
  lsn: number;
  /** Where it is not the `_lsn`. */
  version?: number;
  /** In seconds, by the server's clock. */
  time: number;
  /** Undefined for a hard delete. */
  document: CosmosDocument | undefined;
}

export function toFeedItem(raw: unknown, mode: FeedMode, paths: readonly string[]): FeedItem {
  const inDocument = (document: unknown): PartitionValue[] =>
    paths.map((path) => partitionValueAt(document, pathParts(path)));
  if (mode === 'latestVersion') {
    const document = raw as CosmosDocument;
    return checked(document.id, inDocument(document), document._lsn, document._ts, document);
  }
  const metadata = member(raw, 'metadata');
  const [lsn, time] = [member(metadata, 'lsn'), member(metadata, 'crts')];
  if (member(metadata, 'operationType') !== 'delete') {
    const document = member(raw, 'current') as CosmosDocument | undefined;
    return checked(document?.id, inDocument(document), lsn, time, document);
  }
  const named = member(metadata, 'partitionKey');
  const previous = member(raw, 'previous');
  const id = member(metadata, 'id') ?? member(previous, 'id');
  const partitionKey = isObject(named) ? namedValues(named, paths) : inDocument(previous);
  return checked(isObject(named) || previous ? id : undefined, partitionKey, lsn, time, undefined);
}

/** A delete lists its partition key by name. How a nested or quoted path is spelt there is not documented. */
function namedValues(named: Record<string, unknown>, paths: readonly string[]): PartitionValue[] {
  return paths.map((path) => {
    const parts = pathParts(path);
    const lastPart = paths.includes(`/${parts.at(-1)}`) ? [] : [parts.slice(-1)];
    const spellings = [[parts.join('/')], [path], [path.slice(1)], [parts.join('.')], parts, ...lastPart];
    return spellings.map((it) => partitionValueAt(named, it)).find((value) => value !== undefined);
  });
}

function checked(
  id: unknown,
  partitionKey: PartitionValue[],
  lsn: unknown,
  time: unknown,
  document: CosmosDocument | undefined,
): FeedItem {
  if (typeof id !== 'string' || typeof lsn !== 'number') {
    throw new TailraceError(
      'COSMOS_FEED_UNREADABLE',
      'The change feed gave an item without its id, partition key or _lsn. Some emulators do: use an Azure account or the local stack.',
    );
  }
  return { id, partitionKey, lsn, time: Number(time) || 0, document };
}
