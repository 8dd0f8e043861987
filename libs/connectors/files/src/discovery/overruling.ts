// With a key the newest file wins, so a file that is read late brings the newer ones along. Where those have been
// archived that cannot be done, and its rows may overrule theirs.
import type { Entry, Mark } from '../state.js';
import { byAge } from './file-set.js';

export type NamedEntry = readonly [name: string, entry: Entry];

/** The files of which the entries say that they may have overruled newer ones. */
export function overrulers(entries: Iterable<NamedEntry>): NamedEntry[] {
  const found: NamedEntry[] = [];
  for (const named of entries) if (named[1].overrulesAt !== undefined) found.push(named);
  return found;
}

/** Whether a file is newer than an overruling one, and has not been read since. */
export function isOverruledBy([path, overruler]: NamedEntry, file: NamedEntry): boolean {
  const { modifiedMs = 0, overrulesAt = 0 } = overruler;
  const { version = 0 } = file[1];
  return version < overrulesAt && mayBeNewer(file, { modifiedMs, path }, overruler.isUndated === true);
}

/**
 * Whether a file's rows may have to win over those of the file at `mark`. Earlier releases stored no times, so their
 * entries count as older than any file, except for one that `isUndated` itself.
 */
export function mayBeNewer(
  [path, { modifiedMs, rows }]: NamedEntry,
  mark: Mark,
  isUndated: boolean,
): boolean {
  return rows > 0 && (modifiedMs === undefined ? isUndated : byAge({ modifiedMs, path }, mark) > 0);
}
