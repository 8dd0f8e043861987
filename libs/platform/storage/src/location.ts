import { TailraceError, redact } from '#libs/core/errors';
import { posix } from 'node:path';

export type Location =
  | { kind: 'local'; path: string }
  | {
      kind: 'azure' | 's3';
      /** The scheme and authority as written, such as `abfss://lake@account.dfs.core.windows.net`. */
      origin: string;
      /** The container or bucket. */
      bucket: string;
      /** The account's host, where an Azure location names it. */
      host: string | undefined;
      /** With no slash at either end. */
      path: string;
    };

export type RemoteLocation = Exclude<Location, { kind: 'local' }>;

/** A scheme of one letter would be a Windows drive. */
const URI = /^([a-z][a-z0-9+.-]+):(?:\/\/([^/]*))?(\/.*)?$/is;
const AUTHORITY = /^([\w$][\w.-]*)(?:@([a-z0-9-]+(?:\.[a-z0-9-]+)*))?$/i;
const SCHEMES = new Map<string, 'azure' | 's3'>([
  ...['abfss', 'abfs', 'wasbs', 'wasb', 'az'].map((scheme) => [scheme, 'azure'] as const),
  ...['s3', 's3a', 's3n'].map((scheme) => [scheme, 's3'] as const),
]);

/** A location as a user wrote it, fit for logs and pages. */
export function describeLocation(location: string): string {
  if (!URI.test(location)) return location;
  return redact(location.replace(/\?.*/s, '').replace(/\/\/[^/@:]*:.*@/s, '//***@'));
}

export function isAbsoluteUri(text: string): boolean {
  return URI.test(text);
}

/** Reads a location from a config. As in Spark, a remote path is taken as written; only `file:` is URL-decoded. */
export function parseLocation(location: string): Location {
  const refuse = (fix: string): TailraceError =>
    new TailraceError('CONFIG_STORAGE_LOCATION', `${describeLocation(location)} cannot be opened: ${fix}.`);
  const [, written, authority = '', path = ''] = URI.exec(location) ?? [];
  if (written === undefined) return { kind: 'local', path: location };
  const scheme = written.toLowerCase();
  if (scheme === 'file') {
    if (!['', 'localhost'].includes(authority)) throw refuse('write file:///folder, with three slashes');
    return { kind: 'local', path: decodePath(path).replace(/^\/(?=[a-z]:\/)/i, '') };
  }
  const kind = SCHEMES.get(scheme);
  if (!kind)
    throw refuse(
      'write a local path, abfss://CONTAINER@ACCOUNT.dfs.core.windows.net/PATH or s3://BUCKET/PATH',
    );
  if (path.includes('?')) throw refuse('take the query off, and give a SAS as storage.auth');
  const [, bucket, host] = AUTHORITY.exec(authority) ?? [];
  if (kind === 's3' && (!bucket || host))
    throw refuse('write s3://BUCKET/PATH, and give keys as storage.auth');
  if (!bucket || (kind === 'azure' && !host && scheme !== 'az')) {
    throw refuse(`write ${scheme}://CONTAINER@ACCOUNT.dfs.core.windows.net/PATH, or az://CONTAINER/PATH`);
  }
  return {
    kind,
    origin: `${scheme}://${authority}`,
    bucket,
    host: host?.toLowerCase(),
    path: joinPath(path),
  };
}

/** The name of a file or folder, as it is written inside this location. */
export function spellName(location: string, name: string): string {
  return /^file:\//i.test(location) ? name.replaceAll('%', '%25') : name;
}

/** Reads an absolute URI found in a table's metadata, where every path is URL-encoded. */
export function parseUri(uri: string): Location | undefined {
  try {
    const location = parseLocation(uri.startsWith('/') ? `file:${uri}` : uri);
    return location.kind === 'local' ? location : { ...location, path: decodePath(location.path) };
  } catch {
    return undefined;
  }
}

/** Joins names into an object's key, with no empty or dotted names and no slash at either end. */
export function joinPath(...paths: string[]): string {
  return posix.join('/', ...paths).replace(/^\/|\/$/g, '');
}

/** The order of object stores: by UTF-8 bytes, which differs from JavaScript's above U+FFFF. */
export function comparePaths(a: string, b: string): number {
  const surrogate = /[\ud800-\udfff]/;
  if (surrogate.test(a) || surrogate.test(b)) return Buffer.compare(Buffer.from(a), Buffer.from(b));
  return a < b ? -1 : Number(a > b);
}

function decodePath(path: string): string {
  return path.replace(/(%[0-9a-f]{2})+/gi, (run) => Buffer.from(run.replaceAll('%', ''), 'hex').toString());
}
