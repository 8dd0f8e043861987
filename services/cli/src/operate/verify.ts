import type { PipelineConfig } from '#libs/core/config';
import { counted, messageOf } from '#libs/core/errors';
import { count } from '#libs/engine/host/process';
import {
  awaitApplied,
  awaitRequests,
  differences,
  requestRepair,
  verifySink,
  type Findings,
  type Verification,
} from '#libs/engine/operations';
import { say, sayJson, withRawMembers, type Operation } from './session.js';

const LONGEST_SAMPLE = 400;

export interface VerifyFlags {
  repair?: boolean;
  prune?: boolean;
  json?: boolean;
  samples: number;
}

/** 0 only if every sink equals its source and none of that is rejected or in doubt, after the repair if one was asked for and could be applied. */
export async function verify(operation: Operation, flags: VerifyFlags): Promise<number> {
  let equal = true;
  for (const pipeline of operation.pipelines) {
    let findings = await compare(operation, pipeline, flags);
    if (flags.repair && (await repair(operation, pipeline, findings, flags)))
      findings = await compare(operation, pipeline, flags);
    equal &&=
      findings.length === pipeline.sinks.length &&
      findings.every(
        ({ verification }) =>
          differences(verification) + verification.rejected === 0 && !verification.warnings,
      );
  }
  return equal ? 0 : 1;
}

/** Leaves out a sink that cannot be read, after saying why. */
async function compare(
  { context, signal, withProgress }: Operation,
  pipeline: PipelineConfig,
  flags: VerifyFlags,
): Promise<Findings[]> {
  const all: Findings[] = [];
  for (const sink of pipeline.sinks) {
    sink.options();
    try {
      const findings = await withProgress((onProgress) =>
        verifySink(context, pipeline, sink, { samples: flags.samples, signal, onProgress }),
      );
      all.push(findings);
      if (flags.json) await sayJson(asJson(findings.verification));
      else say(asText(findings.verification).join('\n'));
    } catch (error) {
      if (signal.aborted) throw error;
      if (flags.json)
        await sayJson(JSON.stringify({ pipeline: pipeline.name, sink: sink.name, error: messageOf(error) }));
      else say(`${pipeline.name} → ${sink.name}: not compared. ${messageOf(error)}`);
    }
  }
  return all;
}

/** Returns whether a repair was made and has reached the sinks. */
async function repair(
  { context, kafka, signal, withProgress }: Operation,
  pipeline: PipelineConfig,
  findings: Findings[],
  flags: VerifyFlags,
): Promise<boolean> {
  const tell = (text: string): void => (flags.json ? kafka.log.info(text) : say(text));
  if (!flags.prune && findings.some(({ verification }) => verification.extra > 0))
    tell(`${pipeline.name}: extra rows stay; --prune deletes them.`);
  for (const { verification, keyless } of findings.filter((each) => each.keyless > 0))
    tell(
      `${pipeline.name} → ${verification.sink}: --prune cannot delete ${counted(keyless, 'extra row')} whose key is null or not of the source's type. Delete such rows in the target.`,
    );
  const ids = await requestRepair(kafka, pipeline.name, findings, flags.prune === true);
  if (ids.length === 0) return false;
  let applied = await withProgress((onProgress) =>
    awaitRequests(kafka, pipeline.name, ids, signal, undefined, onProgress),
  );
  for (const sink of pipeline.sinks) applied &&= await awaitApplied(context, pipeline, sink, signal);
  tell(
    applied
      ? `${pipeline.name}: repaired; comparing again.`
      : `${pipeline.name}: the repair is recorded. The services apply it when they next run.`,
  );
  return applied;
}

function asJson(verification: Verification): string {
  const samples = verification.samples.map((sample) => withRawMembers(sample, ['key', 'source', 'sink']));
  return withRawMembers({ ...verification, samples: `[${samples.join(',')}]` }, ['samples']);
}

function asText(verification: Verification): string[] {
  const {
    pipeline,
    sink,
    sourceRows,
    sourceVersion,
    missing,
    different,
    extra,
    inFlight,
    rejected,
    warnings = [],
    samples,
  } = verification;
  const wrong = `${count(missing)} missing, ${count(different)} different, ${count(extra)} extra`;
  const verdict =
    rejected > 0
      ? `${wrong}, ${count(rejected)} rejected`
      : differences(verification) + warnings.length > 0
        ? wrong
        : 'equal';
  const flying = inFlight > 0 ? `; ${count(inFlight)} with a change in flight were not compared` : '';
  const cut = (json: string): string =>
    json.length > LONGEST_SAMPLE ? `${json.slice(0, LONGEST_SAMPLE)}…` : json;
  return [
    `${pipeline} → ${sink}: ${verdict} (${counted(sourceRows, 'row')} at version ${sourceVersion}${flying})`,
    ...(rejected > 0
      ? [
          `  Rejected input reaches no sink. See "tailrace parked rejected --pipeline ${pipeline}", and fix it in the source.`,
        ]
      : []),
    ...warnings.map(
      ({ code, message }) => `  The pipeline's rows fall short of the source. ${code}: ${message}`,
    ),
    ...samples.flatMap((sample) => [
      `  ${sample.kind} ${cut(sample.key)}${sample.kind !== 'different' ? '' : sample.columns.length > 0 ? ` in ${sample.columns.join(', ')}` : ', which the target has more than once'}`,
      ...(sample.source ? [`    source: ${cut(sample.source)}`] : []),
      ...(sample.sink ? [`    sink:   ${cut(sample.sink)}`] : []),
    ]),
  ];
}
