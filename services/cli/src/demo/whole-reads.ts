import { sleep } from '#libs/core/async';
import type { Shop } from './shop.js';

const READ_EVERY_MS = 10;

/** Reads the table of the sink with `consistency: commit` again and again, and counts the reads that saw a part of a commit. */
export class WholeReads {
  reads = 0;
  torn = 0;

  constructor(private readonly shop: Shop) {}

  /** `work` makes one commit and waits until it is applied. */
  async during<T>(work: () => Promise<T>): Promise<T> {
    const before = await this.shop.reportDigest();
    const seen: string[] = [];
    let isWorking = true;
    const read = async (): Promise<void> => {
      for (; isWorking; await sleep(READ_EVERY_MS)) seen.push(await this.shop.reportDigest());
    };
    const [result] = await Promise.all([work().finally(() => (isWorking = false)), read()]);
    const after = await this.shop.reportDigest();
    this.reads += seen.length;
    this.torn += seen.filter((digest) => digest !== before && digest !== after).length;
    return result;
  }
}
