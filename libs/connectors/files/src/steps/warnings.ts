// What stands in doubt after a step, for `status`, `check` and the metrics.
import type { Needs, SourceWarning } from '#libs/contracts/source';
import type { SourceFile } from '../discovery/file-set.js';
import { isOverruledBy, overrulers, type NamedEntry } from '../discovery/overruling.js';
import type { Doubt, Entry, Habits, Position } from '../state.js';

const CODE = 'FILE_AMBIGUOUS';

/** One warning for each column in doubt that the pipeline uses, and one for each kind of doubt about files. */
export function doubtWarnings(
  position: Position,
  entries: readonly NamedEntry[],
  needs: Needs | undefined,
): SourceWarning[] {
  const byKind = new Map<string, { message: string; count: number }>();
  for (const [, entry] of entries) {
    // Other options may be the answer, and a file that is gone cannot be read again to find out.
    if (entry.readWith !== position.readWith) continue;
    for (const doubt of entry.doubts ?? []) {
      if (isAnswered(doubt, entry, position.habits)) continue;
      const { message = doubt.message, count = 0 } = byKind.get(doubt.about) ?? {};
      byKind.set(doubt.about, { message, count: count + 1 });
    }
  }
  const isUsed = (name: string): boolean => needs?.columns.includes(name) ?? true;
  return [
    ...[...byKind.values()].map(({ message, count }) => ({
      code: CODE,
      count,
      message: count > 1 ? `${message} That goes for ${count} files.` : message,
    })),
    ...position.columns.flatMap(({ name, doubt }) =>
      doubt && isUsed(name) ? { code: CODE, column: name, count: 1, message: doubt } : [],
    ),
  ];
}

/** Later files may bear out a guess about a header or an escape. */
function isAnswered({ about, row }: Doubt, { form }: Entry, habits: Habits = {}): boolean {
  if (about === 'escape') return habits.escape !== undefined && habits.escape === form?.csv?.escape;
  return about === 'header' && (form?.csv?.header ? habits.names === row : habits.isHeaderless === true);
}

/** One warning for the files whose rows may have replaced those of newer files that were gone. */
export function overruleWarnings(
  entries: readonly NamedEntry[],
  listing: readonly SourceFile[],
): SourceWarning[] {
  const found = overrulers(entries);
  if (found.length === 0) return [];
  const present = new Set(listing.map(({ name }) => name));
  const gone = entries.filter(([name]) => !present.has(name));
  const pairs = found.flatMap((older) => {
    const newer = gone.find((entry) => isOverruledBy(older, entry));
    return newer ? [[older[0], newer[0]]] : [];
  });
  if (!pairs[0]) return [];
  const [older, newer] = pairs[0];
  const message =
    `Rows of ${older} were loaded while files that may be newer, such as ${newer}, were gone. Where those had the same keys, ` +
    `the targets have the older values. Put them back, or write ${older} again with only the rows that should win.`;
  const count = pairs.length;
  return [
    { code: 'FILES_GONE', count, message: count > 1 ? `${message} That goes for ${count} files.` : message },
  ];
}

/** Files were read under other options than the present ones. `obstacle` is why no resync starts by itself, if none does. */
export function staleWarning(pipeline: string, obstacle: string | undefined): SourceWarning {
  const changed = 'The options of the source have changed since some of its files were read';
  const fix = `Run "tailrace resync --pipeline ${pipeline}" to read them again`;
  return {
    code: 'FILES_OPTIONS_CHANGED',
    count: 1,
    ...(obstacle
      ? { message: `${changed}. ${fix}; ${obstacle}.` }
      : { message: `${changed}, so a resync reads them again.`, resyncAt: 0 }),
  };
}
