import type { DuckDBDataChunk } from '@duckdb/node-api';
import duckdb from '@duckdb/node-bindings';
import { setImmediate } from 'node:timers/promises';
import type { Session } from './session.js';
import type { Block, BlockFile } from './staging.js';

const BUCKETS = 256;

/**
 * Finds out whether any of many 64-bit hashes repeats. They are dealt into buckets, whose full blocks go to one scratch
 * file, and each bucket is then looked through alone. DuckDB would take all the memory it may before it spilled.
 */
export class HashSpill {
  /** Each bucket's open block. A hash is two words. */
  private readonly open: Int32Array;
  private readonly filled = new Int32Array(BUCKETS);
  private readonly spilled: Block[][] = Array.from({ length: BUCKETS }, () => []);
  private readonly file: BlockFile;

  constructor(
    private readonly session: Session,
    private readonly blockWords: number = 8192,
  ) {
    this.open = new Int32Array(BUCKETS * blockWords);
    this.file = session.blockFile();
  }

  /** Takes a query whose one column is a `hash(…)`. */
  async add(sql: string): Promise<void> {
    for await (const chunk of this.session.chunks(sql)) this.deal(chunk);
  }

  /** False only if no hash repeats. */
  async mayRepeat(): Promise<boolean> {
    const { blockWords, open, filled, spilled } = this;
    const mostBlocks = Math.max(...spilled.map((blocks) => blocks.length));
    // Distinct hashes spread evenly, so this is one key many times over. Reading it all in is not needed to see that.
    if (mostBlocks > 2 + (4 * this.file.size) / (BUCKETS * blockWords * 4)) return true;
    const words = new Int32Array((mostBlocks + 1) * blockWords);
    const slots = new Int32Array(2 ** Math.ceil(Math.log2(words.length)));
    for (const [bucket, blocks] of spilled.entries()) {
      for (const [i, block] of blocks.entries()) this.file.read(block, words.subarray(i * blockWords));
      words.set(
        open.subarray(bucket * blockWords, bucket * blockWords + filled[bucket]!),
        blocks.length * blockWords,
      );
      if (hasRepeat(words, blocks.length * blockWords + filled[bucket]!, slots.fill(0))) return true;
      if (blocks.length > 0) await setImmediate();
    }
    return false;
  }

  close(): void {
    this.file.close();
  }

  private deal(chunk: DuckDBDataChunk): void {
    const { blockWords, open, filled } = this;
    const bytes = duckdb.vector_get_data(duckdb.data_chunk_get_vector(chunk.chunk, 0), chunk.rowCount * 8);
    const words = new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length / 4);
    for (let i = 0; i < words.length; i += 2) {
      const bucket = words[i + 1]! & (BUCKETS - 1);
      const at = bucket * blockWords + filled[bucket]!;
      open[at] = words[i]!;
      open[at + 1] = words[i + 1]!;
      if ((filled[bucket]! += 2) === blockWords) this.spill(bucket);
    }
  }

  private spill(bucket: number): void {
    const block = this.open.subarray(bucket * this.blockWords, (bucket + 1) * this.blockWords);
    this.spilled[bucket]!.push(this.file.append(block));
    this.filled[bucket] = 0;
  }
}

/** `slots` is an empty open-addressed table, for the places in `words` of the hashes' upper halves. */
function hasRepeat(words: Int32Array, length: number, slots: Int32Array): boolean {
  const mask = slots.length - 1;
  for (let i = 0; i < length; i += 2) {
    let slot = words[i]! & mask;
    for (let other; (other = slots[slot]!) !== 0; slot = (slot + 1) & mask)
      if (words[other - 1] === words[i] && words[other] === words[i + 1]) return true;
    slots[slot] = i + 1;
  }
  return false;
}
