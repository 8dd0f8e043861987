// The ways to sign in, as Kafka, the registry, the sources and the sinks take them under `auth:`.
import { z } from 'zod';
import { secret, text } from './fields.js';

const address = z.url({ protocol: /^https?$/, error: 'write an http:// or https:// address' });
/** For clouds other than Azure's public one. */
const authorityHost = z.url({ protocol: /^https$/, error: 'write an https:// address' }).optional();

const exactlyOne = (...values: unknown[]): boolean => values.filter((it) => it !== undefined).length === 1;

const servicePrincipal = z
  .strictObject({
    type: z.literal('servicePrincipal'),
    tenantId: text,
    clientId: text,
    clientSecret: secret.optional(),
    /** PEM text, or the path of a PEM file, with the certificate and its private key. */
    certificate: text.optional(),
    certificatePassword: secret.optional(),
    authorityHost,
  })
  .refine(
    (auth) => exactlyOne(auth.clientSecret, auth.certificate),
    'give either clientSecret or certificate',
  );

const managedIdentity = z.strictObject({
  type: z.literal('managedIdentity'),
  /** The system-assigned identity if left out. */
  clientId: text.optional(),
});

const workloadIdentity = z.strictObject({
  type: z.literal('workloadIdentity'),
  /** Each comes from the variables that Kubernetes injects, if left out. */
  tenantId: text.optional(),
  clientId: text.optional(),
  tokenFile: text.optional(),
  authorityHost,
});

const defaultChain = z.strictObject({ type: z.literal('default'), authorityHost });
const accessToken = z.strictObject({ type: z.literal('accessToken'), token: secret });

/** OAuth's client-credentials grant. */
const oauth = z.strictObject({
  type: z.literal('oauth'),
  tokenUrl: address,
  clientId: text,
  clientSecret: secret,
  scope: text.optional(),
  audience: text.optional(),
});

const awsRole = {
  /** A role to assume with these credentials. */
  roleArn: text.regex(/^arn:[\w-]+:\S+$/, 'write an ARN, such as arn:aws:iam::ACCOUNT:role/NAME').optional(),
  externalId: text.optional(),
  stsEndpoint: address.optional(),
  /** That of the server's host name, or else of the environment, if left out. */
  region: text.regex(/^[\w-]+$/, 'write a region, such as eu-west-1').optional(),
};

const usesItsRole = z.refine<{ roleArn?: string; externalId?: string; stsEndpoint?: string }>(
  (auth) => auth.roleArn !== undefined || (auth.externalId ?? auth.stsEndpoint) === undefined,
  'externalId and stsEndpoint need roleArn beside them',
);

// Spread the lists below into a `z.discriminatedUnion('type', […])`, beside the service's own kinds of key.

/** Microsoft Entra ID, for an Azure service whose SDK names the scope. */
export const entraAuth = [
  servicePrincipal,
  managedIdentity,
  workloadIdentity,
  accessToken,
  defaultChain,
] as const;

export const awsAuth = [
  z
    .strictObject({
      type: z.literal('accessKey'),
      accessKeyId: text,
      secretAccessKey: secret,
      sessionToken: secret.optional(),
      ...awsRole,
    })
    .check(usesItsRole),
  /** The default credential chain of AWS. */
  z.strictObject({ type: z.literal('aws'), ...awsRole }).check(usesItsRole),
] as const;

/** A database credential of Databricks Lakebase. */
export const databricksAuth = z
  .strictObject({
    type: z.literal('databricks'),
    workspace: address,
    clientId: text,
    clientSecret: secret,
    /** `projects/…/branches/…/endpoints/…`, of an autoscaling project. */
    endpoint: text.optional(),
    /** The name of a provisioned instance. */
    instance: text.optional(),
  })
  .refine((auth) => exactlyOne(auth.endpoint, auth.instance), 'give either endpoint or instance');

const scope = { scope: text.optional() };

/** For a server that takes a token from any issuer that it trusts. */
export const bearerAuth = [
  servicePrincipal.safeExtend(scope),
  managedIdentity.extend(scope),
  workloadIdentity.extend(scope),
  defaultChain.extend(scope),
  accessToken,
  oauth,
] as const;

/** For a Unity Catalog. OAuth's `tokenUrl` and `scope` are those of a Databricks workspace if left out. */
export const catalogAuth = [
  z.strictObject({ type: z.literal('token'), token: secret }),
  oauth.partial({ tokenUrl: true }),
  bearerAuth[0],
  bearerAuth[1],
  bearerAuth[2],
  bearerAuth[3],
  accessToken,
] as const;

const id = text.regex(/^[\w.,-]+$/, 'write the id alone, such as lkc-a1b2c3 or pool-a1b2').optional();
/** What Confluent Cloud asks for beside a token. */
const confluent = { logicalCluster: id, identityPoolId: id };

/** The same for Kafka and the registry. */
export const clusterAuth = [
  bearerAuth[0].safeExtend(confluent),
  bearerAuth[1].extend(confluent),
  bearerAuth[2].extend(confluent),
  bearerAuth[3].extend(confluent),
  accessToken.extend(confluent),
  oauth.extend(confluent),
] as const;

export type EntraAuth = z.output<(typeof entraAuth)[number]>;
export type AwsAuth = z.output<(typeof awsAuth)[number]>;
export type OAuthAuth = z.output<typeof oauth>;
export type DatabricksAuth = z.output<typeof databricksAuth>;
/** Every way to come by a token. */
export type TokenAuth = z.output<(typeof bearerAuth)[number]> | AwsAuth | DatabricksAuth;

/** Whether what is sent to this host stays on the machine, so that a token needs no TLS. */
export function isLoopback(host: string): boolean {
  return /^(localhost|127(\.\d+){3}|\[?::1\]?)$/i.test(host);
}
