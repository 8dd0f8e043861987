// The events that a step would publish, kept where they can be read again and nobody else sees them.
import type { SnapshotChunk, SnapshotRows } from '#libs/contracts/source';
import { ByteReader, ByteWriter } from '#libs/core/change';
import type { Definition } from '#libs/engine/pipeline';
import { Spill, type SpillFile } from '#libs/platform/duckdb';
import { wirePrefix } from '#libs/platform/kafka';
import { setImmediate } from 'node:timers/promises';
import type { PublishedRow } from '../resync/published-state.js';

/** Their places start at 0, and their keys have the wire prefix. */
export interface PlannedEvents {
  /** The one that their rows are in. */
  readonly definition: Definition;
  readonly places: number;
  all(): AsyncIterable<PublishedRow[]>;
  /** Those at these ascending places. */
  at(places: readonly number[]): AsyncIterable<PublishedRow[]>;
}

const BLOCK_BYTES = 250_000;

/** Events that cannot be made a second time, in the scratch folder. */
export class SpooledEvents implements PlannedEvents {
  places = 0;
  private readonly spill: Spill;

  constructor(
    readonly definition: Definition,
    file: SpillFile,
  ) {
    this.spill = new Spill(file, BLOCK_BYTES);
  }

  add(key: Buffer, row: Buffer | null): void {
    const out = this.spill.record;
    out.int(key.length);
    out.int(row?.length ?? -1);
    out.raw(key);
    if (row) out.raw(row);
    this.spill.endRecord();
    this.places++;
  }

  async *all(): AsyncGenerator<PublishedRow[]> {
    let place = 0;
    for (const block of this.spill.blocks()) {
      const input = new ByteReader(Buffer.from(block));
      const { buffer } = input;
      const rows: PublishedRow[] = [];
      while (input.position < input.end) {
        const [keyBytes, rowBytes] = [input.int(), input.int()];
        const keyStart = input.advance(keyBytes + Math.max(0, rowBytes));
        const keyEnd = keyStart + keyBytes;
        const rowStart = rowBytes < 0 ? -1 : keyEnd;
        rows.push({ buffer, keyStart, keyEnd, rowStart, rowEnd: input.position, place: place++ });
      }
      yield rows;
      await setImmediate();
    }
  }

  async *at(places: readonly number[]): AsyncGenerator<PublishedRow[]> {
    const wanted = new Set(places);
    for await (const rows of this.all()) {
      yield rows.filter(({ place }) => wanted.delete(place));
      if (wanted.size === 0) return;
    }
  }
}

/** A first snapshot. It is as large as the source, and is read from there again. */
export class SnapshotEvents implements PlannedEvents {
  constructor(
    readonly definition: Definition,
    /** Its `all` has ended. */
    private readonly snapshot: SnapshotRows,
  ) {}

  get places(): number {
    return this.snapshot.places;
  }

  async *all(): AsyncGenerator<PublishedRow[]> {
    let next = 0;
    for await (const chunk of this.snapshot.again(() => (next < this.places ? next : Infinity))) {
      next = chunk.end;
      yield rowsIn(chunk, this.definition).filter(({ rowStart }) => rowStart >= 0);
    }
  }

  async *at(places: readonly number[]): AsyncGenerator<PublishedRow[]> {
    const wanted = new Set(places);
    let at = 0;
    for await (const chunk of this.snapshot.again(() => places[at] ?? Infinity)) {
      while (places[at]! < chunk.end) at++;
      yield rowsIn(chunk, this.definition).filter(({ place }) => wanted.has(place));
    }
  }
}

/** Those that have a key. */
export function rowsIn(chunk: SnapshotChunk, { schemaIds }: Definition): PublishedRow[] {
  const [prefix, out] = [wirePrefix(schemaIds.key), new ByteWriter()];
  const rows: PublishedRow[] = [];
  for (let place = chunk.first; place < chunk.end; place++) {
    const keyStart = out.length;
    out.raw(prefix);
    const row = chunk.write(out, place, keyStart);
    if (row) rows.push(row);
  }
  return rows;
}
