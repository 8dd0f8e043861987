// Reads a step's files in passes over their copies: one settles their forms, one the columns, and the last stages the rows.
import type { Reject, SourceContext } from '#libs/contracts/source';
import type { Store } from '#libs/platform/storage';
import { valueOf, type ColumnRules } from '../columns/cell-values.js';
import { ColumnSet } from '../columns/column-set.js';
import { writerOf } from '../discovery/lake-names.js';
import type { Selection, Taken } from '../discovery/selection.js';
import { inspectParquet } from '../formats/parquet-file.js';
import { incomplete, type Fault, type Row } from '../formats/records.js';
import type { FilesOptions } from '../options.js';
import {
  isFirstEdition,
  type Doubt,
  type Form,
  type Habits,
  type KnownColumn,
  type Position,
} from '../state.js';
import { FileCopy } from './file-copy.js';
import { settleForms } from './file-forms.js';
import { Rejects } from './rejects.js';
import { StagedRows, type Values } from './staged-rows.js';
import { contentOf, isPacked, magicOf, type Workspace } from './workspace.js';

export interface StepMaking {
  store: Store;
  selection: Selection;
  options: FilesOptions;
  context: SourceContext;
}

export interface Outcome {
  rows: number;
  flawed: boolean;
  /** Undefined where the whole file is rejected, or too many lines to remember. */
  rejectedLines?: number[];
  /** It gave a row that had not been published. */
  hasNews?: boolean;
  form: Form;
  doubts: Doubt[];
}

export interface Reading {
  known: KnownColumn[];
  habits: Habits;
  staged: StagedRows;
  /** How many rows were read, not counting rejected ones. */
  rows: number;
  /** For each file, by name. */
  outcomes: Map<string, Outcome>;
  rejects: Reject[];
  /** Choices that were made for the user, who should hear of them. */
  notes: string[];
}

const FETCHES_AT_ONCE = 8;
const MAX_NOTES = 20;
const MAX_REMEMBERED_LINES = 200;

export class FileReading {
  private readonly notes = new Set<string>();
  private readonly rejects = new Rejects();
  private readonly note = (message: string): void =>
    void (this.notes.size < MAX_NOTES && this.notes.add(message));
  private rows = 0;

  constructor(
    private readonly making: StepMaking,
    private readonly workspace: Workspace,
    private readonly previous: Position | undefined,
  ) {}

  /** With `dropsUnseen`, the known columns that none of these files has are forgotten. */
  async read(files: Taken[], version: number, dropsUnseen: boolean): Promise<Reading> {
    const { selection, options, context } = this.making;
    const copies = await this.fetch(files);
    const habits = await settleForms(copies, this.previous, selection, options);
    const known = this.previous?.columns ?? [];
    let set = await this.profile(copies, known);
    const seen = dropsUnseen ? set.seenAmongKnown() : known;
    if (seen.length < known.length) set = await this.profile(copies, seen);
    const columns = set.settle(this.note);
    const staged = new StagedRows(this.workspace, columns, context.keyed, version);
    const outcomes: Reading['outcomes'] = new Map();
    const told = new Set<string>();
    for (const copy of copies) {
      const { doubts, form = {} } = copy;
      outcomes.set(copy.file.name, { ...(await this.stage(copy, set, staged)), form, doubts });
      for (const { about, message } of doubts) if (!told.has(about) && told.add(about)) this.note(message);
    }
    return {
      known: columns,
      habits,
      staged,
      rows: this.rows,
      outcomes,
      rejects: this.rejects.all(),
      notes: [...this.notes],
    };
  }

  private async fetch(files: Taken[]): Promise<FileCopy[]> {
    const { store, options, context } = this.making;
    const hasFolderColumns = options.folderColumns ?? !isFirstEdition(this.previous);
    const copies: FileCopy[] = [];
    for (let start = 0; start < files.length; start += FETCHES_AT_ONCE) {
      const results = await Promise.allSettled(
        files.slice(start, start + FETCHES_AT_ONCE).map(async (taken) => {
          const path = await this.workspace.fetch(store, taken.file);
          return new FileCopy(
            taken,
            path,
            store.describe(taken.file.path),
            options,
            hasFolderColumns,
            context.signal,
          );
        }),
      );
      for (const result of results) {
        if (result.status === 'rejected') throw result.reason;
        copies.push(result.value);
      }
    }
    return copies;
  }

  /** An unreadable file must leave no mark on the columns, so the others are profiled again without it. */
  private async profile(copies: FileCopy[], known: readonly KnownColumn[]): Promise<ColumnSet> {
    const set = new ColumnSet(known, this.making.options, this.making.context.keyed);
    const readable = copies.filter(({ fault }) => !fault);
    for (const copy of readable) await copy.attempt(() => this.profileFile(copy, set));
    return readable.some(({ fault }) => fault) ? this.profile(copies, known) : set;
  }

  private async profileFile(copy: FileCopy, set: ColumnSet): Promise<void> {
    const { form, origin, folders } = copy;
    if (!form) {
      if (copy.taken.rowsBefore > 0) throw incomplete('it is empty');
      // A job writes a file for each task, whether or not it has rows.
      return writerOf(copy.file.name) ? undefined : this.note(`${origin} is empty.`);
    }
    if (form.format === 'parquet') set.merge((copy.parquet ??= await this.inspect(copy)).columns);
    else {
      await copy.eachBatch((records) => {
        for (const record of records) if ('cells' in record) set.profile(record, origin);
      });
    }
    set.profile(folders.row, origin);
  }

  private async inspect(copy: FileCopy): ReturnType<typeof inspectParquet> {
    const { options, context } = this.making;
    if (isPacked(await magicOf(copy.path)))
      copy.path = await this.workspace.save(contentOf(copy.path, context.signal));
    return context.engine.use(
      async (session) =>
        copy.folders.stripParquet(session, await inspectParquet(session, copy.path, options.columns)),
      context.signal,
    );
  }

  private async stage(
    copy: FileCopy,
    set: ColumnSet,
    staged: StagedRows,
  ): Promise<Omit<Outcome, 'form' | 'doubts'>> {
    const { file, form, parquet, fault } = copy;
    const { rowsBefore, again } = copy.taken;
    const lines: number[] = [];
    const reject = (why: Fault, line?: number, text: string = ''): void => {
      if (lines.length <= MAX_REMEMBERED_LINES) lines.push(line ?? 0);
      if (!again) this.rejects.add(copy.origin, why, line, text);
    };
    const rules = set.rulesFor(copy.origin);
    const blank: Values = new Array<undefined>(rules.length).fill(undefined);
    const shared = fault ?? (form ? valuesOf(copy.folders.row, set, rules, blank) : blank);
    if (!Array.isArray(shared)) {
      reject(shared, fault?.line, fault?.text);
      return { rows: rowsBefore, flawed: true };
    }
    const lastRemovable = this.making.context.keyed ? 0 : rowsBefore;
    const wasPublished = this.publishedOf(copy);
    let rows = 0;
    let hasNews = false;
    if (parquet) {
      await staged.addParquet(
        file,
        parquet,
        set.place(parquet.columns.map(({ name }) => name)) as number[],
        shared,
        again,
      );
      rows = parquet.rows;
      hasNews = !again && rows > 0;
      this.rows += rows;
    } else if (form) {
      await copy.eachBatch(async (records) => {
        for (const record of records) {
          const values = 'fault' in record ? record.fault : valuesOf(record, set, rules, shared);
          rows++;
          if (Array.isArray(values)) {
            const isRepeat = wasPublished(rows, record.line);
            hasNews ||= !isRepeat;
            staged.add(file, rows, values, isRepeat);
            copy.watchNulls(values, record.line);
            this.rows++;
          } else {
            reject(values, record.line, record.text);
            if (rows <= lastRemovable) staged.add(file, rows, undefined);
          }
          if (staged.full) await staged.spill();
        }
      });
      await this.workspace.delete(copy.path);
    }
    for (let lost = rows + 1; lost <= lastRemovable; lost++) {
      staged.add(file, lost, undefined);
      if (staged.full) await staged.spill();
    }
    const rejectedLines = lines.length <= MAX_REMEMBERED_LINES ? lines : undefined;
    return { rows, flawed: lines.length > 0, rejectedLines, hasNews };
  }

  /** Tells the rows of a file that an earlier step is known to have published. */
  private publishedOf({ taken, form }: FileCopy): (row: number, line: number) => boolean {
    const { etag, rejectedLines, form: before } = this.making.selection.entryOf(taken.file.name) ?? {};
    const splitting = (of: Form | undefined): string => JSON.stringify([of?.csv, of?.records]);
    if (taken.again) return () => true;
    if (
      taken.isOverruled ||
      etag !== taken.file.etag ||
      !rejectedLines ||
      splitting(before) !== splitting(form)
    )
      return () => false;
    const rejected = new Set(rejectedLines);
    return (row, line) => row <= taken.rowsBefore && !rejected.has(line);
  }
}

/** A row's values, added to those that all rows of its file share. */
function valuesOf(row: Row, set: ColumnSet, rules: ColumnRules[], shared: Values): Values | Fault {
  const placed = set.place(row.names);
  if (!Array.isArray(placed)) return placed;
  const values = shared.slice();
  for (let i = 0; i < placed.length; i++) {
    const cell = row.cells[i]!;
    const value = set.isNull(cell) ? null : valueOf(cell, row.dialect, rules[placed[i]!]!);
    if (value === null || typeof value === 'string') values[placed[i]!] = value;
    else if (!set.isNullWhereMisfit(cell)) return value;
  }
  return values;
}
