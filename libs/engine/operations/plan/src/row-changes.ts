import { hasKey, SchemaCodecs, type DifferenceKind, type EncodedReader } from '#libs/contracts/sink';
import {
  encodedRow,
  keyBytes,
  keyText,
  rowBytes,
  type EncodedRow,
  type PipelineSchema,
} from '#libs/core/change';
import { sampleOf, throttledScan } from '#libs/engine/operations';
import type { PlannedRecords } from '#libs/engine/publisher';
import {
  DIFF_MEMORY_BYTES,
  DigestDiff,
  SpillFile,
  type KeyDigests,
  type Session,
} from '#libs/platform/duckdb';
import type { PlanOptions } from './plan.js';

/** Up to so many keys are looked up in the target. For more it is scanned. */
const MOST_LOOKED_UP = 20_000;
const ACTIONS = { missing: 'insert', different: 'update', extra: 'delete' } as const;

export interface PlannedRow {
  action: 'insert' | 'update' | 'delete';
  /** JSON text, as are the rows. */
  key: string;
  before: string | null;
  after: string | null;
  /** For an update: the columns that change. */
  columns: string[];
}

/** The net effect on a target. A row that is written with the values that it has is in no count. */
export interface RowChanges {
  insert: number;
  update: number;
  delete: number;
  /** Rows that the source lacks and that would stay. Null where the run would not look for them. */
  extra: number | null;
  samples: PlannedRow[];
}

export interface Sides extends PlanOptions {
  label: string;
  schema: PipelineSchema;
  /** What the sink would apply, in order. */
  records: PlannedRecords;
  reader: EncodedReader;
  isEmpty: boolean;
  /** The records have every row of the pipeline, so the target's others are extra. */
  seesAll: boolean;
  /** The differences that the sink leaves as they are. */
  leaves: DifferenceKind[];
  rowsPerSecond: number | undefined;
  /** About how many rows the pipeline has. */
  expectedRows: number;
}

interface Example {
  place: number;
  check: number;
}

/** With bytes of its own, so that keeping it does not keep the page that it came in. */
const copyOf = (row: EncodedRow): EncodedRow => encodedRow(Buffer.from(keyBytes(row)), rowBytes(row));

/** Puts each key's last record beside the target's row, by digests as `verify` does, and fetches a few whole. */
export class RowComparison {
  private readonly digests: DigestDiff;
  private readonly codecs: SchemaCodecs;
  private readonly counts = { missing: 0, different: 0, extra: 0 };
  /** Those with the lowest places, which take the least reading to find again. */
  private readonly examples: Record<DifferenceKind, Example[]> = { missing: [], different: [], extra: [] };
  /** The rows that no record speaks of, and the names of a few. */
  private readonly strangers = { count: 0, names: new Set<string>() };
  private readRows = 0;

  constructor(
    session: Session,
    private readonly sides: Sides,
  ) {
    this.digests = new DigestDiff(session, new SpillFile(session, DIFF_MEMORY_BYTES));
    this.codecs = new SchemaCodecs(sides.schema);
  }

  async readBoth(): Promise<void> {
    const { reader, isEmpty, expectedRows } = this.sides;
    const keys = await this.readRecords();
    if (isEmpty || keys?.length === 0) return;
    if (keys) return (await reader.lookup(keys)).forEach((row) => this.digests.target(row));
    let done = 0;
    for await (const rows of this.scan()) {
      for (const row of rows) if (hasKey(row)) this.digests.target(row);
      this.show((done += rows.length), expectedRows, 'target');
    }
  }

  /** After `readBoth`, and once. Gives how many rows the records leave, and how many others the target has. */
  async count(): Promise<{ rows: number; extra: number }> {
    const { strangers } = this;
    const { seesAll, leaves, samples } = this.sides;
    let rows = 0;
    await this.digests.settle((key) => {
      if (key.source.hasRow) rows++;
      if (key.source.entries > 0) this.sortOut(key);
      else if (seesAll && !leaves.includes('extra') && strangers.count++ < samples)
        strangers.names.add(key.name);
    }, true);
    return { rows, extra: strangers.count };
  }

  /** After `count`. With `prunes`, the extra rows are deleted too. */
  async changes({ prunes }: { prunes: boolean }): Promise<RowChanges> {
    const { counts, strangers } = this;
    const pruned = prunes ? strangers.count : 0;
    const samples = await this.fetchExamples();
    const room = this.sides.samples - samples.filter(({ action }) => action === 'delete').length;
    return {
      insert: counts.missing,
      update: counts.different,
      delete: counts.extra + pruned,
      extra: this.sides.seesAll ? strangers.count - pruned : null,
      samples: [...samples, ...(prunes && room > 0 ? (await this.fetchStrangers()).slice(0, room) : [])],
    };
  }

  /** Returns the records' keys, if looking those up will do. */
  private async readRecords(): Promise<EncodedRow[] | undefined> {
    const { records, seesAll, isEmpty, expectedRows, signal } = this.sides;
    let keys = seesAll || isEmpty ? undefined : new Map<string, EncodedRow>();
    for await (const batch of records.all()) {
      signal.throwIfAborted();
      const rows = records.forSinks(batch);
      (await this.spell(rows)).forEach((spelled, i) => this.digests.source(spelled, rows[i]!.place));
      for (const row of keys ? rows : [])
        keys!.set(keyText(row), encodedRow(Buffer.from(keyBytes(row)), null));
      if (keys && keys.size > MOST_LOOKED_UP) keys = undefined;
      this.show(
        (this.readRows += rows.length),
        seesAll || isEmpty ? expectedRows : records.places,
        'changes',
      );
    }
    return keys && [...keys.values()];
  }

  private sortOut(key: KeyDigests): void {
    const { source, target } = key;
    if (key.isEqual || (!source.hasRow && !target.hasRow)) return;
    const kind = !source.hasRow ? 'extra' : target.hasRow ? 'different' : 'missing';
    if (this.sides.leaves.includes(kind)) return;
    this.counts[kind]++;
    if (this.examples[kind].push({ place: source.place, check: key.check }) > 2 * this.sides.samples + 1000)
      this.lowest(kind);
  }

  /** Forgets the others. */
  private lowest(kind: DifferenceKind): Example[] {
    return (this.examples[kind] = this.examples[kind]
      .sort((a, b) => a.place - b.place)
      .slice(0, this.sides.samples));
  }

  /** One that has changed since it was counted is left out. */
  private async fetchExamples(): Promise<PlannedRow[]> {
    const { records, reader, isEmpty } = this.sides;
    const kinds = Object.keys(ACTIONS) as DifferenceKind[];
    const wanted = kinds.flatMap((kind) => this.lowest(kind).map((example) => ({ ...example, kind })));
    if (wanted.length === 0) return [];
    const found = new Map<number, EncodedRow>();
    for await (const batch of records.at(wanted.map(({ place }) => place).sort((a, b) => a - b)))
      for (const row of records.forSinks(batch)) found.set(row.place, copyOf(row));
    const examples = wanted.filter(({ place }) => found.has(place));
    const own = examples.map(({ place }) => found.get(place)!);
    const spelled = await this.spell(own);
    const held = new Map((isEmpty ? [] : await reader.lookup(own)).map((row) => [keyText(row), row]));
    return examples.flatMap(({ kind, check }, i) => {
      const sink = held.get(keyText(spelled[i]!));
      if (this.digests.checkOf(spelled[i]!) !== check || (kind === 'missing') === (sink !== undefined))
        return [];
      return this.sample(kind, own[i]!, { source: kind === 'extra' ? undefined : spelled[i], sink });
    });
  }

  /** A row that only the target has cannot be asked for by its key. */
  private async fetchStrangers(): Promise<PlannedRow[]> {
    const names = new Set(this.strangers.names);
    const samples: PlannedRow[] = [];
    for await (const rows of this.scan()) {
      for (const row of rows)
        if (hasKey(row) && names.delete(this.digests.nameOf(row)))
          samples.push(this.sample('extra', row, { sink: row }));
      if (names.size === 0) break;
    }
    return samples;
  }

  private sample(
    kind: DifferenceKind,
    own: EncodedRow,
    rows: { source?: EncodedRow; sink?: EncodedRow },
  ): PlannedRow {
    const { key, source, sink, columns } = sampleOf(this.codecs, kind, own, rows);
    return { action: ACTIONS[kind], key, before: sink, after: source, columns };
  }

  /** As the target would hold them. An empty one has nothing to match. */
  private async spell(rows: EncodedRow[]): Promise<readonly EncodedRow[]> {
    return this.sides.isEmpty || rows.length === 0 ? rows : this.sides.reader.normalize(rows);
  }

  private scan(): AsyncIterable<EncodedRow[]> {
    const { reader, rowsPerSecond, signal } = this.sides;
    return throttledScan(reader, rowsPerSecond, signal);
  }

  private show(done: number, total: number, note: string): void {
    this.sides.onProgress?.({ label: this.sides.label, done, total, note });
  }
}
