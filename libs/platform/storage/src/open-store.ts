import type { Expiring } from '#libs/platform/credentials';
import { resolve } from 'node:path';
import { LocalStore } from './local/local-store.js';
import { parseLocation, type RemoteLocation } from './location.js';
import type { StorageAuth, StorageOptions } from './options.js';
import type { Bucket } from './remote/bucket.js';
import { RemoteStore, type RemoteSettings } from './remote/remote-store.js';
import type { Store } from './store.js';

export type TemporaryAuth = Expiring<StorageAuth>;

export interface StoreContext {
  /** Where relative paths start. */
  folder: string;
  /** Aborting it ends the store's requests and retries. */
  signal?: AbortSignal;
  remote?: RemoteSettings;
  /** Takes the place of `auth` for a remote location. It is asked on opening, and whenever new credentials are due. */
  temporaryAuth?: () => Promise<TemporaryAuth>;
}

/** Opens a local path or a remote location. It makes no request to it, so the location need not exist yet. */
export async function openStore(
  location: string,
  options: StorageOptions | undefined,
  context: StoreContext,
): Promise<Store> {
  const parsed = parseLocation(location);
  if (parsed.kind === 'local') return new LocalStore(resolve(context.folder, parsed.path));
  const bucket = context.temporaryAuth
    ? await openRenewing(parsed, options ?? {}, context.folder, context.temporaryAuth)
    : await openBucket(parsed, options ?? {}, context.folder);
  return new RemoteStore(bucket, parsed, context.signal, context.remote ?? {});
}

async function openRenewing(
  location: RemoteLocation,
  options: StorageOptions,
  folder: string,
  temporaryAuth: () => Promise<TemporaryAuth>,
): Promise<Bucket> {
  const { RenewingBucket } = await import('./remote/renewing-bucket.js');
  const endpoint = options.endpoint ?? azureEndpointFor(location);
  return RenewingBucket.open(async () => {
    const { value: auth, expiresAt } = await temporaryAuth();
    return { value: await openBucket(location, { ...options, endpoint, auth }, folder), expiresAt };
  });
}

/**
 * A catalog gives locations and no endpoints. The AWS SDK has a variable for those, and this is the Azure CLI's. It counts
 * only for the account that it names, in its host or its path, so that no other account's SAS is sent there.
 */
function azureEndpointFor({ host }: RemoteLocation): string | undefined {
  const endpoint = process.env.AZURE_STORAGE_SERVICE_ENDPOINT ?? '';
  if (!host || !URL.canParse(endpoint)) return undefined;
  const { hostname, pathname } = new URL(endpoint);
  return [hostname.split('.')[0], pathname.split('/')[1]].includes(host.split('.')[0]) ? endpoint : undefined;
}

/** Each SDK is loaded only by a process that uses it. */
async function openBucket(
  location: RemoteLocation,
  options: StorageOptions,
  folder: string,
): Promise<Bucket> {
  if (location.kind === 's3') return (await import('./s3/s3-bucket.js')).S3Bucket.open(location, options);
  const { AzureBucket } = await import('./azure/azure-bucket.js');
  const { openAccount } = await import('./azure/azure-account.js');
  return new AzureBucket(await openAccount(location, options, folder), location.bucket);
}
