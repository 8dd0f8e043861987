import { HISTORY_LOST, type Source, type SourceContext, type Step } from '#libs/contracts/source';
import { sleep } from '#libs/core/async';
import type { Column } from '#libs/core/change';
import { hasCode, messageOf, TailraceError, type Finding } from '#libs/core/errors';
import type { Json } from '#libs/core/text';
import { describeLocation } from '#libs/platform/storage';
import { PLACE_COLUMNS } from './columns/column-set.js';
import { FileSet, type SourceFile } from './discovery/file-set.js';
import { Selection, stepLength } from './discovery/selection.js';
import { Settling } from './discovery/settling.js';
import type { FilesOptions } from './options.js';
import { isFirstEdition, readState, type Mark, type Plan, type Position } from './state.js';
import type { StepMaking } from './steps/file-reading.js';
import { abandonStep, makeStep, type Aim, type FileStep } from './steps/file-step.js';

/** How many times `settle` a file may keep changing before the source says so. */
const PATIENCE = 12;

export class FilesSource implements Source {
  readonly defaultKey: string[] = PLACE_COLUMNS.map(({ name }) => name);
  private readonly settling: Settling;
  private readonly making: StepMaking;
  /** The files that were pending when the present run of steps began. Later ones do not hold back `caughtUp`. */
  private goal = new Set<string>();
  /** The files of a new pipeline, while none of them holds a row. */
  private barren = '';

  private constructor(
    private readonly files: FileSet,
    private readonly options: FilesOptions,
    private readonly context: SourceContext,
  ) {
    this.settling = new Settling(options.settle);
    this.making = { store: files.store, selection: new Selection(options, context), options, context };
  }

  static async open(options: FilesOptions, context: SourceContext): Promise<FilesSource> {
    return new FilesSource(await FileSet.open(options, context), options, context);
  }

  async columns(): Promise<Column[]> {
    const step = await this.sample();
    await step.release();
    return step.columns;
  }

  async next(stored: Json | undefined): Promise<Step | undefined> {
    const previous = stored === undefined ? undefined : readState<Position>(stored);
    const { selection } = this.making;
    for (const deadline = this.deadline(); ;) {
      const listing = await this.list(previous);
      const pending = selection.pendingIn(listing);
      if (!previous && listing.length === 0) throw this.noFiles();
      if (pending.length === 0) return this.followOptions(listing, previous!);
      if (!pending.some(({ name }) => this.goal.has(name)))
        this.goal = new Set(pending.map(({ name }) => name));
      const ready = pending.slice(0, this.settling.countSettled(pending));
      const digest = previous ? undefined : ready.map(({ name, etag }) => name + etag).join();
      if (ready.length > 0 && digest !== this.barren) {
        const step = await this.firstWithRows(listing, ready, previous, (length) =>
          pending.slice(length).every(({ name }) => !this.goal.has(name)),
        );
        if (previous || step.reading.rows > 0) return this.announce(step);
        await step.release();
        if (step.reading.rejects.length > 0) throw this.noRows(step);
        this.context.log.warn(this.noRows(step).reason);
        this.barren = digest!;
      }
      if (ready.length === pending.length) return undefined;
      await this.waitFor(pending[ready.length]!, deadline);
    }
  }

  async replay(stored: Json): Promise<Step> {
    const plan = readState<Plan>(stored);
    const { previous, whole, caughtUp, last } = plan;
    const { selection } = this.making;
    const listing = await this.list(previous);
    // A release that stored no options read files by other rules, so its parts cannot be made again.
    if (plan.position.readWith && selection.digestOf(selection.upTo(listing, last, whole)) === plan.digest) {
      return makeStep(this.making, listing, { previous, whole, caughtUp, last });
    }
    // A resync would delete the rows of files that were taken and then archived.
    if (!whole && selection.gone(listing).length > 0) return abandonStep(plan, this.making);
    const reason = `Files of ${this.location}, or the options for them, changed while their rows were being published.`;
    throw new TailraceError(HISTORY_LOST, reason);
  }

  async snapshot(stored: Json | undefined, { acceptReplaced = false } = {}): Promise<Step> {
    const previous = stored === undefined ? undefined : readState<Position>(stored);
    let wanted: Set<string> | undefined;
    for (const deadline = this.deadline(); ;) {
      const listing = await this.list(previous);
      const names = (wanted ??= new Set(listing.map(({ name }) => name)));
      const settled = this.settling.countSettled(listing);
      if (listing.slice(settled).some(({ name }) => names.has(name))) {
        await this.waitFor(listing[settled]!, deadline);
        continue;
      }
      // A wrong path or an unmounted disk must not pass for a source that has lost all its rows.
      if (settled === 0) throw this.noFiles();
      const gone = acceptReplaced ? [] : this.making.selection.gone(listing);
      if (gone.length > 0) throw this.filesGone(gone);
      const aim = { previous, whole: true, caughtUp: true, last: markOf(listing[settled - 1]!) };
      const step = await makeStep(this.making, listing, aim);
      if (previous || step.reading.rows > 0) return this.announce(step);
      await step.release();
      throw this.noRows(step);
    }
  }

  async check(stored?: Json): Promise<Finding[]> {
    const subject = 'files';
    try {
      const step = await this.sample(stored === undefined ? undefined : readState<Position>(stored));
      await step.release();
      const { outcomes, rows, rejects, notes } = step.reading;
      const warnings = [...notes, ...rejects.slice(0, 5).map(({ origin, reason }) => `${origin}: ${reason}`)];
      const detail = `Read ${rows} rows from ${outcomes.size} files of ${this.location}, with ${rejects.length} rejects.`;
      return [
        { subject, outcome: 'ok', detail },
        ...warnings.map((warning): Finding => ({ subject, outcome: 'warning', detail: warning })),
      ];
    } catch (error) {
      return [
        {
          subject,
          outcome: hasCode(error, 'FILES_NOT_FOUND') ? 'warning' : 'failed',
          detail: messageOf(error),
        },
      ];
    }
  }

  async close(): Promise<void> {}

  private get location(): string {
    return describeLocation(this.options.path);
  }

  private list(position: Position | undefined): Promise<SourceFile[]> {
    return this.files.list(isFirstEdition(position));
  }

  /** A step of no files, where the options have changed, or where the resync that this asked for has become impossible. */
  private async followOptions(listing: SourceFile[], previous: Position): Promise<Step | undefined> {
    const { selection } = this.making;
    const isDue =
      selection.optionsChangedSince(previous) || (previous.isStale && selection.gone(listing).length > 0);
    if (!isDue) return undefined;
    return this.announce(await makeStep(this.making, listing, { previous, whole: false, caughtUp: true }));
  }

  /** The first files, as a new pipeline would read them, or one with this position. */
  private async sample(previous?: Position): Promise<FileStep> {
    const fresh = { ...this.context, entries: new Map<string, Json>() };
    const source = new FilesSource(this.files, this.options, fresh);
    for (const deadline = this.deadline(); ;) {
      const listing = await this.list(previous);
      if (listing.length === 0) throw this.noFiles();
      const ready = listing.slice(0, this.settling.countSettled(listing));
      if (ready.length === 0) {
        await this.waitFor(listing[0]!, deadline);
        continue;
      }
      const last = markOf(ready[stepLength(ready) - 1]!);
      if (previous) return makeStep(this.making, listing, { previous, whole: true, caughtUp: false, last });
      const step = await source.firstWithRows(listing, ready, undefined, () => false);
      if (step.reading.rows > 0) return step;
      await step.release();
      throw this.noRows(step);
    }
  }

  /** The next step. A new pipeline's grows until it holds a row, because its rows decide the column types. */
  private async firstWithRows(
    listing: SourceFile[],
    ready: SourceFile[],
    previous: Position | undefined,
    catchesUp: (length: number) => boolean,
  ): Promise<FileStep> {
    for (let length = stepLength(ready); ; length += stepLength(ready.slice(length))) {
      const aim: Aim = {
        previous,
        whole: false,
        caughtUp: catchesUp(length),
        last: markOf(ready[length - 1]!),
      };
      const step = await makeStep(this.making, listing, aim);
      if (previous || step.reading.rows > 0 || length === ready.length) return step;
      await step.release();
    }
  }

  private announce(step: FileStep): Step {
    for (const note of step.reading.notes) this.context.log.warn(note);
    return step;
  }

  private deadline(): number {
    return Date.now() + Math.max(1000, PATIENCE * this.options.settle);
  }

  private async waitFor(file: SourceFile, deadline: number): Promise<void> {
    if (Date.now() > deadline) {
      throw new TailraceError(
        'FILE_STILL_WRITTEN',
        `${this.files.store.describe(file.path)} keeps changing, so it is not taken yet. ` +
          'Write it under a name that ends in .tmp and rename it when done, or lower settle.',
        { action: 'retry' },
      );
    }
    const left = file.modifiedMs + this.options.settle - Date.now();
    await sleep(Math.max(20, Math.min(left, this.options.settle)), this.context.signal);
    this.context.signal.throwIfAborted();
  }

  private noFiles(): TailraceError {
    const { passedOver } = this.files;
    const fix = passedOver
      ? `Set format, or use a glob, to take files such as ${passedOver}.`
      : 'Check path.';
    return new TailraceError('FILES_NOT_FOUND', `No file to read is at ${this.location}. ${fix}`);
  }

  private filesGone(names: string[]): TailraceError {
    return new TailraceError(
      'FILES_GONE',
      `${names.length} of the files that were taken, such as ${names[0]}, are no longer at ${this.location}, so the ` +
        'files do not hold all rows of the pipeline. Put them back, or run ' +
        `"tailrace resync --pipeline ${this.context.pipeline}" to delete their rows.`,
    );
  }

  private noRows({ reading }: FileStep): TailraceError {
    const [first] = reading.rejects;
    const cause = first ? `${first.origin}: ${first.reason}` : 'They are empty, or hold only column names.';
    const action = first?.code === 'FILE_INCOMPLETE' ? 'retry' : 'stop';
    return new TailraceError('FILES_NO_ROWS', `The files of ${this.location} hold no row yet. ${cause}`, {
      action,
    });
  }
}

function markOf({ modifiedMs, path }: SourceFile): Mark {
  return { modifiedMs, path };
}
