// The keys that do not depend on a kind of source or sink.
import { z } from 'zod';
import { awsAuth, catalogAuth, clusterAuth, isLoopback } from './auth.js';
import { duration, flag, integer, names, number, secret, size, text } from './fields.js';

/** Each of `ca`, `cert` and `key` is PEM text or the path of a PEM file. The loader turns paths into text. */
export const tlsSettings = z.strictObject({
  ca: text.optional(),
  cert: text.optional(),
  key: text.optional(),
  passphrase: secret.optional(),
  servername: text.optional(),
  rejectUnauthorized: flag.default(true),
});

const saslSettings = z.discriminatedUnion('mechanism', [
  z.strictObject({
    mechanism: z.enum(['plain', 'scram-sha-256', 'scram-sha-512']),
    username: text,
    password: secret,
  }),
  z
    .strictObject({
      mechanism: z.literal('oauthbearer'),
      token: secret.optional(),
      tokenUrl: z.url({ protocol: /^https?$/ }).optional(),
      clientId: text.optional(),
      clientSecret: secret.optional(),
      scope: text.optional(),
      extensions: z.record(text, text).optional(),
    })
    .refine((sasl) => sasl.token ?? (sasl.tokenUrl && sasl.clientId && sasl.clientSecret), {
      message: 'give either token, or tokenUrl with clientId and clientSecret',
    }),
]);

export const kafkaSettings = z
  .strictObject({
    brokers: names
      .transform((entries) => entries.flatMap((entry) => entry.split(',')).map((broker) => broker.trim()))
      .pipe(
        z.array(z.string().regex(/^(\[[0-9a-f:]+\]|[^\s:/]+):\d{1,5}$/i, 'write each broker as host:port')),
      ),
    clientId: text.default('tailrace'),
    /** If left out, on with `auth` unless the brokers are on this machine, and off without. */
    tls: z.union([flag, tlsSettings]).optional(),
    sasl: saslSettings.optional(),
    /** A token for the mechanism OAUTHBEARER. */
    auth: z.discriminatedUnion('type', [...clusterAuth, ...awsAuth]).optional(),
    /** How long a silent replica keeps its work before the others take over. */
    sessionTimeout: duration.prefault('10s'),
  })
  .refine(({ sasl, auth }) => !sasl || !auth, { path: ['auth'], message: 'give sasl or auth, not both' })
  .overwrite((kafka) => ({ ...kafka, tls: kafka.tls ?? (!!kafka.auth && !kafka.brokers.every(isLocal)) }));

function isLocal(broker: string): boolean {
  return isLoopback(broker.slice(0, broker.lastIndexOf(':')));
}

const ENTRA_IDENTITIES = ['servicePrincipal', 'managedIdentity', 'workloadIdentity', 'default'];

export const registrySettings = z.strictObject({
  url: z.url({ protocol: /^https?$/, error: 'write an http:// or https:// address' }),
  auth: z
    .discriminatedUnion('type', [
      z.strictObject({ type: z.literal('basic'), username: text, password: secret }),
      z.strictObject({ type: z.literal('bearer'), token: secret }),
      ...clusterAuth,
    ])
    .refine((auth) => !ENTRA_IDENTITIES.includes(auth.type) || 'scope' in auth, {
      message: 'add scope, such as api://APPLICATION-ID/.default: Entra ID must know what the token is for',
    })
    .optional(),
  tls: tlsSettings.optional(),
});

/** The catalog in which sources look up the tables that they name. */
export const catalogSettings = z.strictObject({
  type: z.enum(['unity']),
  url: z.url({ protocol: /^https?$/, error: 'write an http:// or https:// address' }),
  auth: z.discriminatedUnion('type', [...catalogAuth]).optional(),
});

export const topicSettings = z.strictObject({
  prefix: z
    .string()
    .regex(/^[\w.-]{1,100}$/, 'use up to 100 letters, digits, dots, dashes and underscores')
    .default('tailrace'),
  /** False where topics are made beforehand. */
  create: flag.default(true),
  partitions: integer(1, 1000).default(6),
  /** The broker's default if left out. */
  replicationFactor: integer(1, 32).optional(),
  compression: z.enum(['none', 'gzip', 'snappy', 'lz4', 'zstd']).default('none'),
  changesRetention: duration.prefault('7d'),
  deleteRetention: duration.prefault('7d'),
  maxMessageSize: size.prefault('8MB'),
});

export const limitSettings = z.strictObject({
  /** DuckDB's memory in each process. */
  memory: size.prefault('192MB'),
  scratch: size.prefault('10GB'),
  scratchFolder: text.optional(),
  /** The most that a compactor's window, a sink's batch or a source's transaction holds. */
  batch: size.prefault('16MB'),
  /** How long `--once` retries through an outage. */
  giveUpAfter: duration.prefault('2m'),
});

/** Health and metrics endpoints of a service that runs alone. */
export const httpSettings = z.strictObject({
  host: text.default('127.0.0.1'),
  /** Any free port if left out. */
  port: integer(0, 65_535).optional(),
});

export const consoleSettings = z.strictObject({
  enabled: flag.default(true),
  host: text.default('127.0.0.1'),
  port: integer(0, 65_535).optional(),
  token: secret.optional(),
  allowedHosts: z.array(text).default([]),
});

/** A pipeline's keys besides `source` and `sinks`. */
export const pipelineSettings = z.strictObject({
  /** Left out, it is the source's own key, where it has one. */
  key: names.optional(),
  /** Among rows of one key, the one with the greatest value in this column wins. */
  winnerBy: text.optional(),
  /** A key whose winning row meets this condition counts as deleted. */
  deleteWhen: text.optional(),
  where: text.optional(),
  derive: z.record(text, text).optional(),
  select: names.optional(),
  rename: z.record(text, text).optional(),
  partitions: integer(1, 1000).optional(),
  /** The longest wait between polls of an idle source. */
  pollInterval: duration.prefault('1s'),
  deleteGuard: z
    .strictObject({ share: number(z.number().min(0).max(1)).default(0.5), minRows: integer(0).default(1000) })
    .prefault({}),
  /** Compares the source with the latest topic, and that with each target, again and again. */
  audit: z
    .strictObject({
      every: duration.pipe(z.number().min(100, 'write at least 100ms')).prefault('1d'),
      /** False only reports. */
      repair: flag.default(true),
      /** Deletes the rows that the source lacks. */
      prune: flag.default(false),
    })
    .optional(),
});

/** The further keys of a wildcard entry, besides `overrides`. */
export const wildcardSettings = z.strictObject({
  /** Names of tables, in which `*` stands for any text. */
  exclude: z.union([names, z.array(text)], 'write a name or a list of names').default([]),
});

/** The keys that every sink has. A plug-in may add keys of its own under `throttle`. */
export const sinkSettings = z.object({
  /** With `commit`, a reader of the target sees only whole versions of the source. `row` if left out. */
  consistency: z.enum(['row', 'commit']).optional(),
  throttle: z.object({ rowsPerSecond: number(z.number().positive()).optional() }).prefault({}),
  parked: z
    .strictObject({ retryEvery: duration.prefault('1m'), maxRows: integer(1).default(100_000) })
    .prefault({}),
});

export type TlsSettings = z.output<typeof tlsSettings>;
export type KafkaSettings = z.output<typeof kafkaSettings>;
export type RegistrySettings = z.output<typeof registrySettings>;
export type CatalogSettings = z.output<typeof catalogSettings>;
export type TopicSettings = z.output<typeof topicSettings>;
export type LimitSettings = z.output<typeof limitSettings>;
export type HttpSettings = z.output<typeof httpSettings>;
export type ConsoleSettings = z.output<typeof consoleSettings>;
export type PipelineSettings = z.output<typeof pipelineSettings>;
export type SinkSettings = z.output<typeof sinkSettings>;
