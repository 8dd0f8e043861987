import { counted, someOf, TailraceError } from '#libs/core/errors';
import {
  drop as dropPlanned,
  isEmpty,
  labelOf,
  planDrop,
  requireStopped,
  type DropPlan,
  type Remnant,
} from '#libs/engine/operations';
import { createInterface } from 'node:readline';
import type { Filter } from '../project.js';
import { say, type Operation } from './session.js';

export async function drop(
  { context, kafka, signal }: Operation,
  flags: Filter & { yes?: boolean },
): Promise<number> {
  const all = await planDrop(context, flags);
  await requireStopped(kafka, all);
  const plans = all.filter((plan) => !isEmpty(plan));
  if (plans.length === 0) {
    say(`Nothing is stored for ${someOf(all.map(labelOf))}.`);
    return 0;
  }
  say([...plans.flatMap(planLines), 'No row of any target is removed.', ...laterLines(plans)].join('\n'));
  if (!flags.yes) {
    if (!(await isConfirmed(`Drop ${someOf(plans.map(labelOf))}?`, signal))) {
      say('Nothing was dropped.');
      return 1;
    }
    await requireStopped(kafka, plans);
  }

  let incomplete = 0;
  for (const plan of plans) {
    const remnants = await dropPlanned(context, plan, signal);
    const isComplete = remnants.every(({ isOptional }) => isOptional);
    say(
      [`${labelOf(plan)}: ${isComplete ? 'dropped' : 'partly dropped'}`, ...remnantLines(remnants)].join(
        '\n',
      ),
    );
    if (!isComplete) incomplete++;
  }
  if (incomplete > 0)
    say('Fix the cause, or have an admin delete what is left. Then run this command again.');
  return incomplete > 0 ? 1 : 0;
}

function planLines(plan: DropPlan): string[] {
  const { topics, groups, subjects, records, sinks, isInConfig, otherConfig } = plan;
  const item = (kind: string, text: string): string => `  ${kind.padEnd(8)} ${text}`;
  const written = sinks.filter(({ streams, target }) => streams.length > 0 && target);
  const notes = [
    isInConfig
      ? 'It is still in the config, so the next run starts it anew.'
      : 'It is not in this config. Make sure that no other config with this topics.prefix has it.',
    ...(otherConfig ? [`It last ran from another config, ${otherConfig}.`] : []),
    ...written
      .filter(({ through }) => !through)
      .map(({ name, target }) => `Any offsets of ${name} stay in ${target}, where they do no harm.`),
  ];
  return [
    `Dropping ${labelOf(plan)} removes:`,
    ...topics.map((topic) => item('topic', topic)),
    ...groups.map((group) => item('group', group)),
    ...subjects.map((subject) => item('subject', subject)),
    ...(records > 0
      ? [item('state', `${counted(records, 'record')} in the checkpoints, control and status topics`)]
      : []),
    ...written
      .filter(({ through }) => through)
      .map(({ name, target }) => item('offsets', `of ${name}, for ${target}`)),
    ...notes,
    '',
  ];
}

function laterLines(plans: readonly DropPlan[]): string[] {
  if (!plans.some(({ sinks }) => sinks.some(({ streams }) => streams.length > 0))) return [];
  return [
    'Warning: a target keeps the rows that its source deletes after this. If it is synced again, they are reported as extra, and "tailrace verify --repair --prune" deletes them.',
  ];
}

function remnantLines(remnants: readonly Remnant[]): string[] {
  return remnants.map(({ what, reason }) => `  Could not remove ${what}. ${reason}`);
}

async function isConfirmed(question: string, signal: AbortSignal): Promise<boolean> {
  if (!process.stdin.isTTY) {
    throw new TailraceError(
      'USAGE_NOT_CONFIRMED',
      'Nothing was dropped, as there is no terminal to ask on. Add --yes to remove what is listed.',
    );
  }
  // The terminal itself edits the line, so Ctrl-C stays a signal. The end of the input is a no.
  const lines = createInterface({ input: process.stdin, terminal: false, signal });
  process.stderr.write(`${question} This cannot be undone. [y/N] `);
  const { value = '' } = (await lines[Symbol.asyncIterator]().next()) as { value?: string };
  lines.close();
  return /^y(es)?$/i.test(value.trim());
}
