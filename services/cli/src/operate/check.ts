import { count, counted } from '#libs/core/errors';
import { check as runChecks, FEW_PIPELINES, shareFindings, type CheckGroup } from '#libs/engine/operations';
import { entryChecks } from './entries.js';
import { findingLines } from './layout.js';
import { say, sayJson, type Operation } from './session.js';

const MARKS = { ok: 'ok     ', warning: 'warning', failed: 'FAILED ' };

export async function check(operation: Operation, flags: { json?: boolean }): Promise<number> {
  const { context, pipelines, selection, signal, withProgress } = operation;
  for (const { source, sinks } of selection) for (const endpoint of [source, ...sinks]) endpoint.options();
  const groups: CheckGroup[] = [];
  const run = async (onGroup: (group: CheckGroup) => unknown): Promise<void> => {
    for (const some of [entryChecks(operation), runChecks(context, pipelines, signal)]) {
      for await (const group of some) {
        groups.push(group);
        await onGroup(group);
      }
    }
  };
  if (flags.json) await run(({ name, findings }) => sayJson(JSON.stringify({ name, findings })));
  else if (pipelines.length <= FEW_PIPELINES) await run((group) => say(groupLines(group).join('\n')));
  else {
    const total = pipelines.reduce((sum, { sinks }) => sum + 1 + sinks.length, 1);
    await withProgress((onProgress) =>
      run(() => onProgress({ label: 'check', done: groups.length, total, unit: 'checks' })),
    );
    say(summaryLines(groups).join('\n'));
  }
  const failures = groups
    .flatMap(({ findings }) => findings)
    .filter(({ outcome }) => outcome === 'failed').length;
  if (!flags.json && failures === 0)
    say(
      'Not checked: the rows that a run would change, and whether it would hold any. "tailrace plan" shows those.',
    );
  if (!flags.json) say(failures === 0 ? 'No check failed.' : `${counted(failures, 'check')} failed.`);
  return failures === 0 ? 0 : 1;
}

function groupLines({ name, findings }: CheckGroup): string[] {
  return [
    name,
    ...findings.map(({ outcome, subject, detail }) => `  ${MARKS[outcome]} ${subject}: ${detail}`),
  ];
}

/** For many pipelines: each problem once, then what they all depend on, and a count of those that passed. */
function summaryLines(groups: readonly CheckGroup[]): string[] {
  const findings = groups.flatMap(({ place, findings }) =>
    place ? findings.map((each) => ({ ...each, ...place })) : [],
  );
  const problems = findingLines(
    shareFindings(findings),
    ({ outcome, subject }) => `${MARKS[outcome].trim()} ${subject}`,
  );
  const withOutcome = (...outcomes: string[]): number =>
    new Set(findings.filter(({ outcome }) => outcomes.includes(outcome)).map(({ pipeline }) => pipeline))
      .size;
  const [all, flawed, failed] = [
    withOutcome('ok', 'warning', 'failed'),
    withOutcome('warning', 'failed'),
    withOutcome('failed'),
  ];
  return [
    ...(problems.length > 0 ? [...problems, ''] : []),
    ...groups.filter(({ place }) => !place).flatMap(groupLines),
    '',
    `${counted(all, 'pipeline')}: ${count(failed)} failed, ${count(flawed - failed)} with warnings, ${count(all - flawed)} ok.`,
    'For every finding of a pipeline, with its own statements, add --pipeline NAME.',
  ];
}
