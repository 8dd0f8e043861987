// Looks at a step of changes before any is published: what each version does to the keys, and which must not go out.
import { countKeys, duplicateKeys, type Relation, type Step, type Transforms } from '#libs/contracts/source';
import { keyColumnsOf, type Row } from '#libs/core/change';
import type { PipelineConfig } from '#libs/core/config';
import type { TailraceError } from '#libs/core/errors';
import { exceedsGuard } from '#libs/engine/pipeline';
import type { Session } from '#libs/platform/duckdb';
import type { KeyIndex } from '../keys/key-index.js';
import type { Tallies, Tally } from '../keys/tally.js';
import { summarizeKeys } from '../keys/unique-changes.js';
import { winningChanges, type WinningChanges } from '../keys/winning-changes.js';
import { massDeleteHeld, type Hold } from './delete-guard.js';
import type { RowCursor } from './row-cursor.js';

/** A pipeline's transforms for one set of source columns, and its index of the keys that they give. */
export interface Shape {
  transforms: Transforms;
  index: KeyIndex;
}

export interface Counts {
  rows: number;
  repeatedKeys: number | undefined;
}

export interface ChangeSummary {
  before: Counts;
  /** After the versions that may be published. */
  after: Counts;
  /** The changes of keys in all its versions, and the rows that make them up: an update has two. */
  size: { changes: number; rows: number };
  /** The first version that must not be. */
  obstacle?: { version: number; error: TailraceError; hold?: Hold };
  /** A few keys that were found to have several rows. */
  repeated: Row[];
  /** The events, where the step's own rows do not give them. */
  winning?: WinningChanges;
  /** The step's rows in the order of their events, if they are few. */
  rows?: RowCursor[];
}

export async function summarizeChanges(
  session: Session,
  step: Step,
  relation: Relation,
  { transforms, index }: Shape,
  pipeline: PipelineConfig,
  known: Partial<Counts> & { allowedHolds: ReadonlySet<string> },
  /** With it the summary has the events in any case, as `winning`. */
  wantsEvents: boolean = false,
): Promise<ChangeSummary> {
  const counted = await countOnce(session, step, transforms, known);
  const wasUnique = counted.repeatedKeys === 0;
  const unique =
    wasUnique && !transforms.hasDeleteWhen && !wantsEvents
      ? await summarizeKeys(session, relation, transforms)
      : undefined;
  const staysUnique =
    unique &&
    (unique.added.size === 0 || (await index.find(session, await step.before!(), unique.added)).size === 0);
  const winning = staysUnique
    ? undefined
    : await winningChanges(session, step, relation, transforms, index, wasUnique);

  const tallies = (winning ?? unique!).tallies.inOrder();
  const gained = tallies.reduce((sum, { creates, deletes }) => sum + creates - deletes, 0);
  const before = {
    rows: counted.rows ?? Math.max(0, (step.sourceRows ?? 0) - gained),
    repeatedKeys: counted.repeatedKeys,
  };
  const tie = winning?.tie && {
    version: winning.tie.version,
    error: duplicateKeys(
      pipeline.name,
      `Version ${winning.tie.version} of the source`,
      keyColumnsOf(transforms.schema),
      winning.tie.examples,
    ),
  };
  const sound = tallies.filter(({ version }) => version < (tie?.version ?? Infinity));
  const { after, obstacle = tie } = guard(pipeline, before, sound, known.allowedHolds);
  const repeated = transforms.hasWinner ? [] : [...counted.examples, ...(winning?.repeated ?? [])];
  const size = sizeOf((winning ?? unique!).tallies);
  return { before, after, size, obstacle, repeated, winning, rows: unique?.rows };
}

function sizeOf(tallies: Tallies): ChangeSummary['size'] {
  const { updates } = tallies;
  const changes = tallies.inOrder().reduce((sum, { creates, deletes }) => sum + creates + deletes, updates);
  return { changes, rows: changes + updates };
}

/** A pipeline that did not start from a snapshot of its own does not know whether keys repeat, so they are counted. */
async function countOnce(
  session: Session,
  step: Step,
  transforms: Transforms,
  { rows, repeatedKeys }: Partial<Counts>,
): Promise<Partial<Counts> & { examples: Row[] }> {
  if (transforms.hasWinner) return { rows, examples: [] };
  if (repeatedKeys !== undefined) return { rows, repeatedKeys, examples: [] };
  const before = await step.before!();
  const { keys, repeated, examples } = await countKeys(
    session,
    { parts: () => before.liveRows(transforms.keySources) },
    transforms,
  );
  return { rows: keys, repeatedKeys: repeated, examples };
}

function guard(
  pipeline: PipelineConfig,
  before: Counts,
  tallies: Tally[],
  allowedHolds: ReadonlySet<string>,
): Pick<ChangeSummary, 'after' | 'obstacle'> {
  const after = { ...before };
  for (const { version, creates, deletes, repeated } of tallies) {
    // Under winnerBy, rows from before the pipeline's start are only estimated, so it can delete more than it knows of.
    const hold = { id: `version ${version}`, deletes, rows: Math.max(after.rows, deletes) };
    if (exceedsGuard(pipeline, hold.deletes, hold.rows) && !allowedHolds.has(hold.id))
      return { after, obstacle: { version, hold, error: massDeleteHeld(pipeline.name, hold) } };
    after.rows = Math.max(0, after.rows + creates - deletes);
    if (after.repeatedKeys !== undefined) after.repeatedKeys += repeated;
  }
  return { after };
}
