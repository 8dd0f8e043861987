import type { Sink } from '#libs/contracts/sink';
import type { SnapshotRows } from '#libs/contracts/source';
import { withScope, type OnProgress } from '#libs/core/async';
import type { PipelineConfig, SinkConfig } from '#libs/core/config';
import { count, counted, TailraceError } from '#libs/core/errors';
import type { Session } from '#libs/platform/duckdb';
import type { OperationContext } from '../operation-context.js';
import { refreshAudit } from '../status/audits.js';
import { Comparison } from './comparison.js';
import { differences, type Findings } from './findings.js';
import { FlightMarks } from './in-flight.js';
import { tooEarly, withSnapshot } from './source-rows.js';

export {
  differences,
  sampleOf,
  type DifferenceKind,
  type Findings,
  type Sample,
  type Verification,
} from './findings.js';
export { throttledScan } from './sides.js';

/** Compares a sink with its source by digests of their values, and fetches only the rows that differ. */
export async function verifySink(
  context: OperationContext,
  pipeline: PipelineConfig,
  sink: SinkConfig,
  options: { samples: number; signal: AbortSignal; onProgress?: OnProgress },
): Promise<Findings> {
  const { signal } = options;
  const { checkpoints } = context.kafka;
  const definition = await context.definition(pipeline.name);
  const settledEpoch = (): number => {
    const checkpoint = checkpoints.checkpoint(pipeline.name);
    if (!checkpoint) throw tooEarly(pipeline.name, 'has lost its checkpoint and must resync');
    const { position, resync, epoch, held } = checkpoint;
    if (resync && held) {
      throw new TailraceError(
        'PIPELINE_UNSETTLED',
        `The resync of pipeline ${pipeline.name} is held, because it would delete ${count(held.deletes)} of the ${counted(held.rows, 'row')}. ` +
          `If that is meant, run "tailrace resume --allow-deletes --pipeline ${pipeline.name}", and try again when it has finished.`,
      );
    }
    if (resync || position === undefined)
      throw tooEarly(pipeline.name, resync ? 'is resyncing' : 'is still loading its snapshot');
    return epoch;
  };
  const epoch = settledEpoch();
  const marks = await FlightMarks.take(context, pipeline, sink, definition);

  const compare = (target: Sink, snapshot: SnapshotRows, session: Session): Promise<Findings> =>
    withScope(signal, async (scope) => {
      const sides = { pipeline: pipeline.name, sink, target, snapshot, schema: definition.schema };
      const comparison = await Comparison.open(sides, session, options.samples, scope);
      const rows = checkpoints.checkpoint(pipeline.name)?.rows ?? 0;
      const label = `${pipeline.name} → ${sink.name}`;
      const show = (done: number, total: number, note: string): void =>
        options.onProgress?.({ label, done, total, note });
      const { verification } = comparison;
      await comparison.readBoth(() => {
        // A row is compared once both sides have been read, so the bar keeps the pace of the slower.
        const total = rows || (snapshot.step.sourceRows ?? 0);
        show(Math.min(verification.sourceRows, verification.sinkRows), total, 'comparing');
      });
      if (await comparison.hasSuspects()) {
        show(verification.sourceRows, verification.sourceRows, 'fetching differences');
        await marks.collect((keys) => comparison.excuse(keys), signal);
        await comparison.judge();
      }
      return { verification: comparison.verification, keys: comparison.keys, keyless: comparison.keyless };
    });
  const findings = await context.withSink(pipeline.name, sink, definition.stream, signal, (target) =>
    withSnapshot(context, pipeline, definition, signal, (snapshot, session) =>
      compare(target, snapshot, session),
    ),
  );

  await checkpoints.table.sync(signal);
  if (differences(findings.verification) > 0 && settledEpoch() !== epoch)
    throw tooEarly(pipeline.name, 'resynced during the comparison');
  if (differences(findings.verification) === 0) await refreshAudit(context.kafka, pipeline.name, sink.name);
  return findings;
}
