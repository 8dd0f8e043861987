import type { Progress } from '#libs/core/async';

/** The pace is that of so long a past, which evens out batches and still follows a change of throttle. */
const WINDOW_MS = 30_000;
const LEAST_SPAN_MS = 500;

/** Estimates when work will end, from how fast it has lately gone. */
export class TimeLeft {
  private readonly samples = new Map<string, { at: number; done: number }[]>();

  /** Notes where the work stands. Undefined until it has been seen to move, and once it is done. */
  secondsFor({ label, done, total = 0 }: Progress, now: number = Date.now()): number | undefined {
    const earlier = this.samples.get(label) ?? [];
    // The wait for the first row says nothing of the pace, and a count that fell belongs to another pass.
    const startsAnew = done === 0 || done < (earlier.at(-1)?.done ?? 0);
    const samples = [
      ...(startsAnew ? [] : earlier.filter(({ at }) => at >= now - WINDOW_MS)),
      { at: now, done },
    ];
    this.samples.set(label, samples);
    const [span, gained] = [now - samples[0]!.at, done - samples[0]!.done];
    if (span < LEAST_SPAN_MS || gained === 0 || done >= total) return undefined;
    return Math.max(1, Math.round(((total - done) / gained) * (span / 1000)));
  }
}
