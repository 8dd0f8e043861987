import type { EncodedReader } from '#libs/contracts/sink';
import { rowsMoved, type SnapshotRow, type SnapshotRows } from '#libs/contracts/source';
import { ByteWriter, type EncodedRow } from '#libs/core/change';
import { RowThrottle } from '#libs/engine/applier';

/** A row of the source. Its own key is what topics and repairs use. */
export interface SourceRow {
  own: SnapshotRow;
  spelled: EncodedRow;
}

/** A target's rows, within the sink's throttle. */
export async function* throttledScan(
  reader: EncodedReader,
  rowsPerSecond: number | undefined,
  signal: AbortSignal,
): AsyncGenerator<EncodedRow[]> {
  const throttle = rowsPerSecond ? new RowThrottle(rowsPerSecond, 1000) : undefined;
  for await (const rows of reader.scan()) {
    yield rows;
    signal.throwIfAborted();
    await throttle?.admit(rows.length, signal);
  }
}

/** Reads the two sides of a verification, as often as it is asked to. */
export class Sides {
  constructor(
    private readonly snapshot: SnapshotRows,
    readonly reader: EncodedReader,
    private readonly rowsPerSecond: number | undefined,
    private readonly signal: AbortSignal,
  ) {}

  targetPages(): AsyncGenerator<EncodedRow[]> {
    return throttledScan(this.reader, this.rowsPerSecond, this.signal);
  }

  /** The rows at these places of the snapshot, which has been read once. */
  async *sourceAt(places: Iterable<number>): AsyncGenerator<SourceRow[]> {
    const wanted = Float64Array.from(places).sort();
    let at = 0;
    const next = (): number => wanted[at] ?? Infinity;
    for await (const chunk of this.snapshot.again(next)) {
      const out = new ByteWriter();
      const rows: SnapshotRow[] = [];
      for (; next() < chunk.end; at++) {
        const row = chunk.write(out, next());
        if (!row) throw rowsMoved();
        rows.push(row);
      }
      const spelled = await this.reader.normalize(rows);
      yield rows.map((own, i) => ({ own, spelled: spelled[i]! }));
    }
  }
}
