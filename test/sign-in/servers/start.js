// The servers of this suite: a Kafka broker that checks the signature, audience and expiry of tokens and ends each
// session with its token, a Postgres, a registry, and moto for S3 and STS.
import { execFileSync, spawn } from 'node:child_process';
import { createPublicKey, generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { pathToFileURL } from 'node:url';
import pg from 'pg';
import {
  freePort,
  startKafka,
  startPostgres,
  startSchemaRegistry,
} from '../../../dist/libs/local-stack/src/index.js';
import { pythonWith } from '../../../scripts/python-env.js';

const MOTO = ['moto[s3]==5.2.7', 'flask==3.1.3', 'flask-cors==6.0.5'];
const PASSWORD = 'synthetic-password-1';
const SECURITY = 'org.apache.kafka.common.security';

/** The key that signs tokens, and the URL of its public half. */
function createSigningKey(folder) {
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const key = {
    ...createPublicKey(privateKey).export({ format: 'jwk' }),
    kid: '1',
    alg: 'ES256',
    use: 'sig',
  };
  const file = join(folder, 'keys.json');
  writeFileSync(file, JSON.stringify({ keys: [key] }));
  return { key: privateKey.export({ type: 'pkcs8', format: 'pem' }), keySet: pathToFileURL(file).href };
}

function startBroker(folder, port, keySet) {
  const listener = 'listener.name.signin';
  return startKafka({
    folder,
    listeners: { SIGNIN: { port, protocol: 'SASL_PLAINTEXT' } },
    formatArguments: ['--add-scram', `SCRAM-SHA-256=[name=tailrace,password=${PASSWORD}]`],
    jvmArguments: [`-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls=${keySet}`],
    properties: {
      'inter.broker.listener.name': 'PLAINTEXT',
      'connections.max.reauth.ms': 8000,
      'sasl.enabled.mechanisms': 'OAUTHBEARER,SCRAM-SHA-256',
      'sasl.oauthbearer.jwks.endpoint.url': keySet,
      'sasl.oauthbearer.expected.issuer': 'tailrace-test-issuer',
      // The second is what Event Hubs would want if it had this address.
      'sasl.oauthbearer.expected.audience': 'kafka,https://127.0.0.1/.default',
      'sasl.oauthbearer.clock.skew.seconds': 0,
      [`${listener}.scram-sha-256.sasl.jaas.config`]: `${SECURITY}.scram.ScramLoginModule required;`,
      [`${listener}.oauthbearer.sasl.jaas.config`]: `${SECURITY}.oauthbearer.OAuthBearerLoginModule required;`,
      [`${listener}.oauthbearer.sasl.server.callback.handler.class`]: `${SECURITY}.oauthbearer.OAuthBearerValidatorCallbackHandler`,
    },
  });
}

/** It ends when its standard input does, so it cannot outlive the tests. */
async function startMoto(python) {
  const child = spawn(python, [join(import.meta.dirname, 'aws.py')], {
    env: { PATH: process.env.PATH, AWS_EC2_METADATA_DISABLED: 'true' },
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const exited = once(child, 'exit');
  for await (const line of createInterface({ input: child.stdout }))
    return { ...JSON.parse(line), stop: () => (child.kill(), exited) };
  throw new Error('moto did not start.');
}

async function createTokenRole(url) {
  const client = new pg.Client(url);
  await client.connect();
  await client.query('CREATE ROLE by_token LOGIN SUPERUSER').finally(() => client.end());
}

export default async function start() {
  const python = pythonWith('moto', MOTO);
  const folder = mkdtempSync(join(tmpdir(), 'tailrace-sign-in-'));
  const certificate =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=issuer -addext subjectAltName=IP:127.0.0.1,DNS:localhost -keyout issuer.key -out issuer.crt';
  execFileSync('openssl', certificate.split(' '), { cwd: folder, stdio: 'ignore' });
  const principal =
    'req -x509 -newkey rsa:2048 -nodes -subj /CN=principal -keyout principal.key -out principal.crt';
  execFileSync('openssl', principal.split(' '), { cwd: folder, stdio: 'ignore' });
  const { key, keySet } = createSigningKey(folder);
  const port = await freePort();
  const starting = [
    startBroker(join(folder, 'kafka'), port, keySet),
    startPostgres({
      folder: join(folder, 'postgres'),
      // The tests' gateway checks this role's tokens, as the hosted services do before Postgres sees a connection.
      files: { 'pg_hba.conf': 'host all by_token all trust\nhost all all all scram-sha-256' },
    }),
    startSchemaRegistry(),
    startMoto(python),
  ];
  const started = (await Promise.allSettled(starting)).flatMap(({ value }) => value ?? []);
  globalThis.stopSignInServers = async () => {
    await Promise.all(started.map((server) => (server.address ? server.kill() : server.stop())));
    rmSync(folder, { recursive: true, force: true });
  };
  const [broker, postgres, registry, aws] = await Promise.all(starting).catch(async (error) => {
    await globalThis.stopSignInServers();
    throw error;
  });
  await createTokenRole(postgres.url);
  Object.assign(process.env, {
    KAFKA_BROKERS: broker.address,
    SCHEMA_REGISTRY_URL: registry.url,
    DATABASE_URL: postgres.url,
    SIGN_IN_SERVERS: JSON.stringify({ folder, key, aws, broker: { port, password: PASSWORD } }),
  });
}
