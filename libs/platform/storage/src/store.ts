import type { Readable } from 'node:stream';

export interface FileInfo {
  /** From the store's root. */
  path: string;
  size: number;
  modifiedMs: number;
  /** Changes whenever the file is written again. */
  etag: string;
}

export interface ByteRange {
  offset: number;
  /** Up to the end of the file if left out. A range that passes the end gives the bytes that exist. */
  length?: number;
}

export interface ReadOptions {
  range?: ByteRange;
  /** Fails with `STORAGE_FILE_CHANGED` unless the file still has this etag. */
  etag?: string;
}

export interface ListOptions {
  /** Without it, only the folder's own files are listed. */
  recursive?: boolean;
  /** Only files whose path (from the store's root) sorts after this one. It need not exist. */
  startAfter?: string;
}

export interface StoredFile {
  store: Store;
  path: string;
}

/**
 * The files under one root, on local disk or in object storage.
 *
 * A path starts at the root, has `/` between its names and is plain text, never URL-encoded. `''` is the root
 * itself, which may be a file. An absent file is `undefined`; every other failure is a `STORAGE_…` error that names
 * the file. Remote stores retry passing faults for a while before they fail with the action `retry`.
 */
export interface Store {
  /** Equal for two stores that hold the same files. It holds no secret. */
  readonly id: string;
  /** The server sends a folder's listing from its first file on, even with `startAfter`. */
  readonly listsFromStart?: boolean;
  /** The full name of a file, for messages. It holds no secret. */
  describe(path: string): string;
  /** Where the file is on this machine, or undefined in a remote store. */
  localPath(path: string): string | undefined;

  /** A folder counts as absent. On local disk this is one system call. */
  stat(path: string): Promise<FileInfo | undefined>;
  read(path: string, options?: ReadOptions): Promise<Buffer | undefined>;
  /** The bytes of one version of the file, resumed after a cut connection. Read it to its end or destroy it. */
  stream(path: string, options?: ReadOptions): Promise<Readable | undefined>;
  /** Files only, a page at a time, in the byte order of their names within each folder. An absent folder is empty. */
  list(folder: string, options?: ListOptions): AsyncIterable<FileInfo>;
  /** The names of the folders directly in a folder, in no order. An absent folder has none. */
  folders(folder: string): Promise<string[]>;

  /**
   * Where the store can tell, calls `listener` with the name of a file that appears whole in a folder, until the function that
   * it returns is called. It may miss any of them, and never fails.
   */
  watch?(folder: string, listener: (name: string) => void): () => void;

  /** Writes or replaces a file. As with every write, it is durable on return, and no reader sees a part of it. */
  put(path: string, data: Uint8Array | string): Promise<void>;
  /**
   * True if this call made the file, false if another writer had. A lost answer is looked into, so false is never
   * said of this call's own write. If it throws, the write may have landed or not.
   */
  putIfAbsent(path: string, data: Uint8Array | string): Promise<boolean>;
  /** Copies a local file in, with bounded memory. The local file stays. */
  upload(path: string, localFile: string): Promise<void>;
  /** Deleting an absent file is no error. */
  delete(path: string): Promise<void>;

  /**
   * Finds the file behind an absolute URI (`file:`, `abfss:`, `s3a:` and so on), whose path it URL-decodes once.
   * It fails with `STORAGE_FOREIGN_PATH` outside this store's account: credentials never go to another host, and
   * a remote table never reaches local files.
   */
  resolve(uri: string): StoredFile;
}
