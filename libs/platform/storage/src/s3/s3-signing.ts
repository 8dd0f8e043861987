import type { AwsAuth } from '#libs/core/config';
import type { SignIn } from '#libs/platform/credentials';
import type { S3ClientConfig } from '@aws-sdk/client-s3';
import { badOptions } from '../errors.js';
import type { RemoteLocation } from '../location.js';
import type { StorageAuth } from '../options.js';

/** The SDK asks again for keys that expire within five minutes. With this it always does, and `SignIn` decides. */
const SOON_MS = 60_000;

/** How an S3 client signs its requests. */
export function signingOf(
  signIn: SignIn<StorageAuth>,
  location: RemoteLocation,
  region: string,
  endpoint: string | undefined,
): S3ClientConfig {
  const { type } = signIn.settings;
  switch (type) {
    case 'default':
      return {};
    case 'aws':
    case 'accessKey': {
      const defaults = { region, stsEndpoint: stsBeside(endpoint) };
      const authOf = (auth: StorageAuth): AwsAuth => ({ ...defaults, ...(auth as AwsAuth) });
      return {
        credentials: async () => ({
          ...(await signIn.awsKeys(authOf, { key: 'storage.auth' })),
          expiration: new Date(Date.now() + SOON_MS),
        }),
      };
    }
    case 'anonymous':
      return {
        credentials: { accessKeyId: '', secretAccessKey: '' },
        signer: { sign: (request) => Promise.resolve(request) },
      };
    default:
      throw badOptions(location.origin, `auth of type ${type} is for Azure. Use accessKey, aws or anonymous`);
  }
}

/** A server other than Amazon's, such as MinIO or Ceph, has its STS at its own address. */
function stsBeside(endpoint: string | undefined): string | undefined {
  if (!endpoint || process.env.AWS_ENDPOINT_URL_STS) return undefined;
  return /\.(amazonaws\.com(\.cn)?|aws)$/i.test(new URL(endpoint).hostname) ? undefined : endpoint;
}
