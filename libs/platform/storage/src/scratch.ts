import { Semaphore } from '#libs/core/async';
import { Bell, concurrently, inBackground } from '#libs/core/async';
import { isDiskFull, messageOf, TailraceError } from '#libs/core/errors';
import { createHash, randomUUID } from 'node:crypto';
import { closeSync, openSync, rmSync, writeSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { join, posix, resolve } from 'node:path';
import { diskError, fileNotFound } from './errors.js';
import type { ByteRange, StoredFile } from './store.js';

/** A file with a size and no etag is taken never to change, as in a Delta table. With no size, it is looked up. */
export interface ScratchFile extends StoredFile {
  size?: number;
  etag?: string;
  /** Of a remote file, fetches only these. The copy has holes for the rest, and ends with the last. */
  ranges?: PlacedRange[];
  /** With `ranges`: bytes for the copy that are not the file's own. */
  inserts?: PlacedBytes[];
}

export interface PlacedRange extends Required<ByteRange> {
  /** Its offset in the copy, if that is not the one in the file. */
  at?: number;
}

export interface PlacedBytes {
  at: number;
  bytes: Buffer;
}

export interface Lease {
  /** In the order of the files asked for. */
  paths: string[];
  /** Lets the copies go. Calling it again does nothing. */
  release(): void;
}

/** Its `size` is what its copy takes on disk. */
type RemoteFile = ScratchFile & { size: number; key: string };

interface Copy {
  file: RemoteFile;
  path: string;
  holders: number;
  state: 'fetching' | 'ready';
  done: Promise<void>;
}

/** Enough to keep a reader busy when each answer takes tens of milliseconds. */
const REQUESTS_AT_ONCE = 32;
/** Bounds the bookkeeping and the inodes that a long run of tiny files takes. */
const MOST_COPIES = 4096;
const shared = new Map<string, Scratch>();

/**
 * Gives local paths for a store's files. Local files are used in place; remote ones are copied into a cache of
 * at most `maxBytes`, from which the least recently used go first.
 *
 * A set gets all its room at once or none. While others hold the room it waits, but only for `patienceMs`, so
 * that holders who wait for each other get `SCRATCH_FULL` instead of a deadlock.
 */
export class Scratch {
  /** From the least recently used to the most. */
  private readonly copies = new Map<string, Copy>();
  private readonly roomFreed = new Bell();
  private readonly downloads = new Semaphore(REQUESTS_AT_ONCE);
  private readonly requests = new Semaphore(REQUESTS_AT_ONCE);
  private bytes = 0;

  /** The one cache of this folder in the process. Pass `engine.scratchFolder` and `engine.scratchBytes`. */
  static shared(folder: string, maxBytes: number): Scratch {
    const key = resolve(folder);
    if (!shared.has(key)) shared.set(key, new Scratch(key, maxBytes));
    return shared.get(key)!;
  }

  constructor(
    private readonly folder: string,
    readonly maxBytes: number,
    private readonly patienceMs: number = 60_000,
  ) {}

  /** The paths stay valid until the lease is released. An absent file is a `STORAGE_NOT_FOUND` error. */
  async fetch(files: readonly ScratchFile[], signal?: AbortSignal): Promise<Lease> {
    const located = await locate(files);
    const remote = located.filter((file) => typeof file !== 'string');
    const deadline = Date.now() + this.patienceMs;
    let held: Copy[] | undefined;
    while (!(held = this.hold(remote))) {
      signal?.throwIfAborted();
      if (Date.now() >= deadline) throw this.full('files in use leave no room for more');
      await this.roomFreed.wait(deadline - Date.now(), signal);
    }
    const paths = located.map((file) => (typeof file === 'string' ? file : this.copies.get(file.key)!.path));
    const release = (): void => this.release(held.splice(0));
    try {
      await untilAborted(Promise.all(held.map((copy) => copy.done)), signal);
    } catch (error) {
      release();
      throw error;
    }
    return { paths, release };
  }

  /** Runs `work` on the local paths, then releases them. */
  async use<T>(
    files: readonly ScratchFile[],
    work: (paths: string[]) => Promise<T>,
    signal?: AbortSignal,
  ): Promise<T> {
    const lease = await this.fetch(files, signal);
    try {
      return await work(lease.paths);
    } finally {
      lease.release();
    }
  }

  /** Starts to fetch files that will be asked for soon, if they fit now. A failure shows when they are asked for. */
  prefetch(files: readonly ScratchFile[]): void {
    const run = async (): Promise<void> => {
      const located = await locate(files.filter(({ store, path }) => store.localPath(path) === undefined));
      const held = this.hold(located as RemoteFile[]) ?? [];
      await Promise.allSettled(held.map((copy) => copy.done));
      this.release(held);
    };
    void inBackground(run());
  }

  /** Takes the room for all of the files and starts their downloads, or does nothing if others hold the room. */
  private hold(files: RemoteFile[]): Copy[] | undefined {
    if (files.length === 0) return [];
    const wanted = new Map(files.map((file) => [file.key, file]));
    const needed = sizeOf([...wanted.values()]);
    if (needed > this.maxBytes) {
      const { store, path } = files[0]!;
      const others = wanted.size > 1 ? ` and ${wanted.size - 1} more files` : '';
      throw this.full(`${needed} bytes are needed at once for ${store.describe(path)}${others}`);
    }
    const others = [...this.copies.values()].filter((copy) => !wanted.has(copy.file.key));
    if (needed + sizeOf(others.filter(isBusy).map((copy) => copy.file)) > this.maxBytes) return undefined;
    const added = sizeOf([...wanted.values()].filter((file) => !this.copies.has(file.key)));
    for (const copy of others) {
      if (this.bytes + added <= this.maxBytes && this.copies.size <= MOST_COPIES) break;
      if (!isBusy(copy)) this.drop(copy);
    }
    return [...wanted.values()].map((file) => {
      const copy = this.copies.get(file.key) ?? this.start(file);
      this.copies.delete(file.key);
      this.copies.set(file.key, copy);
      copy.holders++;
      return copy;
    });
  }

  private release(held: Copy[]): void {
    for (const copy of held) copy.holders--;
    this.roomFreed.ring();
  }

  private start(file: RemoteFile): Copy {
    // The name keeps the extensions, by which readers tell the format, and nothing that a glob would expand.
    const extensions = /(\.\w{1,10}){1,2}$/.exec(posix.basename(file.store.describe(file.path)))?.[0] ?? '';
    const path = join(this.folder, 'files', randomUUID() + extensions);
    const copy: Copy = { file, path, holders: 0, state: 'fetching', done: Promise.resolve() };
    this.bytes += file.size;
    copy.done = inBackground(this.downloads.run(() => this.download(copy)));
    return copy;
  }

  private async download(copy: Copy): Promise<void> {
    const { store, path } = copy.file;
    try {
      await mkdir(join(this.folder, 'files'), { recursive: true, mode: 0o700 });
      if (copy.holders === 0) return this.drop(copy);
      await this.fill(copy);
      copy.state = 'ready';
    } catch (error) {
      this.drop(copy);
      if (!isDiskFull(error))
        throw (error as Error).name === 'AbortError' ? error : diskError(error, 'write', copy.path);
      for (const other of this.copies.values()) if (!isBusy(other)) this.drop(other);
      throw this.full(`its disk has no space left for ${store.describe(path)} (${messageOf(error)})`);
    } finally {
      this.roomFreed.ring();
    }
  }

  private async fill({ file, path }: Copy): Promise<void> {
    const descriptor = openSync(path, 'w');
    const fetch = (range: PlacedRange | undefined): Promise<void> =>
      this.requests.run(() => fetchRange(file, range, descriptor));
    try {
      for (const { at, bytes } of file.inserts ?? []) writeAt(descriptor, bytes, at);
      // Even after a failure, this ends only once no fetch is left that could write.
      for await (const done of concurrently(file.ranges ?? [undefined], REQUESTS_AT_ONCE, fetch)) void done;
    } finally {
      closeSync(descriptor);
    }
  }

  private drop(copy: Copy): void {
    this.copies.delete(copy.file.key);
    this.bytes -= copy.file.size;
    try {
      // At once, so that the disk never holds more than is counted.
      rmSync(copy.path, { force: true });
    } catch {
      // What cannot be removed now goes with the scratch folder.
    }
  }

  private full(cause: string): TailraceError {
    return new TailraceError(
      'SCRATCH_FULL',
      `The scratch folder ${this.folder} is limited to ${this.maxBytes} bytes, and ${cause}. ` +
        'Raise limits.scratch, or point limits.scratchFolder at a larger disk.',
      { action: 'retry' },
    );
  }
}

function isBusy(copy: Copy): boolean {
  return copy.holders > 0 || copy.state === 'fetching';
}

function sizeOf(files: RemoteFile[]): number {
  return files.reduce((sum, file) => sum + file.size, 0);
}

/** The path of each local file, and the size and cache key of each remote one. */
async function locate(files: readonly ScratchFile[]): Promise<(string | RemoteFile)[]> {
  const one = async (file: ScratchFile): Promise<string | RemoteFile> => {
    const { store, path, ranges, inserts = [] } = file;
    const local = store.localPath(path);
    const known = local === undefined && file.size !== undefined ? file : await store.stat(path);
    if (!known) throw fileNotFound(store.describe(path));
    const pieces = ranges && [...ranges, ...inserts.map(({ bytes }) => bytes)];
    const size = pieces?.reduce((sum, { length }) => sum + length, 0) ?? known.size!;
    const etag = file.etag ?? known.etag;
    const digests = inserts.map(({ at, bytes }) => [at, createHash('sha256').update(bytes).digest('base64')]);
    const key = JSON.stringify([store.id, path, size, etag, ranges, digests]);
    return local ?? { store, path, size, etag, ranges, inserts, key };
  };
  const located = [];
  for (let start = 0; start < files.length; start += REQUESTS_AT_ONCE) {
    located.push(...(await Promise.all(files.slice(start, start + REQUESTS_AT_ONCE).map(one))));
  }
  return located;
}

/** The page cache takes the bytes in less time than it takes to hand them to another thread. */
function writeAt(descriptor: number, bytes: Buffer, at: number): void {
  for (let done = 0; done < bytes.length;)
    done += writeSync(descriptor, bytes, done, bytes.length - done, at + done);
}

/** Into its place in the copy. Without a range, the whole file. */
async function fetchRange(file: RemoteFile, range: PlacedRange | undefined, copy: number): Promise<void> {
  const { store, path, etag } = file;
  const stream = await store.stream(path, { etag, range });
  if (!stream) throw fileNotFound(store.describe(path));
  const [start, size] = range ? [range.at ?? range.offset, range.length] : [0, file.size];
  let seen = 0;
  for await (const chunk of stream as AsyncIterable<Buffer>) {
    seen += chunk.length;
    if (seen > size) break;
    writeAt(copy, chunk, start + seen - chunk.length);
  }
  if (seen === size) return;
  throw new TailraceError(
    'STORAGE_SIZE_MISMATCH',
    `${store.describe(path)} should hold ${size} bytes but holds ${seen > size ? 'more' : seen}. ` +
      'It was cut short or replaced: restore it, or write it again.',
    { action: 'retry' },
  );
}

function untilAborted(work: Promise<unknown>, signal: AbortSignal | undefined): Promise<unknown> {
  return new Promise((done, fail) => {
    const abort = (): void => fail(signal?.reason);
    if (signal?.aborted) abort();
    signal?.addEventListener('abort', abort);
    void work.then(done, fail).finally(() => signal?.removeEventListener('abort', abort));
  });
}
