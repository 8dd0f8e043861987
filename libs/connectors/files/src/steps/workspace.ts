import { isDiskFull, TailraceError } from '#libs/core/errors';
import type { Engine } from '#libs/platform/duckdb';
import type { Store } from '#libs/platform/storage';
import { createReadStream } from 'node:fs';
import { appendFile, mkdtemp, open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { createUnzip } from 'node:zlib';
import type { SourceFile } from '../discovery/file-set.js';
import { incomplete, UnreadableFile } from '../formats/records.js';

/** Small enough that a chunk's records are dead before the garbage collector would have to move them. */
const CHUNK_BYTES = 32 * 1024;

/** One step's files in the scratch folder, within its limit. */
export class Workspace {
  private readonly sizes = new Map<string, number>();
  private bytes = 0;
  private names = 0;

  private constructor(
    private readonly folder: string,
    private readonly maxBytes: number,
  ) {}

  static async create(engine: Engine): Promise<Workspace> {
    return new Workspace(await mkdtemp(join(engine.scratchFolder, 'step-')), engine.scratchBytes);
  }

  newPath(): string {
    return join(this.folder, String(++this.names));
  }

  /** A copy of exactly the listed version, so that nothing that happens to the file later changes the step. */
  async fetch(store: Store, file: SourceFile): Promise<string> {
    const stream = await store.stream(file.path, { etag: file.etag });
    const copy = stream && (await this.save(stream).finally(() => stream.destroy()));
    if (copy && (!store.localPath(file.path) || (await store.stat(file.path))?.etag === file.etag))
      return copy;
    const reason = `${store.describe(file.path)} changed while it was being read. It will be read again.`;
    throw new TailraceError('STORAGE_FILE_CHANGED', reason, { action: 'retry' });
  }

  async save(chunks: AsyncIterable<Buffer>): Promise<string> {
    const path = this.newPath();
    await this.append(path, Buffer.alloc(0));
    for await (const chunk of chunks) await this.append(path, chunk);
    return path;
  }

  async append(path: string, data: Buffer): Promise<void> {
    this.sizes.set(path, (this.sizes.get(path) ?? 0) + data.length);
    this.bytes += data.length;
    const full = (cause?: unknown): TailraceError =>
      new TailraceError(
        'SCRATCH_FULL',
        'The files being read do not fit the scratch folder. Raise limits.scratch, or free its disk.',
        { action: 'retry', cause },
      );
    if (this.bytes > this.maxBytes) throw full();
    await appendFile(path, data).catch((error: unknown) => {
      throw isDiskFull(error) ? full(error) : error;
    });
  }

  async delete(path: string): Promise<void> {
    this.bytes -= this.sizes.get(path) ?? 0;
    this.sizes.delete(path);
    await rm(path, { force: true });
  }

  remove(): Promise<void> {
    return rm(this.folder, { recursive: true, force: true });
  }
}

/** The first bytes of a file, in hex. */
export async function magicOf(path: string): Promise<string> {
  const file = await open(path);
  const { buffer, bytesRead } = await file.read(Buffer.alloc(4), 0, 4, 0).finally(() => file.close());
  return buffer.toString('hex', 0, bytesRead);
}

/** With gzip, or with zlib as Hadoop's `.deflate` files are. */
export function isPacked(magic: string): boolean {
  return magic.startsWith('1f8b') || magic.startsWith('789c');
}

/** A file's bytes, unpacked if it is packed. Aborting the signal closes the file. */
export async function* contentOf(path: string, signal: AbortSignal): AsyncGenerator<Buffer> {
  const packed = isPacked(await magicOf(path));
  const bytes = createReadStream(path, { highWaterMark: CHUNK_BYTES, signal });
  try {
    yield* packed ? pipeline(bytes, createUnzip({ chunkSize: CHUNK_BYTES }), () => undefined) : bytes;
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException;
    if (code === 'Z_BUF_ERROR') throw incomplete('its gzip stream breaks off');
    if (!code.startsWith('Z_')) throw error;
    throw new UnreadableFile(
      'FILE_UNREADABLE',
      `Its gzip stream is damaged (${message}). Write the file again.`,
    );
  }
}
