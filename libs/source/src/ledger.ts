import { ByteReader, ByteWriter } from '#libs/change';
import type { Block, BlockFile, Session } from '#libs/tables';
import { setImmediate } from 'node:timers/promises';

const enum Side {
  Published,
  Forced,
  Source,
}

/** One key on both sides. A row is Avro in the pipeline's present schema, or null where there is none. */
export interface Account {
  key: Buffer;
  published: Buffer | null;
  source: Buffer | null;
  /** How many entries the published side has, and the source's. */
  entries: number;
  sourceEntries: number;
  /** To be published even if both sides agree. */
  forced: boolean;
  version: number;
  time: number;
}

export interface Totals {
  published: number;
  source: number;
  deletes: number;
  /** A few keys that the source gave more than once. */
  repeatedKeys: Buffer[];
}

interface Bucket {
  open: ByteWriter;
  spilled: Block[];
}

const BUCKETS = 256;
const ACCOUNTS_AT_ONCE = 2048;
const EXAMPLES = 5;
/** Stands for any row, where only its presence counts. */
const SOME_ROW = Buffer.alloc(0);

/** FNV-1a. Its upper half is folded in, since the low bits of a product see only low bits. */
function hashOf(bytes: Buffer, start: number, end: number): number {
  let hash = 0x811c9dc5;
  for (let at = start; at < end; at++) hash = Math.imul(hash ^ bytes[at]!, 0x01000193);
  return (hash ^ (hash >>> 16)) >>> 0;
}

const startsWith = (key: Buffer, prefix: Buffer): boolean => prefix.every((byte, at) => key[at] === byte);

/**
 * What was published and what the source holds, side by side, for as long as a session lasts. On each side a key's last
 * entry counts. Entries are dealt by key into buckets on disk, which are settled one at a time. In DuckDB, grouping ten
 * million keys fails under the default memory limit.
 */
export class Ledger {
  private readonly buckets: Bucket[] = Array.from({ length: BUCKETS }, () => ({
    open: new ByteWriter(64),
    spilled: [],
  }));
  private readonly file: BlockFile;

  /** A bucket goes to disk in blocks of `block` bytes, and about `pass` bytes of it are in memory while it is settled. */
  constructor(
    private readonly session: Session,
    private readonly sizes: { block: number; pass: number } = { block: 30_000, pass: 2 ** 22 },
  ) {
    this.file = session.blockFile();
  }

  published(key: Buffer, row: Buffer | null): void {
    this.enter(Side.Published, key, row);
  }

  force(key: Buffer): void {
    this.enter(Side.Forced, key, null);
  }

  source(key: Buffer, row: Buffer | null, version: number, time: number): void {
    this.enter(Side.Source, key, row, version, time);
  }

  /** Of the keys that start with `prefix`. */
  async totals(prefix: Buffer = Buffer.alloc(0)): Promise<Totals> {
    const totals: Totals = { published: 0, source: 0, deletes: 0, repeatedKeys: [] };
    for await (const accounts of this.settle(false)) {
      for (const { key, published, source, sourceEntries } of accounts) {
        if (!startsWith(key, prefix)) continue;
        if (published) totals.published++;
        if (source) totals.source++;
        else if (published) totals.deletes++;
        if (sourceEntries > 1 && totals.repeatedKeys.length < EXAMPLES) totals.repeatedKeys.push(key);
      }
    }
    return totals;
  }

  /** Every key, or those that do or do not start with a prefix. Nothing may be entered until the last has been read. */
  async *accounts(only?: { prefix: Buffer; has: boolean }): AsyncGenerator<Account[]> {
    for await (const settled of this.settle(true)) {
      const accounts = only
        ? settled.filter(({ key }) => startsWith(key, only.prefix) === only.has)
        : settled;
      for (let start = 0; start < accounts.length; start += ACCOUNTS_AT_ONCE)
        yield accounts.slice(start, start + ACCOUNTS_AT_ONCE);
    }
  }

  private enter(side: Side, key: Buffer, row: Buffer | null, version: number = 0, time: number = 0): void {
    const bucket = this.buckets[hashOf(key, 0, key.length) % BUCKETS]!;
    const out = bucket.open;
    out.byte(side);
    out.int(key.length);
    out.raw(key);
    out.int(row ? row.length : -1);
    if (row) out.raw(row);
    if (side === Side.Source) {
      out.double(version);
      out.double(time);
    }
    if (out.length < this.sizes.block) return;
    bucket.spilled.push(this.file.append(out.view()));
    out.length = 0;
    // The room that one large row took is not kept.
    if (out.buffer.length > 4 * this.sizes.block) bucket.open = new ByteWriter(64);
  }

  /** A ledger that never reached the disk comes whole and in the order of its keys, so that small reports read well. */
  private async *settle(withRows: boolean): AsyncGenerator<Account[]> {
    if (this.file.size === 0) {
      const accounts = settle(
        this.buckets.map(({ open }) => open.view()),
        withRows,
        () => true,
      );
      return yield accounts.sort((a, b) => a.key.compare(b.key));
    }
    for (const bucket of this.buckets) {
      const passes =
        1 + Math.floor(bucket.spilled.reduce((sum, { size }) => sum + size, 0) / this.sizes.pass);
      for (let pass = 0; pass < passes; pass++) {
        await setImmediate();
        this.session.signal?.throwIfAborted();
        yield settle(
          this.blocksOf(bucket),
          withRows,
          (bytes, start, end) =>
            passes === 1 || Math.floor(hashOf(bytes, start, end) / BUCKETS) % passes === pass,
        );
      }
    }
  }

  /** Each is valid until the next. */
  private *blocksOf({ spilled, open }: Bucket): Generator<Buffer> {
    const bytes = Buffer.allocUnsafe(spilled.reduce((most, { size }) => Math.max(most, size), 0));
    for (const block of spilled) {
      this.file.read(block, bytes);
      yield bytes.subarray(0, block.size);
    }
    yield open.view();
  }
}

/** Folds the entries of the wanted keys into their accounts. */
function settle(
  blocks: Iterable<Buffer>,
  withRows: boolean,
  wants: (bytes: Buffer, keyStart: number, keyEnd: number) => boolean,
): Account[] {
  const accounts = new Map<string, Account>();
  for (const bytes of blocks) {
    const copy = (start: number, end: number): Buffer => Buffer.from(bytes.subarray(start, end));
    for (const input = new ByteReader(bytes); input.position < input.end;) {
      const side: Side = input.byte();
      const keyStart = input.advance(input.int());
      const keyEnd = input.position;
      const rowSize = input.int();
      const rowStart = input.advance(Math.max(0, rowSize));
      const version = side === Side.Source ? input.double() : 0;
      const time = side === Side.Source ? input.double() : 0;
      if (!wants(bytes, keyStart, keyEnd)) continue;

      const name = bytes.toString('latin1', keyStart, keyEnd);
      let account = accounts.get(name);
      if (!account) {
        const key = copy(keyStart, keyEnd);
        account = {
          key,
          published: null,
          source: null,
          entries: 0,
          sourceEntries: 0,
          forced: false,
          version: 0,
          time: 0,
        };
        accounts.set(name, account);
      }
      const row = rowSize < 0 ? null : withRows ? copy(rowStart, rowStart + rowSize) : SOME_ROW;
      if (side === Side.Forced) account.forced = true;
      else if (side === Side.Published) {
        account.published = row;
        account.entries++;
      } else {
        account.source = row;
        account.sourceEntries++;
        account.version = version;
        account.time = time;
      }
    }
  }
  return [...accounts.values()];
}
