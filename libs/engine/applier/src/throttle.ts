import { sleep } from '#libs/core/async';

const USE_WINDOW_MS = 5000;
/** Batches shrink as more workers wait, so that each has its turn soon, but to no less than this part of a whole one. */
const SMALLEST_PART = 1 / 16;

/** Paces rows. It starts with nothing saved up and saves at most one batch, so that restarts cannot add up to a burst. Workers that share one take turns. */
export class RowThrottle {
  private waiting = 0;
  /** The time up to which the budget is spent. */
  private spentUntil: number;
  private recent: { at: number; rows: number }[] = [];

  constructor(
    private readonly rate: number | (() => number),
    private readonly batchMs: number,
    private readonly clock: { now(): number; sleep(ms: number, signal: AbortSignal): Promise<void> } = {
      now: Date.now,
      sleep,
    },
  ) {
    this.spentUntil = clock.now();
  }

  /** The most rows in a batch. */
  get batchRows(): number {
    const part = Math.max(SMALLEST_PART, 1 / (this.waiting + 1));
    return Math.max(1, Math.floor((this.rowsPerSecond * this.batchMs * part) / 1000));
  }

  private get rowsPerSecond(): number {
    return typeof this.rate === 'number' ? this.rate : this.rate();
  }

  /** Waits until these rows may be written. */
  async admit(rows: number, signal: AbortSignal): Promise<void> {
    const msPerRow = 1000 / this.rowsPerSecond;
    this.spentUntil =
      Math.max(this.spentUntil, this.clock.now() - this.batchRows * msPerRow) + rows * msPerRow;
    this.waiting++;
    if (this.spentUntil > this.clock.now())
      await this.clock.sleep(this.spentUntil - this.clock.now(), signal);
    this.waiting--;
    signal.throwIfAborted();
    this.recent.push({ at: this.clock.now(), rows });
  }

  /** From 0 to 1, over the last few seconds. */
  use(): number {
    this.recent = this.recent.filter(({ at }) => at > this.clock.now() - USE_WINDOW_MS);
    return Math.min(
      1,
      (this.recent.reduce((sum, { rows }) => sum + rows, 0) * 1000) / USE_WINDOW_MS / this.rowsPerSecond,
    );
  }
}
