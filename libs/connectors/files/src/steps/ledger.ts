// What a step changes in the entries of files, and which earlier rejects that puts an end to.
import type { Reject } from '#libs/contracts/source';
import type { Json } from '#libs/core/text';
import type { NamedEntry } from '../discovery/overruling.js';
import type { Taken } from '../discovery/selection.js';
import { toJson, type Entry } from '../state.js';
import type { Outcome, Reading, StepMaking } from './file-reading.js';

export class Ledger {
  /** Null removes an entry. */
  readonly changes = new Map<string, Json>();

  constructor(
    private readonly making: StepMaking,
    private readonly files: readonly Taken[],
    gone: readonly string[],
    private readonly whole: boolean,
  ) {
    // A file that gave no row is replaced by one with its name and another extension, as its reject may have advised.
    const stems = new Set(files.map(({ file }) => stemOf(file.name)));
    for (const name of gone) {
      const { rows, readWith } = making.selection.entryOf(name)!;
      if (whole || (rows === 0 && readWith && stems.has(stemOf(name)))) this.changes.set(name, null);
    }
  }

  record({ outcomes }: Reading, version: number): void {
    for (const taken of this.files) {
      const { file } = taken;
      const outcome = outcomes.get(file.name)!;
      const { rows, flawed, form, doubts } = outcome;
      const entry: Entry = {
        etag: file.etag,
        rows,
        version,
        form,
        ...((flawed || doubts.length > 0) && { readWith: this.making.selection.readWith }),
        ...(doubts.length > 0 && { doubts }),
        ...(this.making.context.keyed && this.precedenceOf(taken, outcome, version)),
      };
      this.changes.set(file.name, toJson(entry));
    }
  }

  /** All entries as they stand after the step. */
  *entries(): Generator<NamedEntry> {
    for (const [name, entry] of this.making.context.entries)
      if (!this.changes.has(name)) yield [name, entry as Entry];
    for (const [name, entry] of this.changes) if (entry) yield [name, entry as Entry];
  }

  /** Tells the rejects of the files that the step reads again or forgets. Undefined where there can be none. */
  outdated(): ((reject: Reject) => boolean) | undefined {
    if (this.whole) return ({ code }) => code.startsWith('FILE_') || code === 'NULL_KEY';
    const { selection, store, context } = this.making;
    const paths = new Map([...this.changes.keys()].map((name) => [name, name]));
    for (const { file, again } of this.files) {
      if (again) paths.delete(file.name);
      else paths.set(file.name, file.path);
    }
    const flawed = [...paths].filter(([name]) => selection.entryOf(name)?.readWith);
    const origins = new Set(flawed.map(([, path]) => store.describe(path)));
    const versions = context.keyed ? this.versionsReadAgain() : new Set<string>();
    if (origins.size + versions.size === 0) return undefined;
    return ({ code, origin }) =>
      code === 'NULL_KEY' ? versions.has(origin) : origins.has(origin.replace(/, line \d+$/, ''));
  }

  /** What later steps need to keep a file's rows from overruling newer ones, or to say that they may have. */
  private precedenceOf(taken: Taken, outcome: Outcome, version: number): Partial<Entry> {
    const { file, isOutranked, isUndated } = taken;
    const before = this.making.selection.entryOf(file.name);
    const standing = !this.whole && before?.etag === file.etag ? before.overrulesAt : undefined;
    return {
      modifiedMs: file.modifiedMs,
      isUndated: (isUndated && !this.whole) || undefined,
      rejectedLines: outcome.flawed && outcome.doubts.length === 0 ? outcome.rejectedLines : undefined,
      overrulesAt: isOutranked && outcome.hasNews ? version : standing,
    };
  }

  /** A row with no key is known only by its step, so its reject ends once no file is left as that step read it. */
  private versionsReadAgain(): Set<string> {
    const versions = new Set(
      this.files.flatMap(({ file }) => this.making.selection.entryOf(file.name)?.version ?? []),
    );
    if (versions.size > 0) for (const [, { version = 0 }] of this.entries()) versions.delete(version);
    return new Set([...versions].map((version) => `version ${version}`));
  }
}

function stemOf(name: string): string {
  return name.replace(/\.(gz|gzip)$/i, '').replace(/(\.[a-z]\w*){1,2}$/i, '');
}
