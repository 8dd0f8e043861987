// A folder of files, and the part of the runtime that a source sees: it keeps the position and entries, and applies
// each step's rows by key.
import { filesSource } from '#libs/connectors/files';
import { META, type Reject, type Step } from '#libs/contracts/source';
import { describeType, rowToJson, type Column } from '#libs/core/change';
import { createLogger } from '#libs/core/errors';
import type { Json } from '#libs/core/text';
import { Engine, quoteText } from '#libs/platform/duckdb';
import { mkdir, mkdtemp, readFile, utimes, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';

export type JsonRow = Record<string, unknown>;

export let engine: Engine;
beforeAll(async () => (engine = await Engine.open()));
afterAll(() => engine.close());

export class Landing {
  readonly entries = new Map<string, Json>();
  readonly table = new Map<string, JsonRow>();
  /** Every row that a part gave, after the last of each key in that part was chosen. */
  readonly published: JsonRow[] = [];
  /** Every reject that a step gave, and those that no later step has outdated. */
  readonly rejects: Reject[] = [];
  standing: Reject[] = [];
  /** The messages of the last step's warnings, as `status` shows them. */
  doubts: string[] = [];
  private wantsResync = false;
  readonly warnings: string[] = [];
  columns: Column[] = [];
  position: Json | undefined;
  private clock = 1_700_000_000;

  private constructor(
    readonly folder: string,
    public options: object,
    private readonly key?: string,
  ) {}

  static async create(options: object = {}, key?: string) {
    return new Landing(await mkdtemp(join(engine.scratchFolder, 'landing [1] ')), options, key);
  }

  get rows() {
    return [...this.table.values()];
  }

  get types() {
    return Object.fromEntries(this.columns.map(({ name, type }) => [name, describeType(type)]));
  }

  /** Each file is a second newer than the last, unless `seconds` says when it was written. */
  async write(name: string, content: string | Buffer, seconds = ++this.clock) {
    const path = join(this.folder, name);
    await mkdir(dirname(path), { recursive: true });
    await writeFile(path, content);
    await utimes(path, seconds, seconds);
    return this;
  }

  open(signal = new AbortController().signal) {
    return filesSource.open(filesSource.options.parse({ path: '.', ...this.options }), {
      pipeline: 'test',
      keyed: this.key !== undefined,
      folder: this.folder,
      engine,
      log: createLogger('warn', { write: (line: string) => void this.warnings.push(JSON.parse(line).msg) }),
      signal,
      entries: this.entries,
    });
  }

  /** Takes steps until one has caught up. Returns their number. */
  async run() {
    const source = await this.open();
    for (let steps = 0; ;) {
      const step = await source.next(this.position);
      if (step) await this.apply(step).then(() => steps++);
      if (!step || step.caughtUp) return steps;
    }
  }

  /** As `run`, with the resync that a warning or a declared type asks for. */
  async catchUp() {
    await this.run();
    if (this.wantsResync) await this.resync();
    return this;
  }

  async resync() {
    const step = await (await this.open()).snapshot(this.position);
    this.table.clear();
    await this.apply(step);
    return this;
  }

  /** The values of each row, without its place, in the order of places or keys. */
  get values() {
    const sorted = [...this.table].sort(([a], [b]) =>
      String(a).localeCompare(String(b), 'en', { numeric: true }),
    );
    const own = this.columns.filter(({ name }) => name !== '_file' && name !== '_row');
    return sorted.map(([, row]) => own.map(({ name }) => row[name] ?? null));
  }

  async apply(step: Step) {
    const key = this.key ? `"${this.key}"` : '_file, _row';
    const columns: Column[] = [...step.columns, { name: META.removed, type: { kind: 'boolean' } }];
    if (this.key) step.narrow?.({ columns: step.columns.map(({ name }) => name), key: [this.key] });
    await engine.use(async (session) => {
      for await (const { sql } of step.parts(session)) {
        const last = `row_number() OVER (PARTITION BY ${key} ORDER BY ${META.version} DESC, ${META.rank} DESC) = 1`;
        for await (const rows of session.rows(
          `FROM (${sql}) QUALIFY ${last} ORDER BY ${META.rank}`,
          columns,
        )) {
          for (const values of rows) {
            const { [META.removed]: removed, ...row } = JSON.parse(rowToJson(values, columns));
            const id = this.key ? row[this.key] : `${row._file}:${row._row}`;
            this.published.push(row);
            if (removed) this.table.delete(id);
            else this.table.set(id, row);
          }
        }
      }
    });
    this.standing = this.standing.filter((reject) => !step.outdates?.(reject));
    const warnings = step.warnings?.() ?? [];
    this.doubts = warnings.map(({ message }) => message.replace(`${this.folder}/`, ''));
    this.wantsResync = warnings.some(({ resyncAt }) => resyncAt !== undefined);
    for await (const reject of step.rejects?.() ?? []) {
      this.standing.push(reject);
      this.rejects.push({ ...reject, origin: reject.origin.replace(`${this.folder}/`, '') });
    }
    for (const [name, entry] of step.entries ?? []) {
      if (entry === null) this.entries.delete(name);
      else this.entries.set(name, entry);
    }
    this.columns = step.columns;
    this.position = JSON.parse(JSON.stringify(step.position));
    await step.release?.();
  }
}

/** What a new pipeline makes of some files, by name. */
export async function readAll(files: Record<string, string | Buffer>, options: object = {}, key?: string) {
  const landing = await Landing.create(options, key);
  for (const [name, content] of Object.entries(files)) await landing.write(name, content);
  return landing.catchUp();
}

export async function parquet(select: string) {
  const path = join(engine.scratchFolder, 'made.parquet');
  await engine.use((session) => session.run(`COPY (SELECT ${select}) TO ${quoteText(path)}`));
  return readFile(path);
}

/** What a new pipeline makes of one file. */
export async function read(name: string, content: string | Buffer, options: object = {}, key?: string) {
  const landing = await (await Landing.create(options, key)).write(name, content);
  await landing.run();
  return landing;
}
