import type { Change } from '#libs/contracts/sink';
import { keyText } from '#libs/core/change';
import { murmur2 } from '#libs/platform/kafka';
import type { AuditHost } from './host.js';
import type { Cause } from './journal.js';
import { reread } from './reread.js';
import { detached, TargetRows } from './target-rows.js';

const SAMPLE_ROWS = 16;
const MOST_SAMPLES = 4;
/** How far back the first sample is looked for in each partition. */
const SEED_OFFSETS = 256;
const FILTER_SIZE = 2 ** 14;
/** A target without offsets may be one whose application deletes rows, so one or two that are gone prove nothing. */
const FEWEST_WITHOUT_OFFSETS = 3;

type Sample = Map<string, Change>;

const slotOf = ({ buffer, keyStart, keyEnd }: Change): number =>
  murmur2(buffer, keyStart, keyEnd) & (FILTER_SIZE - 1);

/**
 * A few of the changes that were applied last for their keys. Looking them up tells whether the target was emptied,
 * replaced or restored, at a cost that does not grow with it, and even if rows were written to it since.
 */
export class RowSamples {
  /** Oldest first. Each is of one batch, or of all that a lookup has found in the target. */
  private samples: Sample[] = [];
  /** Marks the slots of the sampled keys, so that the write path need not make a string of each key. */
  private readonly filter = new Uint8Array(FILTER_SIZE);

  constructor(private readonly host: AuditHost) {}

  get hasRows(): boolean {
    return this.samples.some((sample) => [...sample.values()].some(({ deleted }) => !deleted));
  }

  /** Starts from the last records that the sink has passed. A restore may show in any partition, an emptying in each. */
  async seed(): Promise<void> {
    const { feed, positions, sink } = this.host;
    const passed = [...positions.settled].filter(([, to]) => to > 0).slice(0, SAMPLE_ROWS);
    const most = sink.wasRestored ? Math.ceil(SAMPLE_ROWS / passed.length) : SAMPLE_ROWS;
    const [rows, deletes]: [Change[], Change[]] = [[], []];
    for (const [partition, to] of passed) {
      const newest = new Map<string, Change>();
      for await (const { changes, damaged } of reread(
        this.host,
        feed,
        new Map([[partition, [to - SEED_OFFSETS, to]]]),
      )) {
        for (const change of changes) newest.set(keyText(change), change);
        for (const key of damaged) newest.delete(key.toString('latin1'));
      }
      const last = [...newest.values()].sort((a, b) => a.offset - b.offset);
      rows.push(
        ...spread(
          last.filter(({ deleted }) => !deleted),
          most,
        ).map(detached),
      );
      deletes.push(
        ...last
          .filter(({ deleted }) => deleted)
          .slice(-1)
          .map(detached),
      );
      if (!sink.wasRestored && rows.length >= SAMPLE_ROWS) break;
    }
    this.keep([sampleOf([...rows, ...deletes])]);
  }

  /** Takes a batch that the target has taken. */
  note(changes: readonly Change[], refused: ReadonlySet<Change>): void {
    if (changes.length === 0) return;
    const { filter, samples } = this;
    const picked = spread(changes, SAMPLE_ROWS).filter((change) => !refused.has(change));
    const sample = sampleOf(picked);
    for (const change of picked) filter[slotOf(change)] = 1;
    for (const change of changes) {
      if (filter[slotOf(change)] === 0) continue;
      const key = keyText(change);
      for (const older of samples) older.delete(key);
      // A history's batch can hold a key many times.
      if (sample.has(key) && change.offset > sample.get(key)!.offset) sample.delete(key);
    }
    const all = [...samples.filter(({ size }) => size > 0), sample];
    if (all.length > MOST_SAMPLES) all.splice(-2, 1);
    this.keep(all);
  }

  clear(): void {
    this.keep([]);
  }

  /** What has happened to the target, if anything. */
  async look(): Promise<Cause | undefined> {
    const { sink, positions } = this.host;
    const parked = this.host.parkedKeys();
    const tolerated = sink.tolerates?.() ?? [];
    const samples = this.samples.map((sample) =>
      [...sample.values()].filter((each) => !parked.has(keyText(each))),
    );
    const target = new TargetRows(sink, this.host.definition().schema);
    let { wrong } = await target.lookUp(samples.flat());
    const wasRewritten = await this.host.wasRewritten?.();
    // That may have been after the lookup.
    if (wasRewritten) ({ wrong } = await target.lookUp(samples.flat()));
    const lost = [...wrong.keys()].filter((change) => !tolerated.includes(wrong.get(change)!));

    const fewest = positions.areInTarget ? 1 : FEWEST_WITHOUT_OFFSETS;
    const oldest: Change[] = [];
    for (const sample of samples)
      if (oldest.length < fewest) oldest.push(...sample.filter(({ deleted }) => !deleted));
    const isGone = (change: Change): boolean => wrong.get(change) === 'missing' && lost.includes(change);
    if (oldest.length >= fewest && oldest.every(isGone)) return 'emptied';
    if (lost.length > 0 && (wasRewritten || (await sink.wasRestored?.(lost)))) return 'restored';

    const found = samples.flat().filter((change) => !wrong.has(change));
    this.keep([sampleOf([...found.slice(0, SAMPLE_ROWS), ...found.slice(-SAMPLE_ROWS)])]);
    return undefined;
  }

  private keep(samples: Sample[]): void {
    this.samples = samples;
    this.filter.fill(0);
    for (const sample of samples) for (const change of sample.values()) this.filter[slotOf(change)] = 1;
  }
}

function sampleOf(changes: readonly Change[]): Sample {
  return new Map(changes.map((change) => [keyText(change), detached(change)]));
}

/** Up to so many, evenly apart, and the last among them. */
function spread<T>(items: readonly T[], most: number): T[] {
  const count = Math.min(most, items.length);
  return Array.from({ length: count }, (_, i) => items[Math.ceil(((i + 1) * items.length) / count) - 1]!);
}
