// Tables by their catalog names, on Azurite and on moto's S3, with credentials that the stores let expire in seconds.
import { deltaSource } from '#libs/connectors/delta/source';
import { silentLogger } from '#libs/core/errors';
import { Engine } from '#libs/platform/duckdb';
import { openStore } from '#libs/platform/storage';
import { DeltaTable } from '#test/delta-table';
import { createProject, eventually, temporaryFolder } from '#test/project';
import { AZURE_ACCOUNT, startAzurite, uploadFolder } from '#test/servers/object-stores';
import { startTokenServer, TENANT } from '#test/servers/token-server';
import { env, queryOnce, uniqueName } from '#test/stack';
import { rawRecords } from '#test/topics';
import { STS } from '@aws-sdk/client-sts';
import {
  ContainerSASPermissions,
  generateBlobSASQueryParameters,
  StorageSharedKeyCredential,
} from '@azure/storage-blob';
import { appendFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { startUnityCatalog } from '../support/servers/unity-catalog.js';
import { servers } from './servers/gateways.js';

const LIFETIME_MS = 4000;
const LOOPBACK_ONLY = `--require ${JSON.stringify(fileURLToPath(new URL('servers/loopback-only.cjs', import.meta.url)))}`;
const { endpoint, writer, visitor, role } = servers.aws;
process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
const sts = new STS({ endpoint, region: 'us-east-1', credentials: { ...visitor } });

let azurite;
const opened = [];
beforeAll(async () => void (azurite = await startAzurite()));
afterAll(async () => {
  sts.destroy();
  await Promise.all([azurite.stop(), ...opened.map((server) => (server.close ?? server.stop)())]);
});

const CLOUDS = {
  azure: {
    location: () => azurite.location(uniqueName()),
    storage: () => azurite.storage,
    issue() {
      const expiresOn = new Date(Math.ceil(Date.now() / 1000) * 1000 + LIFETIME_MS);
      const key = new StorageSharedKeyCredential(AZURE_ACCOUNT, azurite.storage.auth.key);
      const permissions = ContainerSASPermissions.parse('rl');
      const sasToken = String(
        generateBlobSASQueryParameters({ containerName: 'lake', permissions, expiresOn }, key),
      );
      return { sasToken, expiresAt: expiresOn.getTime() };
    },
  },
  s3: {
    location: () => `s3://lake/${uniqueName()}`,
    storage: () => ({ endpoint, auth: writer }),
    async issue() {
      const request = { RoleArn: role.roleArn, RoleSessionName: 'catalog', ExternalId: role.externalId };
      const { AccessKeyId, SecretAccessKey, SessionToken, Expiration } = (await sts.assumeRole(request))
        .Credentials;
      const keys = { accessKeyId: AccessKeyId, secretAccessKey: SecretAccessKey, sessionToken: SessionToken };
      return { ...keys, expiresAt: Expiration.getTime() };
    },
  },
};

/** With `overstatesMs`, it says that its credentials last that much longer than they do. */
async function lakehouse({ overstatesMs = 0, ...options } = {}) {
  const issued = [];
  const catalog = await startUnityCatalog({
    ...options,
    async vend({ cloud, location }) {
      const credentials = await CLOUDS[cloud].issue();
      issued.push({ ...credentials, cloud, location });
      return { ...credentials, expiresAt: credentials.expiresAt + overstatesMs };
    },
  });
  opened.push(catalog);

  /** `commit` writes locally, and then gives the commit to the cloud, or to the catalog if that manages the table. */
  async function create(name, cloud, { catalogManaged = false, count = 20, first = 0 } = {}) {
    const rows = `SELECT range AS id, '${cloud}' AS note FROM range(${first}, ${first + count})`;
    const schema = { id: 'int', note: 'string' };
    const table = await DeltaTable.create(temporaryFolder(), { schema, rows, rowsPerFile: count / 2 });
    const location = CLOUDS[cloud].location();
    const store = await openStore(location, CLOUDS[cloud].storage(), { folder: '.' });
    const upload = () => (catalogManaged ? catalog.ratify(name) : uploadFolder(table.path, store));
    if (!catalogManaged) await upload();
    catalog.create(name, {
      location,
      cloud,
      primaryKey: ['id'],
      catalogManaged,
      writtenAt: table.path,
      store,
    });
    if (catalogManaged) await upload();
    return { rows: () => table.rows(), commit: (changes) => table.commit(changes).then(upload) };
  }

  /** Resolves once the stores themselves refuse all that the catalog has given so far. */
  async function expiry() {
    for (const { cloud, location, sasToken, accessKeyId, secretAccessKey, sessionToken } of [...issued]) {
      const auth = sasToken
        ? { type: 'sas', token: sasToken }
        : { type: 'accessKey', accessKeyId, secretAccessKey, sessionToken };
      const store = await openStore(location, { ...CLOUDS[cloud].storage(), auth }, { folder: '.' });
      await eventually(() =>
        expect(store.read('_delta_log/_last_checkpoint')).rejects.toThrow('STORAGE_DENIED'),
      );
    }
  }

  return { catalog, issued, create, expiry };
}

test('a load goes on when its credentials expire between its plan and its files, on time or early', async () => {
  const engine = await Engine.open();
  opened.push({ close: () => engine.close() });
  const stopping = new AbortController();
  const context = { pipeline: 'p', folder: '.', engine, log: silentLogger, signal: stopping.signal };

  async function load(cloud, options) {
    const { catalog, issued, create, expiry } = await lakehouse(options);
    await create('main.gold.t', cloud);
    const keys = { table: 'main.gold.t', storage: { endpoint: CLOUDS[cloud].storage().endpoint } };
    const source = await deltaSource.open(
      { ...deltaSource.options.parse(keys), catalog: catalog.config },
      context,
    );
    const step = await source.next(undefined);
    const { length } = issued;
    await expiry();
    const ids = [];
    await engine.use(async (session) => {
      for await (const { sql } of step.parts(session))
        ids.push(...(await session.all(`SELECT id FROM (${sql})`)));
    });
    await step.release();
    expect(ids.map(({ id }) => id).sort((a, b) => a - b)).toEqual([...Array(20).keys()]);
    expect(issued.length).toBeGreaterThan(length);
  }

  const ways = [{}, { overstatesMs: 3_600_000, olderCallsOnly: true }];
  await Promise.all(['azure', 's3'].flatMap((cloud) => ways.map((options) => load(cloud, options))));
  stopping.abort();
});

test('a schema is synced by its name while credentials expire, and tables are replaced and dropped', async () => {
  const { catalog, issued, create, expiry } = await lakehouse();
  const tables = {
    customers: await create('main.gold.customers', 'azure'),
    orders: await create('main.gold.orders', 's3'),
    items: await create('main.gold.items', 'azure', { catalogManaged: true }),
    prices: await create('main.gold.prices', 's3', { catalogManaged: true }),
    stock: await create('main.gold.stock', 's3', { count: 1200 }),
  };
  catalog.createView('main.gold.report');
  const project = createProject({ topics: { partitions: 1 }, console: { enabled: false } });
  appendFileSync(
    project.file,
    `
catalog:
  type: unity
  url: ${catalog.url}
  auth: { type: token, token: '\${DATABRICKS_TOKEN}' }
pipelines:
  gold:
    source: { type: delta, table: main.gold.* }
    sinks:
      app: { type: postgres, url: '\${DATABASE_URL}', table: 'public.{table}' }
`,
  );
  const variables = {
    DATABRICKS_TOKEN: catalog.token,
    AWS_ENDPOINT_URL: endpoint,
    AZURE_STORAGE_SERVICE_ENDPOINT: azurite.storage.endpoint,
    NODE_OPTIONS: LOOPBACK_ONLY,
  };
  const run = project.spawn(['run'], variables);
  const printed = () => run.output.stdout + run.output.stderr;
  const target = (name) => queryOnce(env.DATABASE_URL, `SELECT id, note FROM public.${name} ORDER BY id`);
  const arrived = () =>
    eventually(async () => {
      for (const [name, table] of Object.entries(tables))
        expect(await target(name)).toEqual(await table.rows());
    }).catch((error) => Promise.reject(new Error(`${error.message}\n${printed()}`)));
  await arrived();

  await expiry();
  for (const table of Object.values(tables))
    await table.commit({ upsert: [{ id: 99, note: 'later' }], delete: [1] });
  await arrived();

  await catalog.publish('main.gold.items');
  await tables.items.commit({ delete: [2] });
  // A commit to the table that has lost the name makes the source look at once.
  const replaced = tables.customers;
  tables.customers = await create('main.gold.customers', 's3', { first: 5 });
  await replaced.commit({ overwrite: [] });
  await create('main.gold.stock', 'azure');
  catalog.drop('main.gold.orders');
  for (const name of ['stock', 'orders']) {
    const kept = await tables[name].rows();
    await tables[name].commit({ overwrite: [] });
    tables[name] = { rows: () => kept };
  }
  await eventually(
    () => /MASS_DELETE_HELD/.test(printed()) && /CATALOG_NOT_FOUND|TABLE_GONE/.test(printed()),
  );
  await arrived();
  const verified = await project.cli(
    ['verify', '--pipeline', 'gold.customers', '--pipeline', 'gold.items'],
    variables,
  );
  expect(verified).toMatchObject({ status: 0 });

  await run.kill('SIGTERM');
  const stored = await Promise.all(
    ['checkpoints', 'status'].map((topic) => rawRecords(`${project.prefix}.${topic}`)),
  );
  const text = printed() + stored.flat().map(({ value }) => String(value));
  const secrets = issued.flatMap(({ sasToken, secretAccessKey, sessionToken }) =>
    sasToken ? [new URLSearchParams(sasToken).get('sig'), sasToken] : [secretAccessKey, sessionToken],
  );
  expect([catalog.token, ...secrets].filter((secret) => text.includes(secret))).toEqual([]);
});

test('an Entra ID token is asked for with the scope of Databricks, and check names the causes of a bare 403', async () => {
  const [cert, key] = ['crt', 'key'].map((ending) => readFileSync(join(servers.folder, `issuer.${ending}`)));
  const issuer = await startTokenServer({ tls: { cert, key } });
  opened.push(issuer);
  const accepts = (token) => issuer.accept(token, '2ff814a6-3304-4ab8-85cb-cd0e6f879c1d/.default');
  const { catalog } = await lakehouse({ accepts, deny: 'metastore' });
  catalog.create('main.gold.closed', { location: 's3://lake/closed' });
  catalog.createView('main.gold.report');
  const auth = {
    type: 'servicePrincipal',
    tenantId: TENANT,
    clientId: 'tailrace',
    clientSecret: issuer.secret,
    authorityHost: issuer.url,
  };
  const pipeline = (name) => ({ source: { type: 'delta', table: `main.gold.${name}` } });
  const project = createProject({
    catalog: { ...catalog.config, auth },
    pipelines: { closed: pipeline('closed'), report: pipeline('report') },
  });
  const { status, stdout } = await project.cli(['check'], {
    NODE_EXTRA_CA_CERTS: join(servers.folder, 'issuer.crt'),
    NODE_OPTIONS: LOOPBACK_ONLY,
  });
  const said = stdout.replace(/\s+/g, ' ');
  expect(said).toMatch(
    /CATALOG_DENIED.*External data access.*GRANT EXTERNAL USE SCHEMA ON SCHEMA main\.gold/,
  );
  expect(said).toMatch(/main\.gold\.report is a view/);
  expect(status).toBe(1);
});
