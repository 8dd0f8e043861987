import { keyBytes, rowBytes, RowCodec } from '#libs/core/change';
import type { Definition } from '#libs/engine/pipeline';
import { WIRE_PREFIX_BYTES } from '#libs/platform/kafka';
import {
  converter,
  publishedRow,
  valuesOf,
  type PublishedRow,
  type Records,
} from '../resync/published-state.js';
import type { PlannedEvents } from './planned-events.js';

/** What the topics hold, and then what a run would add to them, all in one definition's schema. */
export class PlannedRecords implements Records {
  constructor(
    private readonly definition: Definition,
    private readonly published: Records | undefined,
    private readonly planned: readonly PlannedEvents[],
  ) {}

  get places(): number {
    return this.planned.reduce((sum, { places }) => sum + places, this.published?.places ?? 0);
  }

  async *all(): AsyncGenerator<PublishedRow[]> {
    if (this.published) yield* this.published.all();
    for (const { events, first } of this.stretches()) yield* this.adopted(events, events.all(), first);
  }

  async *at(places: readonly number[]): AsyncGenerator<PublishedRow[]> {
    if (this.published) yield* this.published.at(places);
    for (const { events, first } of this.stretches()) {
      const own = places.map((place) => place - first).filter((at) => at >= 0 && at < events.places);
      if (own.length > 0) yield* this.adopted(events, events.at(own), first);
    }
  }

  /** Those of some records that a sink would apply, as it gets them: keys have no prefix, and a delete has no row. */
  forSinks(records: readonly PublishedRow[]): PublishedRow[] {
    const rows: PublishedRow[] = [];
    for (const record of records) {
      const { buffer, keyStart, keyEnd, rowEnd, place } = record;
      const values = valuesOf(rowBytes(record));
      const isReadable = record.rowStart < 0 || values !== undefined;
      if (!isReadable || buffer.readInt32BE(keyStart + 1) !== this.definition.schemaIds.key) continue;
      const rowStart = values ? rowEnd - values.length : -1;
      rows.push({ buffer, keyStart: keyStart + WIRE_PREFIX_BYTES, keyEnd, rowStart, rowEnd, place });
    }
    return rows;
  }

  close(): void {
    this.published?.close();
  }

  private *stretches(): Generator<{ events: PlannedEvents; first: number }> {
    let first = this.published?.places ?? 0;
    for (const events of this.planned) {
      yield { events, first };
      first += events.places;
    }
  }

  private async *adopted(
    { definition }: PlannedEvents,
    batches: AsyncIterable<PublishedRow[]>,
    first: number,
  ): AsyncGenerator<PublishedRow[]> {
    const [from, to] = [definition, this.definition].map(({ schema }) => new RowCodec(schema.columns));
    const convert =
      definition.schemaIds.row === this.definition.schemaIds.row ? undefined : converter(from!, to!);
    for await (const rows of batches) {
      for (const row of rows) row.place += first;
      yield convert
        ? rows.map((row) =>
            row.rowStart < 0 ? row : publishedRow(keyBytes(row), convert(rowBytes(row)!), row.place),
          )
        : rows;
    }
  }
}
