// The real driver against scripted pools. Node takes a further authority only as it starts, so one `check` tries them all.
import { freePort } from '#libs/local-stack';
import { temporaryFolder } from '#test/project';
import { startAzurite } from '#test/servers/object-stores';
import { startTokenServer, TENANT } from '#test/servers/token-server';
import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { startTdsServer } from '../../libs/connectors/synapse/test/tds-server.js';
import { servers } from './servers/gateways.js';

const PASSWORD = 'synthetic-pool-password';
const SCOPE = 'https://database.windows.net/.default';
const pem = (name) => readFileSync(join(servers.folder, name), 'utf8');
const trusted = { key: pem('issuer.key'), cert: pem('issuer.crt') };
const untrusted = { key: pem('principal.key'), cert: pem('principal.crt') };

const opened = [];
const keep = (server) => (opened.push(server), server);
afterAll(() => Promise.all(opened.map((server) => server.stop())));

/** Only the node behind a redirect answers as a dedicated pool. */
async function pool(tls, settings = {}) {
  const answer = (sql) => (sql.includes('EngineEdition') && !settings.redirect ? [[6]] : []);
  return Object.assign(keep(await startTdsServer(answer, tls)), { password: PASSWORD }, settings);
}
const at = ({ port }) => ({ host: 'localhost', port });

let issuer, pools, output;

beforeAll(async () => {
  issuer = keep(await startTokenServer({ tls: trusted }));
  const azurite = keep(await startAzurite());
  const acceptToken = (token) => issuer.accept(token, SCOPE);
  const [node, tokenNode, plainNode] = [
    await pool(trusted),
    await pool(trusted, { acceptToken }),
    await pool(),
  ];
  pools = {
    plainNode,
    tls: await pool(trusted),
    untrusted: await pool(untrusted),
    redirect: await pool(trusted, { redirect: at(node) }),
    'redirect-plain': await pool(trusted, { redirect: at(plainNode) }),
    'redirect-blocked': await pool(trusted, { redirect: at({ port: await freePort() }) }),
    paused: await pool(trusted, {
      refuseLogin: { number: 40892, message: 'Cannot connect to database when it is paused.' },
    }),
    entra: await pool(trusted, { acceptToken, redirect: at(tokenNode) }),
    'entra-secret': await pool(trusted, { acceptToken }),
    'entra-user': await pool(trusted, { acceptToken: () => false }),
  };
  const sinkOf = (name) => ({
    ...{ type: 'synapse', server: 'localhost', port: pools[name].port, database: name, table: 't' },
    staging: { path: azurite.location('staging'), storage: azurite.storage },
    auth: name.startsWith('entra')
      ? {
          ...{ type: 'servicePrincipal', tenantId: TENANT, clientId: name, authorityHost: issuer.url },
          clientSecret: name === 'entra-secret' ? 'synthetic-wrong' : issuer.secret,
        }
      : { type: 'sql', username: 'loader', password: PASSWORD },
  });
  const folder = temporaryFolder();
  const sinks = Object.fromEntries(
    Object.keys(pools)
      .slice(1)
      .map((name) => [name, sinkOf(name)]),
  );
  writeFileSync(join(folder, 'rows.csv'), 'id,name\n1,a\n');
  const config = {
    kafka: { brokers: [process.env.KAFKA_BROKERS] },
    schemaRegistry: { url: process.env.SCHEMA_REGISTRY_URL },
    pipelines: { pools: { source: { type: 'files', path: './rows.csv' }, key: ['id'], sinks } },
  };
  writeFileSync(join(folder, 'tailrace.yaml'), JSON.stringify(config));
  const guard = join(import.meta.dirname, 'servers/loopback-only.cjs');
  const command = ['--require', guard, join(import.meta.dirname, '../../bin/tailrace.js'), 'check', '--json'];
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: join(servers.folder, 'issuer.crt') };
  output = await new Promise((resolve) =>
    execFile(process.execPath, command, { cwd: folder, env }, (_, stdout, stderr) =>
      resolve({ stdout, stderr }),
    ),
  );
});

function connection(sink) {
  const sections = output.stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  const { findings } = sections.find(({ name }) => name === `pools → ${sink}`);
  return findings.find(({ subject }) => subject === 'connection').detail;
}

test('a password goes over TLS to a server with a trusted certificate, and to no other', () => {
  expect(connection('tls')).toMatch(/is a dedicated SQL pool/);
  expect(connection('untrusted')).toMatch(/^SYNAPSE_TLS.*certificate.*NODE_EXTRA_CA_CERTS/);
  expect(pools.untrusted.logins).toBe(0);
});

test("the gateway's redirect is followed, but not to a server without TLS", () => {
  expect(connection('redirect')).toMatch(/is a dedicated SQL pool/);
  expect(connection('redirect-plain')).toMatch(/^SYNAPSE_TLS.*declined to encrypt/);
  expect(pools.plainNode.logins).toBe(0);
});

test('a redirect that cannot be reached names the ports, and a paused pool says so', () => {
  expect(connection('redirect-blocked')).toMatch(/^SYNAPSE_UNAVAILABLE.*11000 to 11999/);
  expect(connection('paused')).toMatch(/^SYNAPSE_UNAVAILABLE.*Resume the pool/);
});

test('a token of Entra ID for the scope that the server names signs in at the gateway and behind it', () => {
  expect(connection('entra')).toMatch(/is a dedicated SQL pool/);
});

test('a refusal names who refused, Entra ID or the pool, and shows no secret', () => {
  expect(connection('entra-secret')).toMatch(/^AZURE_SIGN_IN_FAILED.*invalid_client/);
  expect(connection('entra-user')).toMatch(/^SYNAPSE_SIGN_IN_FAILED.*the user exists in the pool/);
  for (const secret of [PASSWORD, issuer.secret, 'synthetic-wrong', ...issuer.issued])
    expect(output.stdout + output.stderr).not.toContain(secret);
});
