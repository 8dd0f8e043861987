import { rowsMoved, type SnapshotChunk, type SnapshotRows } from '#libs/contracts/source';
import { ByteWriter, keyBytes, rowBytes, WordViews } from '#libs/core/change';
import {
  SortedCursor,
  SortedSpill,
  type DigestDiff,
  type KeyDigests,
  type KeyPair,
  type SpillFile,
} from '#libs/platform/duckdb';
import { setImmediate } from 'node:timers/promises';
import type { PublishedSide } from './published-side.js';
import { UNKNOWN_ROW } from './published-state.js';

export type Difference = Pick<KeyPair, 'key' | 'published' | 'source' | 'version' | 'time'>;

/** What was published for a key of the source. */
const enum Before {
  None,
  Unknown,
  Row,
}

interface Window {
  end: number;
  rows: SortedSpill;
  befores: SortedCursor;
}

/** The snapshot's places are cut into so many stretches, of which a window takes whole ones. */
const STRETCHES = 4096;
/** What a `SortedSpill` adds to an entry, at most. */
const ENTRY_OVERHEAD = 8;
/** Added to the room where one window is not enough, since each may have to read the whole topic. */
const WINDOW_MEMORY_BYTES = 2 ** 25;
/** Beside so much room that memory would save hardly a pass, and the largest tables have the least to spare. */
const AMPLE_ROOM_BYTES = 2 ** 28;
/** With more windows than this, reading the whole topic for each costs more than the rest of the resync. */
const MOST_PASSES = 3;
/** Narrower rows keep to the room that the digests had, whatever their order. */
const WIDE_ROW_BYTES = 512;
/** About what one jump in a topic fetches. */
const JUMP_BYTES = 2 ** 20;
const BATCH_BYTES = 2 ** 21;
const BEFORE_SIZES = { block: 30_000, part: 2 ** 23 };

/**
 * The rows of the source that are to be published, each beside the row that it replaces. The snapshot is read once more,
 * window by window. Before each, the replaced rows are fetched from the topics and put in the snapshot's order. A window
 * is as large as fits the room that the digests had, so the scratch folder does not grow, even if every row differs.
 * The exception is wide rows in a new order, for which it takes up to `spareBytes`.
 */
export class ChangedRows {
  /** By the source's place: the key's check, and a {@link Before}. */
  private readonly wanted: SortedSpill;
  /** By the published place: the source's. */
  private readonly replaced: SortedSpill;
  private readonly stretch: number;
  private readonly bytesByStretch = new Float64Array(STRETCHES);
  private readonly out = new ByteWriter();
  private readonly views = new WordViews();

  constructor(
    private readonly snapshot: SnapshotRows,
    private readonly published: PublishedSide,
    private readonly digests: DigestDiff,
    private readonly file: SpillFile,
    private readonly keyPrefix: Buffer,
    private readonly spareBytes: number,
  ) {
    this.wanted = new SortedSpill(file, 0, snapshot.places);
    this.replaced = new SortedSpill(file, 0, published.places);
    this.stretch = Math.ceil(snapshot.places / STRETCHES);
  }

  add({ source, target, check }: KeyDigests): void {
    const { wanted, replaced } = this;
    const before = !target.hasRow ? Before.None : target.size === 0 ? Before.Unknown : Before.Row;
    wanted.entry.int(check);
    wanted.entry.byte(before);
    wanted.add(source.place);
    if (before !== Before.Row) return;
    replaced.entry.safeLong(source.place);
    replaced.add(target.place);
    this.bytesByStretch[Math.floor(source.place / this.stretch)]! += target.size + ENTRY_OVERHEAD;
  }

  async *fetch(): AsyncGenerator<Difference[]> {
    const room = this.makeRoom();
    const wanted = new SortedCursor(this.wanted);
    if (wanted.place === Infinity) return;
    // Before the snapshot is opened, so that its pages and the topic's are not in memory together.
    let window = yield* this.openWindow(wanted.place, room);
    for await (const chunk of this.snapshot.again(() => wanted.place)) {
      while (wanted.place < chunk.end) {
        if (wanted.place >= window.end) {
          window.rows.clear();
          window = yield* this.openWindow(wanted.place, room);
        }
        yield this.pair(chunk, wanted, window.befores, Math.min(chunk.end, window.end));
      }
    }
  }

  /** How many bytes of replaced rows a window may have. */
  private makeRoom(): number {
    const { file, spareBytes } = this;
    const needed = this.bytesByStretch.reduce((sum, bytes) => sum + bytes);
    const free = file.size - file.used;
    if (needed <= free) return free;
    const added = free < AMPLE_ROOM_BYTES ? WINDOW_MEMORY_BYTES : 0;
    const room = free + added;
    const isWide = needed > Math.max(MOST_PASSES * room, WIDE_ROW_BYTES * this.replaced.count);
    if (isWide && spareBytes > room && this.jumps(room) * JUMP_BYTES > needed) return free + spareBytes;
    if (added > 0) file.addMemory(added);
    return room;
  }

  /** How often a replaced row is in another window than the one before it in the topics. */
  private jumps(room: number): number {
    const { stretch } = this;
    const windows = new Int32Array(STRETCHES);
    for (let at = 0; at < STRETCHES;) {
      const end = this.windowEnd(at * stretch, room) / stretch;
      windows.fill(at, at, end);
      at = end;
    }
    let [jumps, last] = [0, 0];
    for (const batch of this.replaced.batches()) {
      for (let i = 0; i < batch.places.length; i++) {
        const window = windows[Math.floor(batch.entry(i).safeLong() / stretch)]!;
        if (window !== last) jumps++;
        last = window;
      }
    }
    return jumps;
  }

  private async *openWindow(first: number, room: number): AsyncGenerator<Difference[], Window> {
    const end = this.windowEnd(first, room);
    const rows = yield* this.fetchReplaced(first, end);
    return { end, rows, befores: new SortedCursor(rows) };
  }

  private windowEnd(first: number, room: number): number {
    const { bytesByStretch, stretch } = this;
    let at = Math.floor(first / stretch);
    let bytes = bytesByStretch[at]!;
    while (++at < STRETCHES && (bytes += bytesByStretch[at]!) <= room);
    return at * stretch;
  }

  /** The published rows that the source's rows from `first` up to `end` replace, by the source's place. */
  private async *fetchReplaced(first: number, end: number): AsyncGenerator<Difference[], SortedSpill> {
    const rows = new SortedSpill(this.file, first, Math.min(end, this.snapshot.places), BEFORE_SIZES);
    for (const batch of this.replaced.batches()) {
      const [places, sourcePlaces]: [number[], number[]] = [[], []];
      batch.places.forEach((place, i) => {
        const sourcePlace = batch.entry(i).safeLong();
        if (sourcePlace < first || sourcePlace >= end) return;
        places.push(place);
        sourcePlaces.push(sourcePlace);
      });
      let at = 0;
      for await (const found of this.published.at(places)) {
        for (const { buffer, rowStart, rowEnd, place } of found) {
          at = places.indexOf(place, at);
          rows.entry.copy(this.views.of(buffer), rowStart, rowEnd);
          rows.add(sourcePlaces[at]!);
        }
        yield [];
      }
      await setImmediate();
    }
    return rows;
  }

  /** Some of the wanted rows before the place `end`. One whose published row could not be fetched has changed since. */
  private pair(chunk: SnapshotChunk, wanted: SortedCursor, befores: SortedCursor, end: number): Difference[] {
    const { out } = this;
    const differences: Difference[] = [];
    for (out.length = 0; wanted.place < end && out.length < BATCH_BYTES; wanted.advance()) {
      const keyStart = out.length;
      out.raw(this.keyPrefix);
      const row = chunk.write(out, wanted.place, keyStart);
      const { entry } = wanted;
      if (!row || row.rowStart < 0 || this.digests.checkOf(row) !== entry.int()) throw rowsMoved();
      const before: Before = entry.byte();
      let published: Buffer | null = before === Before.None ? null : UNKNOWN_ROW;
      if (before === Before.Row) {
        if (befores.place !== wanted.place) continue;
        const { buffer, position, end: rowEnd } = befores.entry;
        published = buffer.subarray(position, rowEnd);
        befores.advance();
      }
      differences.push({
        key: keyBytes(row),
        published,
        source: rowBytes(row),
        version: row.version,
        time: row.time,
      });
    }
    return differences;
  }
}
