// The usual step: no key has a second row, before it or in it. Its own rows then say all, and only its keys are read to see that.
import { META, type Relation, type Transforms } from '#libs/contracts/source';
import { ByteWriter, keyColumnsOf } from '#libs/core/change';
import type { Session } from '#libs/platform/duckdb';
import { cursorsOf, HASH_COLUMN, RowCursor } from '../step/row-cursor.js';
import { HashList } from './hash-list.js';
import { Tallies } from './tally.js';

/** A step of no more rows is read once and held. They fill two chunks, which is what a stream holds too. */
const FEW_ROWS = 4096;

export interface KeySummary {
  tallies: Tallies;
  /** Keys that the step begins by adding. They are new unless the source already has them. */
  added: HashList;
  /** The rows by version and key, removed before added, if they are few. */
  rows: RowCursor[] | undefined;
}

/** Undefined if the step itself gives a key a second row, or two of its keys share a hash. */
export async function summarizeKeys(
  session: Session,
  relation: Relation,
  transforms: Transforms,
): Promise<KeySummary | undefined> {
  const { schema, keyList, keyHash } = transforms;
  let rows: RowCursor[] | undefined;
  if ((relation.mostRows ?? Infinity) <= FEW_ROWS) {
    const sorted = `SELECT *, ${keyHash} FROM (${relation.sql}) ORDER BY ${META.version}, ${keyList}, ${META.removed} DESC`;
    rows = (await session.allChunks(sorted)).map((chunk) => new RowCursor(chunk, schema, [HASH_COLUMN]));
  }
  const keys = { columns: keyColumnsOf(schema), key: schema.key.map((_, i) => i) };
  // Sorting by the hash brings a key's rows together as well as the key would, in half the time.
  const byKey = `SELECT ${keyList}, ${META.version}, ${META.version}, ${META.removed}, ${keyHash} FROM (${relation.sql}) ORDER BY ${keyHash}, ${META.version}, ${META.removed} DESC`;
  const counter = new KeyCounter(new HashList(session));
  // Of a small commit's time, a second query would take the most.
  for await (const cursor of rows && isOneVersion(rows)
    ? rows
    : cursorsOf(session, byKey, keys, [HASH_COLUMN]))
    if (!counter.take(cursor)) return undefined;
  counter.endVersion();
  return { tallies: counter.tallies, added: counter.added, rows };
}

function isOneVersion(rows: RowCursor[]): boolean {
  const last = rows.at(-1);
  return !last || rows[0]!.versions.numberAt(0) === last.versions.numberAt(last.count - 1);
}

/** Follows each key through its versions, given each key's rows together, by version, removed before added. */
class KeyCounter {
  readonly tallies = new Tallies();
  private key = new ByteWriter(64);
  private next = new ByteWriter(64);
  private readonly hash = { low: -1, high: -1 };
  private version = -1;
  private stood = false;
  private stands = false;

  constructor(readonly added: HashList) {}

  /**
   * False at a row that is added to a key that has one, or removed from one that has none. False too where a key has the
   * hash of the one before, since their rows may then be mixed.
   */
  take(rows: RowCursor): boolean {
    const { hash } = this;
    const hashes = rows.further[0]!;
    for (let row = 0; row < rows.count; row++) {
      const { next } = this;
      next.length = 0;
      if (!rows.writeKey(next, row)) continue;
      const version = rows.versions.numberAt(row);
      const removed = rows.removed.booleanAt(row);
      const isNewKey = !this.key.equals(next);
      if (isNewKey || version !== this.version) this.endVersion();
      if (isNewKey) {
        const low = hashes.halfAt(row, 0);
        const high = hashes.halfAt(row, 1);
        if (low === hash.low && high === hash.high) return false;
        hash.low = low;
        hash.high = high;
        this.next = this.key;
        this.key = next;
        this.stood = this.stands = removed;
        if (!removed) this.added.add(low, high);
      }
      if (removed !== this.stands) return false;
      this.version = version;
      this.stands = !removed;
    }
    return true;
  }

  endVersion(): void {
    if (this.stands && !this.stood) this.tallies.of(this.version).creates++;
    if (this.stood && !this.stands) this.tallies.of(this.version).deletes++;
    if (this.stood && this.stands) this.tallies.updates++;
    this.stood = this.stands;
  }
}
