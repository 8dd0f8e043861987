import type { Needs, Part, SourceWarning, Step } from '#libs/contracts/source';
import type { Session } from '#libs/platform/duckdb';
import { PLACE_COLUMNS } from '../columns/column-set.js';
import type { SourceFile } from '../discovery/file-set.js';
import type { Taken } from '../discovery/selection.js';
import { EDITION, STATE_FORMAT, toJson, type Entry, type Plan, type Position } from '../state.js';
import { FileReading, type Reading, type StepMaking } from './file-reading.js';
import { Ledger } from './ledger.js';
import { withoutRepeats } from './staged-rows.js';
import { doubtWarnings, overruleWarnings, staleWarning } from './warnings.js';
import { Workspace } from './workspace.js';

/** A step this small is published in one transaction, and so never needs a replay. */
const SMALL_STEP_BYTES = 512 * 1024;
/** About how much room a file takes in the scratch folder for each of its bytes, if it is packed. */
const ROOM_PER_BYTE = 10;

export type Aim = Pick<Plan, 'previous' | 'whole' | 'caughtUp' | 'last'>;

export interface FileStep extends Step {
  reading: Reading;
  release(): Promise<void>;
}

export async function makeStep(
  making: StepMaking,
  listing: readonly SourceFile[],
  aim: Aim,
): Promise<FileStep> {
  const { selection, context } = making;
  const { previous, whole } = aim;
  const version = (previous?.version ?? 0) + 1;
  const files = selection
    .upTo(listing, aim.last, whole)
    .map((taken) => (whole ? { ...taken, rowsBefore: 0 } : taken));
  const gone = selection.gone(listing);
  const isStale =
    previous !== undefined && (previous.isStale === true || selection.optionsChangedSince(previous));
  const workspace = await Workspace.create(context.engine);
  try {
    const reading = await new FileReading(making, workspace, previous).read(files, version, whole && isStale);
    const isOutranked = files.some((taken) => taken.isOutranked);
    // In one part, a late file's rows are overruled before they can be published.
    const { parts, bytes } = await reading.staged.finish(isOutranked || files.some(({ again }) => again));
    const ledger = new Ledger(making, files, gone, whole);
    ledger.record(reading, version);
    const isArchived = gone.some((name) => !ledger.changes.has(name));
    if (isStale && isArchived) reading.notes.push(archivedNote(gone[0]!));
    const position: Position = {
      format: STATE_FORMAT,
      version,
      columns: reading.known,
      edition: previous ? previous.edition : EDITION,
      habits: reading.habits,
      readWith: selection.readWith,
      isStale: (isStale && !whole && !isArchived) || undefined,
      hasRewrites: !whole && hasRewrites(making, previous, files),
    };
    const plan: Plan = {
      ...aim,
      format: STATE_FORMAT,
      position,
      digest: selection.digestOf(files),
      rows:
        whole || context.keyed ? undefined : [...reading.outcomes].map(([name, { rows }]) => [name, rows]),
    };
    let needs: Needs | undefined;
    // A row that is published once more could only overrule those of the newer files that are gone.
    const trimmed = (part: string): string =>
      isOutranked && needs?.key?.length ? withoutRepeats(part, needs.key) : part;
    return {
      kind: 'upserts',
      columns: reading.staged.columns,
      position: toJson(position),
      version,
      caughtUp: aim.caughtUp,
      plan: whole || bytes > SMALL_STEP_BYTES ? toJson(plan) : undefined,
      entries: ledger.changes,
      retyped: previous && selection.retypes(previous),
      outlivesRows: isArchived || position.hasRewrites,
      narrow: (given) => void (needs = given),
      parts: (_: Session, skip?: number) => partsOf(parts.map(trimmed), skip),
      rejects: () => reading.rejects,
      outdates: ledger.outdated(),
      warnings: () => warningsOf(making, listing, position, ledger, needs),
      release: () => workspace.remove(),
      reading,
    };
  } catch (error) {
    await workspace.remove();
    throw error;
  }
}

/** A position of the first edition does not say, so any step after its first may have been one. */
function hasRewrites(
  { selection, context }: StepMaking,
  previous: Position | undefined,
  files: Taken[],
): boolean {
  if (!previous || !context.keyed) return false;
  const isRewritten = ({ file, rowsBefore }: Taken): boolean =>
    rowsBefore > 0 && selection.entryOf(file.name)!.etag !== file.etag;
  return (previous.hasRewrites ?? previous.version > 1) || files.some(isRewritten);
}

function warningsOf(
  { context }: StepMaking,
  listing: readonly SourceFile[],
  position: Position,
  ledger: Ledger,
  needs: Needs | undefined,
): SourceWarning[] | undefined {
  const entries = [...ledger.entries()];
  const warnings = [...overruleWarnings(entries, listing), ...doubtWarnings(position, entries, needs)];
  if (position.isStale) {
    const fits =
      listing.reduce((sum, { size }) => sum + size, 0) * ROOM_PER_BYTE <= context.engine.scratchBytes;
    const obstacle = position.hasRewrites
      ? 'that also deletes the keys which rewritten files no longer have'
      : fits
        ? undefined
        : 'limits.scratch must then hold all files twice over, unpacked';
    warnings.push(staleWarning(context.pipeline, obstacle));
  }
  return warnings.length > 0 ? warnings : undefined;
}

function archivedNote(name: string): string {
  return (
    `The options of the source have changed, and files such as ${name} are gone. So only files with rejects or ` +
    'warnings are read again.'
  );
}

/**
 * Ends a step that was cut short and whose files have changed since. It publishes nothing and leaves the files
 * pending, remembering how many of their rows may be out, so that the next step replaces them.
 */
export function abandonStep({ position, rows = [] }: Plan, { selection, context }: StepMaking): Step {
  const entries = rows.map(([name, count]): [string, Entry] => [
    name,
    { ...selection.entryOf(name), etag: '', rows: Math.max(count, selection.entryOf(name)?.rows ?? 0) },
  ]);
  return {
    kind: 'upserts',
    columns: [
      ...(context.keyed ? [] : PLACE_COLUMNS),
      ...position.columns.map(({ name, type }) => ({ name, type })),
    ],
    position: toJson(position),
    version: position.version,
    caughtUp: false,
    entries: new Map(entries),
    parts: () => partsOf([]),
  };
}

async function* partsOf(queries: string[], skip: number = 0): AsyncGenerator<Part> {
  for (let i = skip; i < queries.length; i++) yield { sql: queries[i]!, last: i === queries.length - 1 };
}
