// Sign-in, TLS and ACLs on a real broker, and a registry behind a password.
import { freePort, startSchemaRegistry } from '#libs/local-stack';
import { customers, query } from '#test/customers';
import { eventually, temporaryFolder } from '#test/project';
import { uniqueName } from '#test/stack';
import { withAdmin } from '#test/topics';
import kafkajs from 'kafkajs';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { parse } from 'yaml';

const broker = JSON.parse(process.env.GUARDED_BROKER);
const WRONG = 'synthetic-wrong-secret';
const pem = (name) => readFileSync(join(broker.folder, name), 'utf8');
const ca = pem('server.crt');
const base64 = (text, encoding = 'base64') => Buffer.from(text).toString(encoding);

function tokenOf(sub, lifetime = 3600) {
  const now = Math.floor(Date.now() / 1000);
  const parts = [{ alg: 'none' }, { sub, iat: now - 7200, exp: now + lifetime }];
  return `${parts.map((part) => base64(JSON.stringify(part), 'base64url')).join('.')}.`;
}

const signingIn = (sasl, tls = { ca }) => ({ brokers: [broker.sasl], tls, sasl });
const withPassword = (mechanism, password = broker.password) => ({
  mechanism,
  username: 'tailrace',
  password,
});
const withToken = (token) => signingIn({ mechanism: 'oauthbearer', token });
const withCertificate = (name) => ({
  brokers: [broker.mutual],
  tls: { ca, cert: pem(`${name}.crt`), key: pem(`${name}.key`) },
});

/** Grants are `[resource type, name or prefix*, operations]`. */
async function grant(user, grants) {
  const { AclResourceTypes, AclOperationTypes, AclPermissionTypes, ResourcePatternTypes } = kafkajs;
  const acl = grants.flatMap(([type, name, operations]) =>
    operations.split(' ').map((operation) => ({
      resourceType: AclResourceTypes[type],
      resourceName: name.replace('*', ''),
      resourcePatternType: ResourcePatternTypes[name.endsWith('*') ? 'PREFIXED' : 'LITERAL'],
      principal: `User:${user}`,
      host: '*',
      operation: AclOperationTypes[operation],
      permissionType: AclPermissionTypes.ALLOW,
    })),
  );
  await withAdmin(async (admin) => {
    await admin.createAcls({ acl });
    await eventually(async () => (await admin.describeAcls(acl.at(-1))).resources.length > 0);
  });
}

const LEAST = ['TOPIC CREATE', 'TOPIC READ', 'TOPIC WRITE', 'GROUP READ', 'TRANSACTIONAL_ID WRITE'];
const onPrefix = (rights) =>
  rights.map((right) => right.split(' ')).map(([type, operation]) => [type, 'p*', operation]);

const servers = [];
const tokenEndpoint = createServer((request, response) => {
  const known = request.headers.authorization === `Basic ${base64(`tailrace:${broker.password}`)}`;
  response
    .writeHead(known ? 200 : 401)
    .end(JSON.stringify(known ? { access_token: tokenOf('tailrace'), expires_in: 3600 } : {}));
});
const fromEndpoint = (clientSecret, port = tokenEndpoint.address().port) =>
  signingIn({
    mechanism: 'oauthbearer',
    tokenUrl: `http://127.0.0.1:${port}/token`,
    clientId: 'tailrace',
    clientSecret,
  });

async function registryBehind(authorization) {
  const registry = await startSchemaRegistry({ authorization, tls: { cert: ca, key: pem('server.key') } });
  servers.push(registry);
  return { url: registry.url, tls: { ca } };
}

beforeAll(async () => {
  await once(tokenEndpoint.listen(0, '127.0.0.1'), 'listening');
  for (const user of ['tailrace', 'CN=client']) await grant(user, onPrefix(LEAST));
});

afterAll(async () => {
  tokenEndpoint.close();
  await Promise.all(servers.map((server) => server.stop()));
});

async function expectLoad(settings) {
  const { project, table, targetRows } = await customers(settings);
  expect((await project.runOnce()).errors).toEqual([]);
  expect(await targetRows()).toEqual(await table.rows());
}

/** The source stops by itself, long before it would give up on an outage, and says nothing secret. */
async function expectStop(settings, pattern, secrets = []) {
  const { project } = await customers({ ...settings, limits: { giveUpAfter: '20s' } });
  const result = await project.runOnce({ roles: ['source'] });
  expect(result.source()).toMatchObject({
    state: 'stopped',
    error: { message: expect.stringMatching(pattern) },
  });
  const said = JSON.stringify([result.reports, project.logs]);
  for (const secret of [WRONG, broker.password, 'PRIVATE KEY', ...secrets])
    expect(said).not.toContain(secret);
}

test('the command runs the main job over SCRAM and TLS, with a registry behind TLS and a password', async () => {
  const auth = { type: 'basic', username: 'tailrace', password: broker.password };
  const { project, table, targetRows } = await customers({
    kafka: signingIn(withPassword('scram-sha-512'), { ca: join(broker.folder, 'server.crt') }),
    schemaRegistry: { ...(await registryBehind(`Basic ${base64(`tailrace:${broker.password}`)}`)), auth },
  });
  const run = project.spawn(['run']);
  await eventually(async () => expect(await targetRows()).toEqual(await table.rows()));
  await table.commit({
    upsert: [
      { id: 1, name: 'Renamed' },
      { id: 20, name: 'Customer 20' },
    ],
    delete: [2],
  });
  await eventually(async () => expect(await targetRows()).toEqual(await table.rows()));
  const { status, stdout, stderr } = await run.kill('SIGTERM');
  expect(status).toBe(0);
  expect(stdout + stderr).not.toContain(broker.password);
});

test('with a wrong password the command exits with 1, names the setting and prints no secret', async () => {
  const { project } = await customers({ kafka: signingIn(withPassword('scram-sha-512', WRONG)) });
  const { status, stdout, stderr } = await project.cli(['source', '--once']);
  expect(status).toBe(1);
  expect(stdout + stderr).toMatch(/KAFKA_SIGN_IN_FAILED.*kafka\.sasl/);
  expect(stdout + stderr).not.toContain(WRONG);
});

test.each([
  ['SCRAM-SHA-256', () => signingIn(withPassword('scram-sha-256'))],
  ['PLAIN', () => signingIn(withPassword('plain'))],
  ['a fixed OAuth token', () => withToken(tokenOf('tailrace'))],
  ['a token from an OAuth endpoint', () => fromEndpoint(broker.password)],
  ['a client certificate', () => withCertificate('client')],
])('a table is loaded after signing in with %s', (_, kafka) => expectLoad({ kafka: kafka() }));

test('a table is loaded with a registry behind a bearer token', async () => {
  const auth = { type: 'bearer', token: broker.password };
  await expectLoad({ schemaRegistry: { ...(await registryBehind(`Bearer ${broker.password}`)), auth } });
});

const SIGN_IN = /^KAFKA_SIGN_IN_FAILED.*kafka\.sasl/;
const TLS = /^KAFKA_TLS_FAILED.*kafka\.tls/;
const expired = tokenOf('tailrace', -3600);

test.each([
  ['a wrong SCRAM password', () => signingIn(withPassword('scram-sha-256', WRONG)), SIGN_IN],
  ['a wrong PLAIN password', () => signingIn(withPassword('plain', WRONG)), SIGN_IN],
  ['an expired token', () => withToken(expired), SIGN_IN],
  ['a wrong client secret', () => fromEndpoint(WRONG), SIGN_IN],
  ['a broker whose authority is unknown', () => signingIn(withPassword('plain'), true), TLS],
  [
    'a broker with another authority',
    () => signingIn(withPassword('plain'), { ca: pem('stranger.crt') }),
    TLS,
  ],
  [
    'a broker with another name',
    () => signingIn(withPassword('plain'), { ca, servername: 'other.invalid' }),
    TLS,
  ],
  ['a client certificate that the broker does not trust', () => withCertificate('stranger'), TLS],
  ['no client certificate', () => ({ brokers: [broker.mutual], tls: { ca } }), TLS],
  [
    "a key that is not the certificate's",
    () => ({ brokers: [broker.mutual], tls: { ca, cert: pem('client.crt'), key: pem('stranger.key') } }),
    TLS,
  ],
])('%s stops the service, which says what to repair', (_, kafka, pattern) =>
  expectStop({ kafka: kafka() }, pattern, [expired]),
);

test('a client certificate that is replaced in its files is taken up with no restart', async () => {
  const [cert, key] = ['tls.crt', 'tls.key'].map((name) => join(temporaryFolder(), name));
  const install = (name) => [writeFileSync(cert, pem(`${name}.crt`)), writeFileSync(key, pem(`${name}.key`))];
  install('stranger');
  const { project, table, targetRows } = await customers({
    kafka: { brokers: [broker.mutual], tls: { ca, cert, key } },
  });
  const running = await project.start();
  await eventually(() => expect(running.now().source().error.message).toMatch(TLS));
  install('client');
  await eventually(async () => expect(await targetRows()).toEqual(await table.rows()));
  await running.stop();
});

test('a token endpoint that is down is an outage, and not a refusal', async () => {
  const { project } = await customers({
    kafka: fromEndpoint(broker.password, await freePort()),
    limits: { giveUpAfter: '100ms' },
  });
  const { state, error } = (await project.runOnce({ roles: ['source'] })).source();
  expect([state, error.message]).toEqual(['retrying', expect.stringContaining('kafka.sasl.tokenUrl')]);
});

test.each([
  [
    'a wrong password',
    { auth: { type: 'basic', username: 'tailrace', password: WRONG } },
    /^REGISTRY_NOT_ALLOWED/,
  ],
  ['a wrong token', { auth: { type: 'bearer', token: WRONG } }, /^REGISTRY_NOT_ALLOWED/],
  ['an unknown authority', { tls: undefined }, /^REGISTRY_TLS_FAILED/],
])('%s for the registry stops the service', async (_, settings, pattern) => {
  const schemaRegistry = { ...(await registryBehind(`Bearer ${broker.password}`)), ...settings };
  await expectStop({ schemaRegistry }, pattern, [base64(`tailrace:${WRONG}`)]);
});

test.each(LEAST)('without the ACL %s the service stops and says so', async (right) => {
  const user = uniqueName('user');
  await grant(user, onPrefix(LEAST.filter((each) => each !== right)));
  await expectStop({ kafka: withToken(tokenOf(user)) }, /^KAFKA_NOT_ALLOWED.*AUTHORIZATION_FAILED/);
});

test('without the right to delete, drop names what is left, and the pipeline starts anew all the same', async () => {
  const { project, table, targetRows } = await customers({ kafka: signingIn(withPassword('scram-sha-512')) });
  expect((await project.runOnce()).errors).toEqual([]);
  const { status, stdout } = await project.cli(['drop', '--pipeline', 'customers', '--yes']);
  expect(status).toBe(1);
  expect(stdout).toMatch(/Could not remove the group \S+\.customers\.app\. .*GROUP_AUTHORIZATION_FAILED/);
  expect(stdout).toMatch(/Could not remove the topic \S+\.customers\.latest\. .*TOPIC_AUTHORIZATION_FAILED/);
  await table.commit({ upsert: [{ id: 1, name: 'Renamed' }], delete: [2] });
  expect((await project.runOnce()).errors).toEqual([]);
  expect(await targetRows()).toEqual(await table.rows());
});

test('each service runs as a user of its own, with rights to only what it uses', async () => {
  const { project, table, target, targetRows, topic } = await customers();
  expect((await project.runOnce()).errors).toEqual([]);
  const { checkpoints, control, status, sourceGroup } = project.kafka.names;
  const shared = [
    ['TOPIC', checkpoints, 'READ'],
    ['TOPIC', control, 'READ WRITE'],
    ['TOPIC', status, 'WRITE'],
    ['TOPIC', topic('rejected'), 'WRITE'],
  ];
  const own = {
    source: [
      ['TOPIC', checkpoints, 'WRITE'],
      ['TOPIC', topic('changes'), 'READ WRITE'],
      ['TOPIC', topic('latest'), 'READ'],
      ['GROUP', sourceGroup, 'READ'],
      ['GROUP', topic('compactor'), 'DESCRIBE'],
      ['TRANSACTIONAL_ID', topic('source'), 'WRITE'],
    ],
    compactor: [
      ['TOPIC', topic('changes'), 'READ'],
      ['TOPIC', topic('latest'), 'READ WRITE'],
      ['GROUP', topic('compactor'), 'READ'],
      ['TRANSACTIONAL_ID', topic('compactor.*'), 'WRITE'],
    ],
    sink: [
      ['TOPIC', topic('changes'), 'DESCRIBE'],
      ['TOPIC', topic('latest'), 'READ'],
      ['TOPIC', topic('app.parked'), 'READ WRITE'],
      ['GROUP', topic('app'), 'READ'],
      ['TRANSACTIONAL_ID', topic('app.*'), 'WRITE'],
    ],
  };
  await query(`ALTER TABLE ${target} ADD CHECK (name <> 'Refused')`);
  await table.commit({ upsert: [{ id: 20, name: 'Refused' }], delete: [2] });
  await project.kafka.control.request('customers', { type: 'resync', reason: 'a test asked' });

  const settings = parse(readFileSync(project.file, 'utf8'));
  for (const [role, grants] of Object.entries(own)) {
    await grant(role, [...shared, ...grants]);
    project.configure({ ...settings, kafka: withToken(tokenOf(role)) });
    expect((await project.runOnce({ roles: [role] })).errors).toEqual([]);
  }
  expect(project.logs.map(({ msg }) => msg)).toEqual(
    expect.arrayContaining([/^Resynced/, /^Parked 1/].map((text) => expect.stringMatching(text))),
  );
  expect(await targetRows()).toEqual((await table.rows()).slice(0, -1));

  // This sink may not see the compactor's offsets, so its version is known only from its having no lag.
  await query(`ALTER TABLE ${target} DROP CONSTRAINT customers_name_check`);
  expect((await project.runOnce({ roles: ['sink'] })).errors).toEqual([]);
  project.configure(settings);
  expect(await project.cli(['wait', '--timeout', '0'])).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('holds version 1'),
  });
});
