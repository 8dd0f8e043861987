import { systemCodeOf } from '#libs/core/errors';
import { randomUUID } from 'node:crypto';
import {
  closeSync,
  constants,
  fstatSync,
  openSync,
  readSync,
  realpathSync,
  statSync,
  type Stats,
} from 'node:fs';
import { copyFile, link, mkdir, open, readdir, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname, join, parse, resolve } from 'node:path';
import { Readable } from 'node:stream';
import { checkWritable, diskError, fileChanged, foreignPath } from '../errors.js';
import { comparePaths, joinPath, parseUri } from '../location.js';
import { collect } from '../remote/streams.js';
import type { FileInfo, ListOptions, ReadOptions, Store, StoredFile } from '../store.js';
import { watchArrivals } from './arrivals.js';

const UNFINISHED = /^\.tailrace-[0-9a-f-]{36}\.tmp$/;
const STATS_AT_ONCE = 64;
const CHUNK_BYTES = 256 * 1024;
/** Reading so small a file takes less time than handing each of its four calls to another thread. */
const SMALL_BYTES = 64 * 1024;

/** A folder on this machine. A file is written under a hidden name, flushed, and only then given its own. */
export class LocalStore implements Store {
  constructor(readonly id: string) {}

  describe(path: string): string {
    return this.localPath(path);
  }

  localPath(path: string): string {
    return join(this.id, path);
  }

  async stat(path: string): Promise<FileInfo | undefined> {
    try {
      // Idle sources ask this all day. The promise form costs a thread hop and an exception for each "no".
      return infoOf(path, statSync(this.localPath(path), { throwIfNoEntry: false }));
    } catch (error) {
      return this.absent(error, 'read', path);
    }
  }

  async read(path: string, options: ReadOptions = {}): Promise<Buffer | undefined> {
    const content = await this.contentOf(path, options);
    return content instanceof Readable ? collect(content) : content;
  }

  async stream(path: string, options: ReadOptions = {}): Promise<Readable | undefined> {
    const content = await this.contentOf(path, options);
    if (!content || content instanceof Readable) return content;
    return Readable.from(content.length > 0 ? [content] : [], { objectMode: false });
  }

  list(folder: string, options: ListOptions = {}): AsyncIterable<FileInfo> {
    return this.walk(joinPath(folder), options, []);
  }

  async folders(folder: string): Promise<string[]> {
    const absent = (error: unknown): undefined => this.absent(error, 'list', folder);
    const entries = (await readdir(this.localPath(folder), { withFileTypes: true }).catch(absent)) ?? [];
    const names: string[] = [];
    for (const entry of entries) {
      const target = entry.isSymbolicLink()
        ? await stat(this.localPath(join(folder, entry.name))).catch(() => undefined)
        : entry;
      if (target?.isDirectory()) names.push(entry.name);
    }
    return names;
  }

  watch(folder: string, listener: (name: string) => void): () => void {
    return watchArrivals(this.localPath(folder), listener);
  }

  async put(path: string, data: Uint8Array | string): Promise<void> {
    await this.write(path, (draft) => writeFile(draft, data, { flag: 'wx' }), rename);
  }

  putIfAbsent(path: string, data: Uint8Array | string): Promise<boolean> {
    return this.write(path, (draft) => writeFile(draft, data, { flag: 'wx' }), linkOnce);
  }

  async upload(path: string, localFile: string): Promise<void> {
    await this.write(path, (draft) => copyFile(localFile, draft, constants.COPYFILE_FICLONE), rename);
  }

  async delete(path: string): Promise<void> {
    checkWritable(path, this.id);
    await rm(this.localPath(path)).catch((error) => this.absent(error, 'delete', path));
  }

  resolve(uri: string): StoredFile {
    const location = parseUri(uri);
    if (location?.kind !== 'local') throw foreignPath(uri, this.id);
    const path = resolve(this.id, location.path);
    const { root } = parse(path);
    return { store: new LocalStore(root), path: path.slice(root.length) };
  }

  private async contentOf(path: string, options: ReadOptions): Promise<Buffer | Readable | undefined> {
    const info = await this.stat(path);
    if (!info) return undefined;
    // Not for a small range of a large file: a mounted bucket may fetch all of it before it is open.
    return info.size <= SMALL_BYTES ? this.readAtOnce(path, options) : this.openStream(path, options);
  }

  private readAtOnce(path: string, options: ReadOptions): Buffer | undefined {
    let descriptor: number | undefined;
    try {
      descriptor = openSync(this.localPath(path), 'r');
      const [start, end] = this.extentOf(path, fstatSync(descriptor), options);
      const bytes = Buffer.allocUnsafe(Math.max(0, end - start));
      for (let at = 0, got = 0; at < bytes.length; at += got) {
        got = readSync(descriptor, bytes, at, bytes.length - at, start + at);
        if (got === 0) throw fileChanged(this.describe(path));
      }
      return bytes;
    } catch (error) {
      return this.absent(error, 'read', path);
    } finally {
      if (descriptor !== undefined) closeSync(descriptor);
    }
  }

  private extentOf(path: string, stats: Stats, { range, etag }: ReadOptions): [start: number, end: number] {
    if (etag !== undefined && etagOf(stats) !== etag) throw fileChanged(this.describe(path));
    const start = range?.offset ?? 0;
    return [start, Math.min(stats.size, start + (range?.length ?? Infinity))];
  }

  private async openStream(path: string, options: ReadOptions): Promise<Readable | undefined> {
    const handle = await open(this.localPath(path)).catch((error) => this.absent(error, 'read', path));
    if (!handle) return undefined;
    const file = this.describe(path);
    try {
      const [start, end] = this.extentOf(path, await handle.stat(), options);
      let position = start;
      const next = async (): Promise<Buffer | null> => {
        if (position >= end) return null;
        const chunk = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, end - position));
        const { bytesRead } = await handle.read(chunk, 0, chunk.length, position);
        if (bytesRead === 0) throw fileChanged(file);
        position += bytesRead;
        return chunk.subarray(0, bytesRead);
      };
      return new Readable({
        read(): void {
          next().then(
            (chunk) => this.push(chunk),
            (error) => this.destroy(diskError(error, 'read', file)),
          );
        },
        destroy: (error, done) => void handle.close().then(() => done(error), done),
      });
    } catch (error) {
      await handle.close();
      throw diskError(error, 'read', file);
    }
  }

  /** `above` holds the real paths of the folders being walked, so that a link to one of them is not followed. */
  private async *walk(folder: string, options: ListOptions, above: string[]): AsyncGenerator<FileInfo> {
    const { recursive, startAfter = '' } = options;
    const real = this.realPath(folder);
    if (real === undefined || above.includes(real)) return;
    const names = (await readdir(real).catch((error) => this.absent(error, 'list', folder))) ?? [];
    const isWanted = (path: string): boolean => comparePaths(path, startAfter) > 0;
    const mayHoldWanted = (path: string): boolean =>
      isWanted(`${path}/`) || startAfter.startsWith(`${path}/`);
    const paths = names
      .filter((name) => !UNFINISHED.test(name))
      .map((name) => (folder ? `${folder}/${name}` : name))
      .filter((path) => isWanted(path) || mayHoldWanted(path))
      .sort(comparePaths);
    for (let start = 0; start < paths.length; start += STATS_AT_ONCE) {
      const page = paths.slice(start, start + STATS_AT_ONCE);
      const stats = await Promise.all(
        page.map((path) => stat(this.localPath(path)).catch((error) => this.absent(error, 'list', path))),
      );
      for (const [index, path] of page.entries()) {
        const info = infoOf(path, stats[index]);
        if (info && isWanted(path)) yield info;
        else if (recursive && stats[index]?.isDirectory()) yield* this.walk(path, options, [...above, real]);
      }
    }
  }

  /** A source whose table is yet to come asks all day, so a "no" is kept as cheap as in `stat`. */
  private realPath(folder: string): string | undefined {
    try {
      const path = this.localPath(folder);
      return statSync(path, { throwIfNoEntry: false }) && realpathSync.native(path);
    } catch (error) {
      return this.absent(error, 'list', folder);
    }
  }

  private async write(
    path: string,
    fill: (draft: string) => Promise<void>,
    publish: (draft: string, target: string) => Promise<boolean | void>,
  ): Promise<boolean> {
    checkWritable(path, this.id);
    const target = this.localPath(path);
    const folder = dirname(target);
    const draft = join(folder, `.tailrace-${randomUUID()}.tmp`);
    try {
      const firstMade = await mkdir(folder, { recursive: true });
      await fill(draft);
      await flush(draft);
      if ((await publish(draft, target)) === false) return false;
      await flushFolders(folder, firstMade ? dirname(firstMade) : folder);
      return true;
    } catch (error) {
      throw diskError(error, 'write', target);
    } finally {
      await rm(draft, { force: true }).catch(() => undefined);
    }
  }

  private absent(error: unknown, verb: string, path: string): undefined {
    if (['ENOENT', 'ENOTDIR'].includes(systemCodeOf(error))) return undefined;
    throw diskError(error, verb, this.describe(path));
  }
}

function infoOf(path: string, stats: Stats | undefined): FileInfo | undefined {
  if (!stats?.isFile()) return undefined;
  return { path, size: stats.size, modifiedMs: Math.floor(stats.mtimeMs), etag: etagOf(stats) };
}

/** It leaves out the inode, which some network file systems renumber at each mount. */
function etagOf(stats: Stats): string {
  return `${stats.size.toString(36)}-${Math.round(stats.mtimeMs * 1000).toString(36)}`;
}

/** Unlike a rename, a hard link never replaces its target. */
async function linkOnce(draft: string, target: string): Promise<boolean> {
  try {
    await link(draft, target);
    return true;
  } catch (error) {
    // NFS can make the link and still report a failure.
    if ((await stat(draft)).nlink > 1) return true;
    if (systemCodeOf(error) === 'EEXIST') return false;
    throw error;
  }
}

async function flush(path: string): Promise<void> {
  const handle = await open(path, process.platform === 'win32' ? 'r+' : 'r');
  await handle.sync().finally(() => handle.close());
}

/** Makes new names durable, from `folder` up to `top`. Windows and some mounts cannot flush a folder. */
async function flushFolders(folder: string, top: string): Promise<void> {
  await flush(folder).catch((error) => {
    if (!['EINVAL', 'ENOTSUP', 'EISDIR', 'EPERM', 'EACCES'].includes(systemCodeOf(error))) throw error;
  });
  if (folder.length > top.length) await flushFolders(dirname(folder), top);
}
