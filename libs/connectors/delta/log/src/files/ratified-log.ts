import { TailraceError } from '#libs/core/errors';
import type { FileInfo, ListOptions, ReadOptions, Store, StoredFile } from '#libs/platform/storage';
import { posix } from 'node:path';
import type { Readable } from 'node:stream';
import { LOG_FOLDER, logPath } from './paths.js';

/** What the catalog of a catalog-managed table says of its log. */
export interface Ratified {
  /** The table's newest version. Undefined where that is the newest published one. */
  latest: number | undefined;
  /** The names of the staged files, by version, of the commits that may not be published yet. */
  staged: ReadonlyMap<number, string>;
}

const VERSIONED = new RegExp(`^${LOG_FOLDER}/(\\d{20})\\.(.+)$`);

/**
 * A catalog-managed table's files, as they will be once its ratified commits are published. So whatever reads a log
 * reads this one too. The catalog is asked first and the store after: a commit that was published in between is then
 * in one of the two. Nothing past the newest version shows, and the staged folder, which also holds the losers of
 * races, is never listed.
 */
export class RatifiedLog implements Store {
  readonly id: string;
  readonly listsFromStart: boolean | undefined;

  constructor(
    private readonly store: Store,
    /** Replace it to see newer commits. */
    public ratified: Ratified,
  ) {
    this.id = store.id;
    this.listsFromStart = store.listsFromStart;
  }

  describe(path: string): string {
    return this.store.describe(this.stagedPath(path) ?? path);
  }

  localPath(path: string): string | undefined {
    return this.store.localPath(path);
  }

  async stat(path: string): Promise<FileInfo | undefined> {
    const file = await this.find(path, (at) => this.store.stat(at));
    return file && asRatified({ ...file, path });
  }

  read(path: string, options?: ReadOptions): Promise<Buffer | undefined> {
    return this.find(path, (at) => this.store.read(at, options));
  }

  stream(path: string, options?: ReadOptions): Promise<Readable | undefined> {
    return this.find(path, (at) => this.store.stream(at, options));
  }

  async *list(folder: string, options: ListOptions = {}): AsyncGenerator<FileInfo> {
    if (folder !== LOG_FOLDER) return yield* this.store.list(folder, options);
    const { latest = Number.MAX_SAFE_INTEGER, staged } = this.ratified;
    const isWanted = (path: string): boolean =>
      path > (options.startAfter ?? '') && path < logPath(latest, '~');
    const files = new Map<string, FileInfo>();
    for await (const file of this.store.list(folder, options)) {
      if (!isWanted(file.path)) break;
      files.set(file.path, asRatified(file));
    }
    // Readers of a listing take only a commit's name from it.
    for (const path of [...staged.keys()].map((version) => logPath(version, 'json')).filter(isWanted))
      files.set(path, asRatified({ path, size: 0, modifiedMs: 0, etag: '' }));
    for (const path of [...files.keys()].sort()) yield files.get(path)!;
  }

  folders(folder: string): Promise<string[]> {
    return this.store.folders(folder);
  }

  resolve(uri: string): StoredFile {
    return this.store.resolve(uri);
  }

  put = readOnly;
  putIfAbsent = readOnly;
  upload = readOnly;
  delete = readOnly;

  /** The staged file counts over a published one. Once it is published, it may be deleted at any time. */
  private async find<T>(path: string, get: (path: string) => Promise<T | undefined>): Promise<T | undefined> {
    if (Number(VERSIONED.exec(path)?.[1]) > (this.ratified.latest ?? Infinity)) return undefined;
    const staged = this.stagedPath(path);
    if (!staged) return get(path);
    const found = (await get(staged)) ?? (await get(path));
    if (found) return found;
    throw new TailraceError(
      'DELTA_LOG_GAP',
      `The catalog names the commit ${this.store.describe(staged)}, which is neither there nor published. Restore the file.`,
      { action: 'retry' },
    );
  }

  private stagedPath(path: string): string | undefined {
    const [, version, suffix] = VERSIONED.exec(path) ?? [];
    const name = suffix === 'json' ? this.ratified.staged.get(Number(version)) : undefined;
    return name && `${LOG_FOLDER}/_staged_commits/${posix.basename(name)}`;
  }
}

/** A ratified commit never changes, and is the same file to its readers before and after it is published. */
function asRatified(file: FileInfo): FileInfo {
  return VERSIONED.exec(file.path)?.[2] === 'json' ? { ...file, etag: 'ratified' } : file;
}

function readOnly(): never {
  throw new Error('A catalog-managed table is written only through its catalog.');
}
