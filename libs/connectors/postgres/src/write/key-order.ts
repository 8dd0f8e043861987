import type { Change } from '#libs/contracts/sink';
import { ByteReader, readValue, type ColumnType } from '#libs/core/change';

/** As many as a number holds exactly. */
const RANK_BYTES = 6;

/** One column of the keys. Sorting numbers is fast, and leaves the collector no strings to carry around. */
interface KeyColumn {
  ranks: Float64Array;
  /** For text and binary, where each value lies in its change's buffer. Its bytes settle equal ranks. */
  bounds?: { starts: Int32Array; ends: Int32Array };
}

/**
 * The changes in about the order of the key's index, so that neighbours share its pages, and often the table's. The
 * order is the same on every run; it need not be the server's own.
 */
export function inKeyOrder(changes: Change[]): Change[] {
  const positions = new Int32Array(changes.length);
  for (let i = 0; i < changes.length; i++) positions[i] = changes[i]!.keyStart;
  const columns = (changes[0]?.codecs.key.columns ?? []).map(({ type }) =>
    readColumn(changes, positions, type),
  );
  const compare = (a: number, b: number): number => {
    for (let at = 0; at < columns.length; at++) {
      const { ranks, bounds } = columns[at]!;
      if (ranks[a] !== ranks[b]) return ranks[a]! < ranks[b]! ? -1 : 1;
      if (!bounds) continue;
      const { starts, ends } = bounds;
      const order = compareBytes(
        changes[a]!.buffer,
        starts[a]!,
        ends[a]!,
        changes[b]!.buffer,
        starts[b]!,
        ends[b]!,
      );
      if (order !== 0) return order;
    }
    return 0;
  };
  const sorted: Change[] = [];
  for (const i of sortedPositions(columns[0]?.ranks ?? new Float64Array(changes.length), compare))
    sorted.push(changes[i]!);
  return sorted;
}

/**
 * Sorts natively by the upper bits of the first column's ranks, each with its position in the lower bits. That is several
 * times as fast as with `compare`, which is left to order those whose upper bits are equal.
 */
function sortedPositions(ranks: Float64Array, compare: (a: number, b: number) => number): Uint32Array {
  const count = ranks.length;
  let [least, most] = [Infinity, -Infinity];
  for (let i = 0; i < count; i++) {
    least = Math.min(least, ranks[i]!);
    most = Math.max(most, ranks[i]!);
  }
  const slots = 2 ** (32 - Math.clz32(count));
  const steps = 2 ** 52 / slots;
  const packed = new Float64Array(count);
  // With ranks that are all equal, or not all finite, there are no upper bits.
  for (let i = 0; i < count; i++)
    packed[i] = (Math.floor(((ranks[i]! - least) / (most - least)) * steps) || 0) * slots + i;
  packed.sort();

  const positions = new Uint32Array(count);
  for (let start = 0, end = 0; start < count; start = end) {
    const base = Math.floor(packed[start]! / slots) * slots;
    for (; end < count && packed[end]! < base + slots; end++) positions[end] = packed[end]! - base;
    if (end - start > 1) positions.subarray(start, end).sort(compare);
  }
  return positions;
}

/** Reads the value at each of `positions`, and moves them past it. A long may lose its last digits: such keys are neighbours anyway. */
function readColumn(changes: Change[], positions: Int32Array, type: ColumnType): KeyColumn {
  const ranks = new Float64Array(changes.length);
  const isBytes = type.kind === 'string' || type.kind === 'binary';
  const isLong = type.kind === 'long' || type.kind === 'timestamp' || type.kind === 'timestamp_ntz';
  const starts = new Int32Array(isBytes ? changes.length : 0);
  const input = new ByteReader();
  for (let i = 0; i < changes.length; i++) {
    input.reset(changes[i]!.buffer, positions[i]!, changes[i]!.keyEnd);
    if (isBytes) starts[i] = input.advance(input.int());
    else ranks[i] = isLong ? input.safeLong() : Number(readValue(input, type));
    positions[i] = input.position;
  }
  if (!isBytes) return { ranks };
  const ends = positions.slice();
  const shared = sharedPrefix(changes, starts, ends);
  for (let i = 0; i < changes.length; i++) {
    const { buffer } = changes[i]!;
    let rank = 0;
    for (let at = starts[i]! + shared, left = RANK_BYTES; left > 0; at++, left--)
      rank = rank * 256 + (at < ends[i]! ? buffer[at]! : 0);
    ranks[i] = rank;
  }
  return { ranks, bounds: { starts, ends } };
}

/** How many bytes all the values start with. */
function sharedPrefix(changes: Change[], starts: Int32Array, ends: Int32Array): number {
  const first = changes[0]!.buffer.subarray(starts[0], ends[0]);
  let shared = first.length;
  for (let i = 1; i < changes.length && shared > 0; i++) {
    const { buffer } = changes[i]!;
    const start = starts[i]!;
    const most = Math.min(shared, ends[i]! - start);
    for (shared = 0; shared < most && buffer[start + shared] === first[shared];) shared++;
  }
  return shared;
}

function compareBytes(
  a: Buffer,
  aStart: number,
  aEnd: number,
  b: Buffer,
  bStart: number,
  bEnd: number,
): number {
  for (let i = aStart, j = bStart; i < aEnd && j < bEnd; i++, j++) if (a[i] !== b[j]) return a[i]! - b[j]!;
  return aEnd - aStart - (bEnd - bStart);
}
