import { decodeKey, encodedReaderOf, hasKey, SchemaCodecs, type Sink } from '#libs/contracts/sink';
import { duplicateKeys, SHOWN_KEYS, type SnapshotRows } from '#libs/contracts/source';
import { inParallel } from '#libs/core/async';
import { ByteWriter, encodedRow, type EncodedRow, type PipelineSchema } from '#libs/core/change';
import type { SinkConfig } from '#libs/core/config';
import { inputsIn } from '#libs/engine/pipeline';
import {
  DIFF_MEMORY_BYTES,
  DigestDiff,
  SpillFile,
  type KeyDigests,
  type Session,
} from '#libs/platform/duckdb';
import { sampleOf, type DifferenceKind, type Findings, type Verification } from './findings.js';
import { Sides } from './sides.js';
import { WrongRows } from './wrong-rows.js';

export interface Subject {
  pipeline: string;
  sink: SinkConfig;
  schema: PipelineSchema;
  target: Sink;
  snapshot: SnapshotRows;
}

/** A sink beside its source. Keys and rows are compared as the target spells them. */
export class Comparison implements Findings {
  readonly verification: Verification;
  keys: Findings['keys'] = { wrong: [], extra: [] };
  keyless = 0;
  private readonly codecs: SchemaCodecs;
  private readonly digests: DigestDiff;

  private constructor(
    private readonly subject: Subject,
    private readonly sides: Sides,
    session: Session,
    private readonly mostSamples: number,
    private readonly scope: AbortController,
  ) {
    this.codecs = new SchemaCodecs(subject.schema);
    this.digests = new DigestDiff(session, new SpillFile(session, DIFF_MEMORY_BYTES));
    this.verification = {
      ...{
        pipeline: subject.pipeline,
        sink: subject.sink.name,
        sourceVersion: subject.snapshot.step.version,
      },
      ...{ sourceRows: 0, sinkRows: 0, missing: 0, different: 0, extra: 0, inFlight: 0, rejected: 0 },
      samples: [],
    };
  }

  /** It aborts `scope` when the read of one side fails, to end that of the other. */
  static async open(
    subject: Subject,
    session: Session,
    mostSamples: number,
    scope: AbortController,
  ): Promise<Comparison> {
    const { target, schema, snapshot, sink } = subject;
    const sides = new Sides(
      snapshot,
      await encodedReaderOf(target, schema),
      sink.throttle.rowsPerSecond,
      scope.signal,
    );
    return new Comparison(subject, sides, session, mostSamples, scope);
  }

  /** At the same time, so that the wait for the target's pages is spent on the source. */
  readBoth(onRead?: () => void): Promise<void> {
    const reads = [
      (): Promise<void> => this.readSource(onRead),
      (): Promise<void> => this.readTarget(onRead),
    ];
    return inParallel(reads, reads.length, (read) =>
      read().catch((error: unknown) => {
        this.scope.abort(error);
        throw error;
      }),
    );
  }

  /** Whether any key differs. Throws if the source repeats one, since one of its rows would then win by chance. */
  async hasSuspects(): Promise<boolean> {
    const repeated: number[] = [];
    const tolerated = this.tolerated;
    let found = false;
    await this.digests.settle((key) => {
      if (key.source.entries > 1 && repeated.length < SHOWN_KEYS) repeated.push(key.source.place);
      found ||= differenceOf(key, tolerated) !== undefined;
    }, false);
    if (repeated.length === 0) return found;

    const examples: EncodedRow[] = [];
    for await (const rows of this.sides.sourceAt(repeated))
      examples.push(...rows.map(({ spelled }) => spelled));
    const { pipeline, sink, sourceVersion } = this.verification;
    const where = `Version ${sourceVersion} of the source, as sink ${sink} tells keys apart,`;
    const keys = examples.map((row) => decodeKey(this.codecs, row));
    throw duplicateKeys(pipeline, where, [...this.codecs.key.columns], keys);
  }

  /** Takes keys that have a change on its way. A row that the target would refuse keeps its own key, so both spellings are marked. */
  async excuse(keys: Buffer[]): Promise<void> {
    const own = keys.map((key) => encodedRow(key, null));
    (await this.sides.reader.normalize(own)).forEach((spelled, i) => {
      this.digests.mark(spelled);
      if (spelled !== own[i]) this.digests.mark(own[i]!);
    });
  }

  /** Counts the differences that are not excused, and fetches their keys and samples. */
  async judge(): Promise<void> {
    const { verification, tolerated, mostSamples } = this;
    const samplesLeft = {
      missing: mostSamples,
      different: mostSamples,
      extra: mostSamples - verification.extra,
    };
    const wrong = new WrongRows(this.sides, this.digests, this.codecs, samplesLeft);
    await this.digests.settle((key) => {
      const kind = differenceOf(key, tolerated);
      if (!kind) return;
      if (key.mark.entries > 0) return void verification.inFlight++;
      verification[kind]++;
      wrong.add(kind, key);
    }, true);
    const { keys, samples } = await wrong.fetch();
    this.keys = keys;
    verification.samples = verification.samples.concat(samples);
  }

  private get tolerated(): DifferenceKind[] {
    return this.subject.target.tolerates?.() ?? [];
  }

  private async readSource(onRead?: () => void): Promise<void> {
    const { verification, digests, sides } = this;
    const { snapshot } = this.subject;
    const out = new ByteWriter();
    for await (const chunk of snapshot.all()) {
      this.scope.signal.throwIfAborted();
      const rows = [];
      out.length = 0;
      for (let place = chunk.first; place < chunk.end; place++) {
        if (chunk.isRemoved(place)) continue;
        const row = chunk.write(out, place);
        if (row) rows.push(row);
        else verification.rejected++;
      }
      const spelled = await sides.reader.normalize(rows);
      for (let i = 0; i < rows.length; i++) digests.source(spelled[i]!, rows[i]!.place);
      verification.sourceRows += rows.length;
      onRead?.();
    }
    for await (const reject of snapshot.step.rejects?.() ?? []) verification.rejected += inputsIn(reject);
    const grave = snapshot.step.warnings?.()?.filter(({ severity }) => severity) ?? [];
    if (grave.length > 0) verification.warnings = grave.map(({ code, message }) => ({ code, message }));
  }

  private async readTarget(onRead?: () => void): Promise<void> {
    const { verification, digests } = this;
    for await (const rows of this.sides.targetPages()) {
      for (const row of rows) {
        if (hasKey(row)) digests.target(row);
        else if (!this.tolerated.includes('extra')) {
          verification.extra++;
          if (this.keyless++ < this.mostSamples)
            verification.samples.push(sampleOf(this.codecs, 'extra', row, { sink: row }));
        }
      }
      verification.sinkRows += rows.length;
      onRead?.();
    }
  }
}

function differenceOf(key: KeyDigests, tolerated: DifferenceKind[]): DifferenceKind | undefined {
  const { source, target } = key;
  if (source.entries + target.entries === 0 || (target.entries === 1 && key.isEqual)) return undefined;
  const kind = source.entries === 0 ? 'extra' : target.entries === 0 ? 'missing' : 'different';
  return tolerated.includes(kind) ? undefined : kind;
}
