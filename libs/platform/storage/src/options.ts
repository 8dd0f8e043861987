import { awsAuth, entraAuth, fields } from '#libs/core/config';
import { z } from 'zod';

const { flag, secret, text } = fields;

/** The `storage:` key of a source or sink. Local disk needs none. */
export const storageOptions = z.strictObject({
  /** The default credential chain of Azure or AWS if left out. */
  auth: z
    .discriminatedUnion('type', [
      z.strictObject({ type: z.literal('key'), key: secret }),
      z.strictObject({ type: z.literal('sas'), token: secret }),
      z.strictObject({ type: z.literal('connectionString'), connectionString: secret }),
      ...awsAuth,
      z.strictObject({ type: z.literal('anonymous') }),
      ...entraAuth,
    ])
    .optional(),
  /** The Azure storage account, for `az://container/path`. */
  account: text.optional(),
  endpoint: z.url({ protocol: /^https?$/, error: 'write an http:// or https:// address' }).optional(),
  region: text.optional(),
  /** Whether the S3 bucket goes in the path, not in the host name. True by default with a custom endpoint. */
  pathStyle: flag.optional(),
  /** The id, alias or ARN of the KMS key that encrypts what is written to S3. The bucket's default if left out. */
  kmsKeyId: text.optional(),
});

export type StorageOptions = z.output<typeof storageOptions>;
export type StorageAuth = NonNullable<StorageOptions['auth']>;
