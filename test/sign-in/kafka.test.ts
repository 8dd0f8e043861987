import { kafkaSettings } from '#libs/core/config';
import { Cluster } from '#libs/platform/kafka';
import { eventually } from '#test/project';
import { startTokenServer } from '#test/servers/token-server';
import { kafkaGateway, servers, verifyIamToken } from './servers/gateways.js';

const opened = [];
afterAll(() => Promise.all(opened.map((close) => close())));

async function newIssuer(options) {
  const issuer = await startTokenServer({ key: servers.key, ...options });
  opened.push(issuer.stop);
  return issuer;
}

function clusterOf(settings) {
  const cluster = new Cluster(
    kafkaSettings.parse({ brokers: `127.0.0.1:${servers.broker.port}`, ...settings }),
  );
  opened.push(() => cluster.close());
  return cluster;
}

const tokenIn = (message) => /auth=Bearer ([!-~]+)/.exec(message)[1];

/** Makes requests until a connection is still served this long after it was opened, and gives its SASL messages. */
async function outlast(gateway, settings, seconds) {
  const cluster = clusterOf({ brokers: gateway.brokers, ...settings });
  return eventually(async () => {
    const askedAt = Date.now();
    await cluster.metadata([]);
    const { openedAt, messages } = gateway.connections.at(-1);
    // On a busy machine the first sign-in may itself take seconds, and the session begins only then.
    return askedAt - openedAt > seconds * 1000 && new Set(messages).size > 1 && messages;
  });
}

test.concurrent(
  'a connection outlives its OAuth tokens, and names Confluent’s cluster and pool',
  async () => {
    const issuer = await newIssuer({ lifetime: 5 });
    const auth = { ...issuer.oauth('kafka'), logicalCluster: 'lkc-1', identityPoolId: 'pool-1' };
    const messages = await outlast(await kafkaGateway(), { auth }, 7);
    expect(messages.at(-1)).not.toBe(messages[0]);
    expect(messages[0]).toContain('\x01logicalCluster=lkc-1\x01identityPoolId=pool-1\x01\x01');
  },
);

test.concurrent('a connection signs in again with SCRAM before the broker ends its session', async () => {
  const sasl = { mechanism: 'scram-sha-256', username: 'tailrace', password: servers.broker.password };
  const messages = await outlast(await kafkaGateway(), { sasl }, 9);
  expect(messages.filter((message) => message.startsWith('n,,n=tailrace')).length).toBeGreaterThan(1);
});

test('a connection outlives the sessions of its role, with tokens that MSK would take', async () => {
  const issuer = await newIssuer({ lifetime: 4 });
  const claims = [];
  const gateway = await kafkaGateway(async (message) => {
    const verified = await verifyIamToken(tokenIn(message), 'kafka-cluster');
    if (!verified) return message;
    claims.push(verified);
    return message.replace(tokenIn(message), issuer.issue('role', 'kafka'));
  });
  const auth = { ...servers.aws.role, stsEndpoint: servers.aws.endpoint, region: 'eu-west-1' };
  const messages = await outlast(gateway, { auth }, 6);
  expect(messages.at(-1)).not.toBe(messages[0]);
  const host = 'kafka.eu-west-1.amazonaws.com';
  expect(claims[0]).toEqual({ host, region: 'eu-west-1', action: 'kafka-cluster:Connect', user: null });
});

test.concurrent.each([
  ['another key', { key: undefined }, 'kafka'],
  ['another audience', {}, 'registry'],
])('a token of %s is replaced once, and then the refusal stands', async (_, options, scope) => {
  const issuer = await newIssuer(options);
  const cluster = clusterOf({ auth: issuer.oauth(scope) });
  await expect(cluster.metadata([])).rejects.toMatchObject({ code: 'KAFKA_SIGN_IN_FAILED', action: 'retry' });
  await expect(cluster.metadata([])).rejects.toMatchObject({
    action: 'stop',
    message: expect.stringMatching(/invalid_token.*Check kafka\.auth/),
  });
  expect(issuer.issued).toHaveLength(2);
});

test('a token goes to other machines over TLS unless the config says otherwise', () => {
  const auth = { type: 'accessToken', token: 'synthetic-token' };
  const tlsOf = (settings) => kafkaSettings.parse({ brokers: 'broker.invalid:9093', ...settings }).tls;
  expect([{ auth }, { auth, tls: false }, {}].map(tlsOf)).toEqual([true, false, false]);
});
