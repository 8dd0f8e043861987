import type { SignIn } from '#libs/platform/credentials';
import type { Readable } from 'node:stream';
import type { RemoteLocation } from '../location.js';
import type { FileInfo } from '../store.js';

/** The metadata entry by which a writer recognises its own file. */
export const WRITE_ID = 'tailracewrite';

export type Verb = 'read' | 'list' | 'write' | 'delete';

export interface Head extends Omit<FileInfo, 'path'> {
  writeId: string | undefined;
  isFolder: boolean;
}

export interface Download {
  body: Readable;
  etag: string;
  /** The bytes that the body should hold. */
  length: number;
  /** False if the server sent the file from its start. */
  isRange: boolean;
  isFolder: boolean;
}

export interface PageRequest {
  prefix: string;
  recursive: boolean;
  startAfter: string | undefined;
  token: string | undefined;
  size: number | undefined;
}

export interface Page {
  /** With whole keys as paths. It may hold more than was asked for. */
  files: FileInfo[];
  /** The keys of the folders, each with its slash, if the request is not recursive and starts at the first file. */
  folders?: string[];
  token: string | undefined;
}

export interface PartUpload {
  /** Parts are numbered from 1, and may be sent again. */
  put(number: number, data: Buffer, signal: AbortSignal): Promise<void>;
  finish(signal: AbortSignal): Promise<void>;
  abandon(signal: AbortSignal): Promise<void>;
}

export interface Fault {
  /** The HTTP status, if an answer came. */
  status?: number;
  code?: string;
}

/** One Azure container or S3 bucket. Each method is one request with no retry, and throws what its SDK throws. */
export interface Bucket {
  /** Its address, without secrets. */
  readonly id: string;
  /** False for a server that might ignore the condition of a put. */
  readonly knownToHonourConditions: boolean;
  /** Is told when the server refuses the credentials. */
  readonly signIn: SignIn<object>;
  /** It never passes a page's `startAfter` on to the server. */
  readonly listsFromStart?: boolean;
  head(key: string, signal: AbortSignal): Promise<Head>;
  get(key: string, offset: number, length: number | undefined, signal: AbortSignal): Promise<Download>;
  page(request: PageRequest, signal: AbortSignal): Promise<Page>;
  put(key: string, data: Buffer, writeId: string, ifAbsent: boolean, signal: AbortSignal): Promise<void>;
  beginUpload(key: string, writeId: string, signal: AbortSignal): Promise<PartUpload>;
  delete(key: string, signal: AbortSignal): Promise<void>;
  faultOf(error: unknown): Fault;
  /** What to grant or check when access is refused. */
  fixForDenial(verb: Verb, fault: Fault): string;
  /** The bucket of `location`, if that is in the same account. */
  sibling(location: RemoteLocation): Bucket | undefined;
}

/** Listings and headers differ in whether they quote an etag. */
export function plainEtag(etag: string | undefined): string {
  return (etag ?? '').replaceAll('"', '');
}
