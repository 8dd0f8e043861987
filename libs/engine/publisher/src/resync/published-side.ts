import { keyBytes, keyColumnsOf, rowBytes, RowCodec, rowConverter, type Row } from '#libs/core/change';
import type { Definition, Schemas } from '#libs/engine/pipeline';
import { DigestDiff, SortedSpill, type Session, type SpillFile } from '#libs/platform/duckdb';
import { WIRE_PREFIX_BYTES, wirePrefix } from '#libs/platform/kafka';
import { publishedRow, UNKNOWN_ROW, valuesOf, type PublishedRow, type Records } from './published-state.js';

/** What a resync publishes even where both sides agree. */
export interface Republish {
  /** Without the wire prefix. */
  keys: Buffer[];
  everyRow: boolean;
}

type NewKey = (key: Buffer, published: Buffer | null) => Buffer | undefined;

/**
 * The published side of a comparison. Its places are those of the topics' records, then those of the same records under
 * the present key, and then those of the keys to republish.
 *
 * Sinks pass over records of a retired key. So each row that is still published under one is entered under its new key
 * too: it is then written again if the source has it, and deleted from the targets if not. With `everyRow`, so is each
 * deleted key that gives a new one, since a sink may not have reached its delete in time.
 */
export class PublishedSide {
  /** The places of the rows that are still published under a retired key. */
  retired: SortedSpill | undefined;
  private newKeyOf: NewKey | undefined;

  /** Without `republish`, retired keys are left out. */
  constructor(
    private readonly state: Records,
    private readonly schemas: Schemas,
    private readonly definition: Definition,
    private readonly republish: Republish | undefined,
  ) {}

  get places(): number {
    return 2 * this.state.places + (this.republish?.keys.length ?? 0);
  }

  async enterIn(
    diff: DigestDiff,
    session: Session,
    file: SpillFile,
    pause: (rowsRead?: number) => unknown,
  ): Promise<void> {
    const { state, republish } = this;
    const { schemaIds, retiredKeyIds } = this.definition;
    const retired = republish && retiredKeyIds.length > 0 ? new DigestDiff(session, file) : undefined;
    for await (const rows of state.all()) {
      for (const row of rows) {
        if (row.buffer.readInt32BE(row.keyStart + 1) === schemaIds.key) diff.target(row, row.place);
        else retired?.target(row, row.place);
      }
      await diff.dropSuperseded(false);
      if (!republish?.everyRow) await retired?.dropSuperseded(false);
      await pause(rows.length);
    }
    await diff.dropSuperseded(true);
    if (retired) await this.carryOver(retired, diff, file, pause);
    for (let place = 2 * state.places; place < this.places; place++)
      diff.mark(this.keyToRepublish(place), place);
  }

  /** The entries at these ascending places. */
  async *at(places: readonly number[]): AsyncGenerator<PublishedRow[]> {
    const { state } = this;
    const within = (stretch: number): number[] =>
      places.filter((place) => Math.floor(place / state.places) === stretch);
    yield* state.at(within(0));
    for await (const rows of state.at(within(1).map((place) => place - state.places)))
      yield rows.flatMap((row) => this.underNewKey(row) ?? []);
    const keys = places.filter((place) => place >= 2 * state.places);
    if (keys.length > 0) yield keys.map((place) => this.keyToRepublish(place));
  }

  /** The entries at the places of a list. */
  async *listed(list: SortedSpill | undefined): AsyncGenerator<PublishedRow[]> {
    for (const { places } of list?.batches() ?? []) yield* this.at(Array.from(places));
  }

  /** Ends the connection that `at` has opened. It may be used again. */
  close(): void {
    this.state.close();
  }

  private async carryOver(
    retired: DigestDiff,
    diff: DigestDiff,
    file: SpillFile,
    pause: () => unknown,
  ): Promise<void> {
    const lasts = new SortedSpill(file, 0, this.state.places);
    await retired.settle(({ target }) => {
      if (target.hasRow || this.republish!.everyRow) lasts.add(target.place);
    }, true);
    this.newKeyOf = await newKeys(this.schemas, this.definition);
    this.retired = new SortedSpill(file, 0, this.state.places);
    for await (const rows of this.listed(lasts)) {
      for (const row of rows) {
        if (row.rowStart >= 0) this.retired.add(row.place);
        const carried = this.underNewKey(row);
        if (carried && row.rowStart >= 0) diff.target(carried, carried.place);
        else if (carried) diff.mark(carried, carried.place);
      }
      await pause();
    }
    lasts.clear();
  }

  private underNewKey(row: PublishedRow): PublishedRow | undefined {
    const key = this.newKeyOf!(keyBytes(row), rowBytes(row));
    return key && publishedRow(key, row.rowStart < 0 ? null : UNKNOWN_ROW, this.state.places + row.place);
  }

  private keyToRepublish(place: number): PublishedRow {
    const key = this.republish!.keys[place - 2 * this.state.places]!;
    return publishedRow(Buffer.concat([wirePrefix(this.definition.schemaIds.key), key]), null, place);
  }
}

/** The present key of a record under a retired one, from its row or else from its key. Undefined if that has a null. */
async function newKeys(schemas: Schemas, { schema, schemaIds, retiredKeyIds }: Definition): Promise<NewKey> {
  const prefix = wirePrefix(schemaIds.key);
  const [rowCodec, keyCodec] = [new RowCodec(schema.columns), new RowCodec(keyColumnsOf(schema), 'key')];
  const converters = new Map<number, (key: Buffer) => Row>();
  for (const id of retiredKeyIds) {
    const codec = (await schemas.load(id))?.codec;
    if (!codec) continue;
    const convert = rowConverter(codec.columns, keyCodec.columns);
    converters.set(id, (key) => convert(codec.decode(key, WIRE_PREFIX_BYTES)));
  }
  return (key, published) => {
    const bytes = valuesOf(published);
    const row = bytes && rowCodec.decode(bytes);
    const values = row
      ? schema.key.map((position) => row[position]!)
      : converters.get(key.readInt32BE(1))?.(key);
    return values && !values.includes(null) ? Buffer.concat([prefix, keyCodec.encode(values)]) : undefined;
  };
}
