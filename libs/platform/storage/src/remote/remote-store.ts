import { TailraceError } from '#libs/core/errors';
import { randomUUID } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { createReadStream } from 'node:fs';
import { readFile, stat } from 'node:fs/promises';
import type { Readable } from 'node:stream';
import { checkWritable, diskError, foreignPath } from '../errors.js';
import { comparePaths, joinPath, parseUri, type RemoteLocation } from '../location.js';
import type { FileInfo, ListOptions, ReadOptions, Store, StoredFile } from '../store.js';
import type { Bucket, Head, PartUpload, Verb } from './bucket.js';
import { download } from './download.js';
import { PATIENCE, Requests, type Patience } from './requests.js';
import { collect } from './streams.js';

export interface RemoteSettings extends Partial<Patience> {
  /** The most files in one page of a listing. The server's own limit if left out. */
  pageSize?: number;
}

const PART_BYTES = 8 * 2 ** 20;
const PARTS_AT_ONCE = 3;
const MOST_PARTS = 10_000;
const NOT_FOUND = [404];
/** Azure answers a failed condition with 409 and S3 with 412. Both use 409 for other conflicts too. */
const CONFLICT = [409, 412];
/** Hadoop's older S3 connectors and most consoles mark a folder with an empty object. */
const FOLDER_MARKER = /(\/|_\$folder\$)$/;

/** A prefix in an Azure container or an S3 bucket. */
export class RemoteStore implements Store {
  readonly id: string;
  readonly listsFromStart: boolean;
  private conditionsHold: boolean;

  constructor(
    private readonly bucket: Bucket,
    private readonly root: RemoteLocation,
    private readonly signal: AbortSignal | undefined,
    private readonly settings: RemoteSettings,
  ) {
    this.id = `${bucket.id}/${root.path}`;
    this.listsFromStart = bucket.listsFromStart ?? false;
    // Each request under way listens to it.
    if (signal) setMaxListeners(0, signal);
    this.conditionsHold = bucket.knownToHonourConditions;
  }

  describe(path: string): string {
    return `${this.root.origin}/${this.key(path)}`;
  }

  localPath(): undefined {
    return undefined;
  }

  async stat(path: string): Promise<FileInfo | undefined> {
    const head = this.key(path) ? await this.head(path) : undefined;
    if (!head || head.isFolder) return undefined;
    return { path, size: head.size, modifiedMs: head.modifiedMs, etag: head.etag };
  }

  async read(path: string, options?: ReadOptions): Promise<Buffer | undefined> {
    const stream = await this.stream(path, options);
    return stream && collect(stream);
  }

  async stream(path: string, options: ReadOptions = {}): Promise<Readable | undefined> {
    const key = this.key(path);
    return key ? download(this.bucket, key, options, this.requests('read', path)) : undefined;
  }

  async *list(folder: string, { recursive = false, startAfter }: ListOptions = {}): AsyncGenerator<FileInfo> {
    const [base, prefix] = [this.key(''), this.key(folder)].map((key) => key && `${key}/`) as [
      string,
      string,
    ];
    const after = startAfter ? base + startAfter : undefined;
    let token: string | undefined;
    do {
      const request = { prefix, recursive, startAfter: after, token, size: this.settings.pageSize };
      const page = (await this.requests('list', folder).send((signal) => this.bucket.page(request, signal)))!;
      for (const file of page.files) {
        if (FOLDER_MARKER.test(file.path) || (after && comparePaths(file.path, after) <= 0)) continue;
        if (recursive || !file.path.includes('/', prefix.length))
          yield { ...file, path: file.path.slice(base.length) };
      }
      token = page.token;
    } while (token);
  }

  async folders(folder: string): Promise<string[]> {
    const prefix = this.key(folder) && `${this.key(folder)}/`;
    const names = new Set<string>();
    let token: string | undefined;
    do {
      const request = {
        prefix,
        recursive: false,
        startAfter: undefined,
        token,
        size: this.settings.pageSize,
      };
      const page = (await this.requests('list', folder).send((signal) => this.bucket.page(request, signal)))!;
      for (const key of page.folders ?? []) names.add(key.slice(prefix.length, -1));
      token = page.token;
    } while (token);
    return [...names].filter((name) => !['', '.', '..'].includes(name));
  }

  async put(path: string, data: Uint8Array | string): Promise<void> {
    const [bytes, writeId] = [bufferOf(data), randomUUID()];
    const put = (signal: AbortSignal): Promise<void> =>
      this.bucket.put(this.key(path), bytes, writeId, false, signal);
    await this.requests('write', path).send(put, [], bytes.length);
  }

  async putIfAbsent(path: string, data: Uint8Array | string): Promise<boolean> {
    checkWritable(path, this.describe(''));
    if (!this.conditionsHold) await this.proveConditions();
    return this.create(path, bufferOf(data));
  }

  async upload(path: string, localFile: string): Promise<void> {
    const unreadable = (error: unknown): never => {
      throw diskError(error, 'read', localFile);
    };
    const { size } = await stat(localFile).catch(unreadable);
    if (size <= PART_BYTES) return this.put(path, await readFile(localFile).catch(unreadable));
    const [writeId, partBytes] = [randomUUID(), Math.max(PART_BYTES, Math.ceil(size / MOST_PARTS))];
    const write = (): Requests => this.requests('write', path);
    const upload = (await write().send((signal) =>
      this.bucket.beginUpload(this.key(path), writeId, signal),
    )) as PartUpload;
    const starts = Array.from({ length: Math.ceil(size / partBytes) }, (_, index) => index * partBytes);
    const sendParts = async (): Promise<void> => {
      for (let start = starts.shift(); start !== undefined; start = starts.shift()) {
        const number = start / partBytes + 1;
        const part = await collect(createReadStream(localFile, { start, end: start + partBytes - 1 })).catch(
          unreadable,
        );
        await write().send((signal) => upload.put(number, part, signal), [], part.length);
      }
    };
    try {
      await Promise.all(Array.from({ length: PARTS_AT_ONCE }, sendParts));
      await write().send((signal) => upload.finish(signal), [], partBytes);
    } catch (error) {
      starts.length = 0;
      // S3 refuses to finish an upload twice, which is what a retry after a lost answer asks for.
      if (await this.isOwn(path, writeId)) return;
      await write()
        .once((signal) => upload.abandon(signal))
        .catch(() => undefined);
      throw error;
    }
  }

  async delete(path: string): Promise<void> {
    await this.requests('delete', path).send(
      (signal) => this.bucket.delete(this.key(path), signal),
      NOT_FOUND,
    );
  }

  resolve(uri: string): StoredFile {
    const location = parseUri(uri.startsWith('/') ? this.root.origin + uri : uri);
    const bucket = location?.kind === this.root.kind ? this.bucket.sibling(location) : undefined;
    if (!bucket) throw foreignPath(uri, this.describe(''));
    const root = { ...(location as RemoteLocation), path: '' };
    return { store: new RemoteStore(bucket, root, this.signal, this.settings), path: location!.path };
  }

  /** A retry of a write that landed meets a conflict, so the file's write id decides whose it is. */
  private async create(path: string, bytes: Buffer): Promise<boolean> {
    const writeId = randomUUID();
    const requests = this.requests('write', path);
    for (;;) {
      try {
        await requests.once(
          (signal) => this.bucket.put(this.key(path), bytes, writeId, true, signal),
          bytes.length,
        );
        return true;
      } catch (error) {
        const head = CONFLICT.includes(this.bucket.faultOf(error).status ?? 0) && (await this.head(path));
        if (head) return head.writeId === writeId;
        try {
          await requests.recover(error);
        } catch (failure) {
          if (await this.isOwn(path, writeId)) return true;
          throw failure;
        }
      }
    }
  }

  /** Some S3 servers ignore If-None-Match, and would let one commit overwrite another. */
  private async proveConditions(): Promise<void> {
    const probe = `.tailrace-${randomUUID()}.tmp`;
    await this.create(probe, Buffer.from('1'));
    const overwritten = await this.create(probe, Buffer.from('2'));
    await this.delete(probe).catch(() => undefined);
    if (overwritten) {
      throw new TailraceError(
        'STORAGE_NO_CONDITIONAL_WRITES',
        `The server of ${this.describe('')} ignores If-None-Match, so two writers could overwrite each other's ` +
          'commits. Upgrade it, or use one that has conditional writes.',
      );
    }
    this.conditionsHold = true;
  }

  /** One last check after a failure. */
  private async isOwn(path: string, writeId: string): Promise<boolean> {
    const look = this.requests('read', path).once((signal) => this.bucket.head(this.key(path), signal));
    return (await look.catch(() => undefined))?.writeId === writeId;
  }

  private head(path: string): Promise<Head | undefined> {
    return this.requests('read', path).send((signal) => this.bucket.head(this.key(path), signal), NOT_FOUND);
  }

  private key(path: string): string {
    return joinPath(this.root.path, path);
  }

  private requests(verb: Verb, path: string): Requests {
    if (verb === 'write' || verb === 'delete') {
      // With no key, the request would be about the container or bucket itself.
      checkWritable(this.key(path) ? path : '..', this.describe(''));
    }
    return new Requests(
      this.bucket,
      verb,
      this.describe(path),
      { ...PATIENCE, ...this.settings },
      this.signal,
    );
  }
}

function bufferOf(data: Uint8Array | string): Buffer {
  return typeof data === 'string'
    ? Buffer.from(data)
    : Buffer.from(data.buffer, data.byteOffset, data.byteLength);
}
