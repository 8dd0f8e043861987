import {
  decodeScanned,
  encodeScanned,
  SchemaCodecs,
  type Batch,
  type CommitSink,
  type CommitWriter,
  type DifferenceKind,
  type EncodedReader,
  type Offsets,
  type SinkContext,
  type VersionShare,
  type TargetPlan,
  type Writer,
} from '#libs/contracts/sink';
import { encodedRow, type PipelineSchema, type Row } from '#libs/core/change';
import type { Finding } from '#libs/core/errors';
import { locate, type Place } from './catalog/catalog.js';
import { inspect, type Layout } from './catalog/layout.js';
import { checkTarget } from './check/check.js';
import { PostgresCommitWriter } from './commits/commit-writer.js';
import { planTarget } from './check/plan.js';
import { Connection } from './connection/connection.js';
import { describeDatabase } from './connection/database-url.js';
import { explain } from './connection/sql-errors.js';
import type { PostgresOptions } from './options.js';
import { prepareTable } from './schema/prepare.js';
import { OffsetStore } from './state/offsets.js';
import { otherWriters, overlappingTargets } from './state/other-writers.js';
import { VersionTable } from './state/versions.js';
import { TableReader } from './table-reader.js';
import { oneNaN } from './values/one-nan.js';
import { BatchWriter } from './write/batch-writer.js';
import { tellsEqualRows } from './write/differences.js';
import { TableChanged } from './write/write-changes.js';

const ONE_SNAPSHOT = 'ISOLATION LEVEL REPEATABLE READ';

/** Keeps one Postgres table equal to a pipeline. A batch's rows and offsets are one transaction. */
export class PostgresSink implements CommitSink {
  private readonly db: Connection;
  private readonly offsets: OffsetStore;
  private readonly versions: VersionTable;
  private writer: BatchWriter | undefined;

  constructor(
    private readonly options: PostgresOptions,
    private readonly context: SinkContext,
  ) {
    this.db = new Connection(options, context);
    this.offsets = new OffsetStore(context);
    this.versions = new VersionTable(this.db, options, context);
  }

  /** It must see each key to know its spelling, and leaves an equal row alone by itself. */
  get rewritesEqualRows(): boolean {
    return this.writer?.layout.spellings === 'tracked';
  }

  get skipsEqualRows(): boolean {
    return this.writer !== undefined && tellsEqualRows(this.writer.layout);
  }

  get changesKeys(): boolean {
    return this.writer?.lostKeys.exist ?? false;
  }

  prepare(schema: PipelineSchema): Promise<void> {
    return this.explained(() => this.fit(schema, true));
  }

  claim(partitions: number[]): Promise<Offsets> {
    return this.explained(() => this.offsets.claim(this.db, this.writer!.layout.place, partitions));
  }

  apply(batch: Batch): Promise<void> {
    return this.explained(async () => {
      for (;;) {
        try {
          return await this.writer!.write(batch);
        } catch (error) {
          if (!(error instanceof TableChanged)) throw error;
          await this.fit(this.writer!.layout.schema, false);
        }
      }
    });
  }

  commitWriter(): CommitWriter {
    const writer = new PostgresCommitWriter(this.db, this.offsets, this.versions, this.options, this.context);
    return {
      claim: (schema, slots) => this.explained(() => writer.claim(schema, slots)),
      recordVersion: (share, slots) => this.explained(() => writer.recordVersion(share, slots)),
      apply: (commit) => this.explained(() => writer.apply(commit)),
      generation: () => this.explained(() => writer.generation()),
    };
  }

  recordVersion(share: VersionShare, offsets: Offsets): Promise<void> {
    const { place } = this.writer!.layout;
    const fence = this.offsets.compareAndSet(place, { from: offsets, to: offsets }, [...share.partitions]);
    return this.explained(() => this.versions.record(place, share, fence));
  }

  scan(schema: PipelineSchema): AsyncGenerator<Row[]> {
    return this.scanAfter(schema);
  }

  async *scanAfter(schema: PipelineSchema, key?: Row): AsyncGenerator<Row[]> {
    const codecs = new SchemaCodecs(schema);
    for await (const rows of (await this.encodedReader(schema)).scan(key))
      yield rows.map((row) => decodeScanned(codecs, row));
  }

  async lookup(schema: PipelineSchema, keys: Row[]): Promise<Row[]> {
    const codecs = new SchemaCodecs(schema);
    const reader = await this.encodedReader(schema);
    const rows = await reader.lookup(keys.map((key) => encodedRow(codecs.key.encode(key), null)));
    return rows.map((row) => decodeScanned(codecs, row));
  }

  async normalize(schema: PipelineSchema, rows: Row[]): Promise<Row[]> {
    const codecs = new SchemaCodecs(schema);
    const encoded = rows.map((row) => encodeScanned(codecs, row));
    const spelled = await (await this.encodedReader(schema)).normalize(encoded);
    return spelled.map((row, i) => (row === encoded[i] ? rows[i]! : decodeScanned(codecs, row)));
  }

  async encodedReader(schema: PipelineSchema): Promise<EncodedReader> {
    const reader = new TableReader(this.db, await this.explained(() => this.inspect(schema)));
    const withOneNaN = oneNaN(schema.columns);
    return {
      scan: (after) => this.explainedPages(reader.scan(after)),
      lookup: (keys) => this.explained(() => reader.lookup(keys)),
      normalize: (rows) => this.explained(() => reader.normalize(withOneNaN(rows))),
    };
  }

  otherWriters(): Promise<Writer[]> {
    return this.explained(async () => {
      const place = await this.place();
      return place.oid === null ? [] : otherWriters(this.db, place, this.context);
    });
  }

  overlappingTargets(): Promise<string[]> {
    return this.explained(async () => {
      const place = await this.place();
      return place.oid === null ? [] : overlappingTargets(this.db, place, this.options);
    });
  }

  tolerates(): DifferenceKind[] {
    if (this.options.strategy === 'updateOnly') return ['missing', 'extra'];
    return this.options.deletes === 'ignore' ? ['extra'] : [];
  }

  plan(schema: PipelineSchema): Promise<TargetPlan> {
    return this.explained(async () =>
      planTarget(this.db, this.options, this.offsets, await this.inspect(schema)),
    );
  }

  async check(schema: PipelineSchema, holdsCommits: boolean = false): Promise<Finding[]> {
    const { db, options } = this;
    const findings: Finding[] = [];
    try {
      for await (const finding of checkTarget(db, options, schema, () => this.inspect(schema), holdsCommits))
        findings.push(finding);
    } catch (error) {
      const subject = findings.length === 0 ? 'connection' : 'table';
      findings.push({ subject, outcome: 'failed', detail: this.explain(error).message });
    }
    return findings;
  }

  close(): Promise<void> {
    return this.db.close();
  }

  private async fit(schema: PipelineSchema, mayRename: boolean): Promise<void> {
    const layout = await prepareTable(this.db, this.options, this.context, schema, mayRename);
    this.writer = new BatchWriter(this.db, this.offsets, layout);
  }

  private async place(): Promise<Place> {
    const { db, options } = this;
    return (
      this.writer?.layout.place ?? db.transaction([], () => locate(db, options.table, options.stateSchema))
    );
  }

  private inspect(schema: PipelineSchema): Promise<Layout> {
    return this.db.transaction([], () => inspect(this.db, this.options, this.context, schema), ONE_SNAPSHOT);
  }

  private async *explainedPages<T>(pages: AsyncIterable<T>): AsyncGenerator<T> {
    try {
      yield* pages;
    } catch (error) {
      throw this.explain(error);
    }
  }

  private explained<T>(work: () => Promise<T>): Promise<T> {
    return work().catch((error: unknown) => {
      throw this.explain(error);
    });
  }

  private explain(error: unknown): Error {
    return explain(error, `Postgres at ${describeDatabase(this.options.url)}`);
  }
}
