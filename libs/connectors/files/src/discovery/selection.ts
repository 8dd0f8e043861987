// Which files a step takes.
import { describeType, findColumn } from '#libs/core/change';
import type { Json } from '#libs/core/text';
import { createHash } from 'node:crypto';
import type { FilesOptions } from '../options.js';
import type { Entry, Mark, Position } from '../state.js';
import { byAge, type SourceFile } from './file-set.js';
import { isOverruledBy, mayBeNewer, overrulers, type NamedEntry } from './overruling.js';

const STEP_FILES = 500;
const STEP_BYTES = 128 * 2 ** 20;
const ADDED_OPTIONS = ['quote', 'escape', 'records', 'folderColumns'] as const;

export interface Taken {
  file: SourceFile;
  /** The highest `_row` that the file may have had before. */
  rowsBefore: number;
  /** It is read once more only so that it wins over an older file, and its rejects are known already. */
  again: boolean;
  /** An earlier release, which stored no times, read it as it is. */
  isUndated: boolean;
  /** With a key: a newer file is gone, and cannot be read again to win over this one. */
  isOutranked: boolean;
  /** It was gone while an older file was read, so all its rows must be published again. */
  isOverruled: boolean;
}

export class Selection {
  /** A digest of the options that decide how a file is read. */
  readonly readWith: string;
  /** A digest of those that decide its form. */
  readonly detectedWith: string;

  constructor(
    private readonly options: FilesOptions,
    private readonly context: { keyed: boolean; entries: ReadonlyMap<string, Json> },
  ) {
    // Stored digests depend on this order. An option that is added goes last, and has no default.
    this.readWith = digestOfOptions(options, [
      ...(['format', 'columns', 'encoding', 'dateOrder', 'decimalMark', 'nullValues', 'delimiter'] as const),
      ...(['headerLine', 'footerRows', ...ADDED_OPTIONS] as const),
    ]);
    this.detectedWith = digestOfOptions(options, [
      'format',
      'encoding',
      'nullValues',
      'delimiter',
      'headerLine',
      'quote',
      'escape',
      'records',
    ]);
  }

  entryOf(name: string): Entry | undefined {
    return this.context.entries.get(name) as Entry | undefined;
  }

  /** Whether the config gives a known column another type. */
  retypes({ columns }: Position): boolean {
    return Object.entries(this.options.columns).some(([name, type]) => {
      const known = columns[findColumn(columns, name)];
      return known !== undefined && describeType(known.type) !== describeType(type);
    });
  }

  /** Whether the options differ from those of the last step. A position of the first edition shows only some changes. */
  optionsChangedSince(position: Position): boolean {
    if (position.readWith !== undefined) return position.readWith !== this.readWith;
    return this.retypes(position) || ADDED_OPTIONS.some((name) => this.options[name] !== undefined);
  }

  /**
   * The files that are new or changed, or had rejects or doubts under other options. Those of which the first edition
   * rejected something get another try too, unless that could overrule a newer file that has been archived. So do
   * files that were overruled while they were gone.
   */
  pendingIn(listing: readonly SourceFile[]): SourceFile[] {
    let mayRetry: boolean | undefined;
    const isOverruled = this.overruled();
    return listing.filter((file) => {
      const { name, etag } = file;
      const entry = this.entryOf(name);
      if (entry?.etag !== etag || (entry.readWith ?? this.readWith) !== this.readWith) return true;
      if (isOverruled(file)) return true;
      if (entry.form || !entry.readWith) return false;
      return (mayRetry ??= !this.context.keyed || this.gone(listing).length === 0);
    });
  }

  /**
   * The files up to `last`: all of them, or the pending ones. With a key, a pending file that is older than some
   * already taken brings those along, so that they still win.
   */
  upTo(listing: readonly SourceFile[], last: Mark | undefined, whole: boolean): Taken[] {
    const pending = new Set(this.pendingIn(listing));
    const isDue = (file: SourceFile): boolean =>
      last !== undefined && byAge(file, last) <= 0 && (whole || pending.has(file));
    const first = listing.findIndex(isDue);
    if (first < 0) return [];
    const isOverruled = this.overruled();
    const gone = whole || !this.context.keyed ? [] : this.gone(listing);
    const rivals = gone
      .map((name): NamedEntry => [name, this.entryOf(name)!])
      .filter((entry) => mayBeNewer(entry, listing[first]!, true));
    const take = (file: SourceFile): Taken => {
      const entry = this.entryOf(file.name);
      const isUndated = entry?.etag === file.etag && (entry.isUndated ?? entry.modifiedMs === undefined);
      return {
        file,
        rowsBefore: entry?.rows ?? 0,
        again: !isDue(file),
        isUndated,
        isOutranked: rivals.some((rival) => mayBeNewer(rival, file, isUndated)),
        isOverruled: isOverruled(file),
      };
    };
    return listing
      .slice(first)
      .filter((file) => isDue(file) || (this.context.keyed && !pending.has(file)))
      .map(take);
  }

  digestOf(files: readonly Taken[]): string {
    const marks = files.map(
      ({ file, isOutranked }) => `${file.name}\0${file.etag}\0${isOutranked ? '\0' : ''}`,
    );
    return digest([this.readWith, ...marks]);
  }

  /** The entries of files that were taken and are no longer there. */
  gone(listing: readonly SourceFile[]): string[] {
    const present = new Set(listing.map((file) => file.name));
    return [...this.context.entries.keys()].filter((name) => !present.has(name));
  }

  private overruled(): (file: SourceFile) => boolean {
    const found = overrulers(this.context.entries as Iterable<NamedEntry>);
    return ({ name, modifiedMs }) => {
      const entry = found.length > 0 && this.entryOf(name);
      return !!entry && found.some((overruler) => isOverruledBy(overruler, [name, { modifiedMs, ...entry }]));
    };
  }
}

/** How many of these files fill one step. */
export function stepLength(files: readonly SourceFile[]): number {
  let bytes = 0;
  const over = files.slice(0, STEP_FILES).findIndex((file) => (bytes += file.size) > STEP_BYTES);
  return over < 0 ? Math.min(files.length, STEP_FILES) : Math.max(1, over);
}

function digestOfOptions(options: FilesOptions, names: (keyof FilesOptions)[]): string {
  return digest([JSON.stringify(Object.fromEntries(names.map((name) => [name, options[name]])))]).slice(0, 8);
}

function digest(texts: string[]): string {
  return texts.reduce((hash, text) => hash.update(text), createHash('sha256')).digest('hex');
}
