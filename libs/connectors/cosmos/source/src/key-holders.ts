// Under a key that several documents can have, a change cannot be judged without asking the container who else has it.
import {
  canonicalJson,
  keyColumnNames,
  member,
  pathParts,
  type CosmosConnection,
  type CosmosDocument,
} from '#libs/connectors/cosmos/client';
import type { Verdict } from './columns/item-rows.js';
import { toFeedItem, type FeedItem } from './feed-item.js';
import { documentOf } from './shared-key.js';

const VALUES_PER_QUERY = 100;

export interface Lookup {
  connection: CosmosConnection;
  partitionKey: readonly string[];
  /** Makes sure that a query sees all that has been published. */
  catchUp(): Promise<void>;
}

export interface KeyRules {
  /** The columns from which the key is made. */
  sources: readonly string[];
  /** The pipeline has said that documents may compete for a key. */
  hasWinner: boolean;
  verdictsOf(items: readonly FeedItem[]): Promise<Verdict[]>;
}

interface Judged {
  item: FeedItem;
  key: string;
  verdict: Verdict;
}

export class KeyHolders {
  private readonly levels: string[];
  /** The key's sources. A query names the first. */
  private readonly names: string[];

  constructor(
    private readonly rules: KeyRules,
    private readonly lookup: Lookup,
  ) {
    this.levels = keyColumnNames(lookup.partitionKey);
    this.names = rules.sources.toSorted((a, b) => Number(b === 'id') - Number(a === 'id'));
  }

  /**
   * Where a document gives up its key and another has that key, the other takes its place among the `items`. `hidden` are
   * the documents met on the way that have no row because a later one has their key.
   */
  async settle(changes: readonly FeedItem[]): Promise<{ items: FeedItem[]; hidden: FeedItem[] }> {
    const judged = await this.judge(changes);
    const holders = await this.holdersOf(this.inDoubt(judged));
    const items = judged.map(({ item, key, verdict }) => {
      const holder = holders.get(key)?.at(-1)?.item;
      if (!holder || verdict === 'kept') return item;
      // As in any source, `deleteWhen` is asked of the row that wins.
      const wins = verdict === 'deleted' && (this.rules.hasWinner || item.time >= holder.time);
      return wins ? item : { ...holder, version: item.version };
    });
    const losers = this.rules.hasWinner ? [] : [...holders.values()].flatMap((all) => all.slice(0, -1));
    return { items, hidden: losers.filter(({ verdict }) => verdict === 'kept').map(({ item }) => item) };
  }

  private valuesOf(item: FeedItem): unknown[] {
    return this.names.map((name) => {
      const level = this.levels.indexOf(name);
      return name === 'id' ? item.id : level < 0 ? member(item.document, name) : item.partitionKey[level];
    });
  }

  private async judge(items: readonly FeedItem[]): Promise<Judged[]> {
    const verdicts = await this.rules.verdictsOf(items);
    return items.map((item, at) => ({
      item,
      key: canonicalJson(this.valuesOf(item)),
      verdict: verdicts[at]!,
    }));
  }

  /** The items that would delete their key, and those that share it with another document's. */
  private inDoubt(judged: readonly Judged[]): FeedItem[] {
    const { hasWinner } = this.rules;
    const first = new Map<string, FeedItem>();
    const isInDoubt = ({ item, key, verdict }: Judged): boolean => {
      if (verdict !== 'kept') return verdict !== 'deleted' || !hasWinner;
      const earlier = first.get(key);
      if (!earlier) first.set(key, item);
      return !hasWinner && earlier !== undefined && documentOf(earlier) !== documentOf(item);
    };
    return judged.filter(isInDoubt).map(({ item }) => item);
  }

  /** For the items' keys, the documents that `where` keeps, oldest first. Within one second, a deleted one is the last. */
  private async holdersOf(items: readonly FeedItem[]): Promise<Map<string, Judged[]>> {
    const holders = new Map<string, Judged[]>();
    const wanted = new Set(items.map((item) => canonicalJson(this.valuesOf(item))));
    const values = new Set(items.map((item) => this.valuesOf(item)[0] ?? null));
    values.delete(null);
    if (values.size === 0) return holders;
    await this.lookup.catchUp();
    const found = (await this.judge(await this.find([...values])))
      .filter(({ key, verdict }) => wanted.has(key) && (verdict === 'kept' || verdict === 'deleted'))
      .sort(
        (a, b) => a.item.time - b.item.time || Number(b.verdict === 'kept') - Number(a.verdict === 'kept'),
      );
    for (const holder of found) {
      if (!holders.has(holder.key)) holders.set(holder.key, []);
      holders.get(holder.key)!.push(holder);
    }
    return holders;
  }

  private async find(values: unknown[]): Promise<FeedItem[]> {
    const { connection, partitionKey } = this.lookup;
    const level = this.levels.indexOf(this.names[0]!);
    const path = level < 0 ? [this.names[0]!] : pathParts(partitionKey[level]!);
    const field = `c${path.map((part) => `[${JSON.stringify(part)}]`).join('')}`;
    const found: CosmosDocument[][] = [];
    for (let start = 0; start < values.length; start += VALUES_PER_QUERY) {
      const parameters = values
        .slice(start, start + VALUES_PER_QUERY)
        .map((value, at) => ({ name: `@v${at}`, value: value as string }));
      const query = `SELECT * FROM c WHERE ${field} IN (${parameters.map(({ name }) => name).join()})`;
      const { resources } = await connection.attempt('read', () =>
        connection.container.items.query<CosmosDocument>({ query, parameters }).fetchAll(),
      );
      found.push(resources);
    }
    return found.flat().map((it) => toFeedItem({ ...it, _lsn: 0 }, 'latestVersion', partitionKey));
  }
}
