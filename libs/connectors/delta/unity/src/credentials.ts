// Temporary storage credentials, as each of the two APIs words them.
import { keepSecret } from '#libs/core/errors';
import type { StorageAuth, TemporaryAuth } from '#libs/platform/storage';
import { z } from 'zod';
import { unreadable } from './errors.js';
import type { CatalogTable } from './table-info.js';

/** For credentials with no expiry, or with one that this machine's clock has passed. */
const ASSUMED_LIFE_MS = 300_000;

const text = z.string().nullish();
const time = z.number().nullish();

export const olderCredentials = z.object({
  aws_temp_credentials: z
    .object({ access_key_id: text, secret_access_key: text, session_token: text })
    .nullish(),
  azure_user_delegation_sas: z.object({ sas_token: text }).nullish(),
  azure_aad: z.object({ aad_token: text }).nullish(),
  expiration_time: time,
});

export const deltaCredentials = z.object({
  'storage-credentials': z.array(
    z.object({ prefix: z.string(), 'expiration-time-ms': time, config: z.record(z.string(), text) }),
  ),
});

type Credentials = z.output<typeof olderCredentials>;

/** Those whose prefix is the longest that the table's location starts with. */
export function fromDeltaApi(answer: z.output<typeof deltaCredentials>, location: string): Credentials {
  const fit = ({ prefix }: { prefix: string }): number =>
    `${location}/`.startsWith(prefix) ? prefix.length : 0;
  const [best] = answer['storage-credentials'].toSorted((a, b) => fit(b) - fit(a));
  const config = best?.config ?? {};
  return {
    aws_temp_credentials: {
      access_key_id: config['s3.access-key-id'],
      secret_access_key: config['s3.secret-access-key'],
      session_token: config['s3.session-token'],
    },
    azure_user_delegation_sas: { sas_token: config['azure.sas-token'] },
    expiration_time: best?.['expiration-time-ms'],
  };
}

export function temporaryAuth(credentials: Credentials, table: CatalogTable): TemporaryAuth {
  const value = /^s3/i.test(table.location!) ? s3Auth(credentials) : azureAuth(credentials);
  if (!value) {
    const fix =
      'Set up a storage credential for its location in the catalog, or give the source a storage.auth.';
    throw unreadable(table.fullName, 'gets no credentials for its storage from the catalog', fix);
  }
  const expiry = credentials.expiration_time ?? 0;
  return { value, expiresAt: expiry > Date.now() ? expiry : Date.now() + ASSUMED_LIFE_MS };
}

function s3Auth({ aws_temp_credentials: keys }: Credentials): StorageAuth | undefined {
  if (!keys?.access_key_id || !keys.secret_access_key) return undefined;
  return {
    type: 'accessKey',
    accessKeyId: keys.access_key_id,
    secretAccessKey: keepSecret(keys.secret_access_key),
    sessionToken: keys.session_token ? keepSecret(keys.session_token) : undefined,
  };
}

function azureAuth({
  azure_user_delegation_sas: sas,
  azure_aad: entra,
}: Credentials): StorageAuth | undefined {
  if (sas?.sas_token) return { type: 'sas', token: keepSecret(sas.sas_token) };
  return entra?.aad_token ? { type: 'accessToken', token: keepSecret(entra.aad_token) } : undefined;
}
