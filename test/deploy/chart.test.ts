import { parseConfig } from '#libs/core/config';
import { Names } from '#libs/engine/pipeline';
import { plugins, select } from '#services/cli';
import { temporaryFolder } from '#test/project';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse, parseAllDocuments, stringify } from 'yaml';
import { expectAccepted } from './commands.js';
import { helm, root, run } from './tools.js';

/** The chart, on the oldest Kubernetes that it allows. */
const chart = [join(root, 'deploy/helm/tailrace'), '--kube-version', '1.27.0'];
const exampleFile = join(root, 'deploy/helm/example-values.yaml');
const example = parse(readFileSync(exampleFile, 'utf8'));
const rules = readFileSync(join(root, 'deploy/prometheus/alerts.yaml'), 'utf8');
const folder = temporaryFolder();

/** Renders the example, with these values over it. */
async function render(values) {
  const file = join(folder, 'values.json');
  writeFileSync(file, JSON.stringify(values));
  const { stdout } = await run(helm, ['template', 'shop', ...chart, '-f', exampleFile, '-f', file]);
  const objects = parseAllDocuments(stdout).map((document) => document.toJS());
  return (...kinds) => objects.filter((object) => kinds.includes(object?.kind));
}

const containerOf = (deployment) => deployment.spec.template.spec.containers[0];
const whatRuns = (deployment) => containerOf(deployment).args.slice(0, -4).join(' ');
const each = (deployments, read) => Object.fromEntries(deployments.map((one) => [whatRuns(one), read(one)]));
const APP = 'sink --pipeline customers --sink app';
const WEB = 'sink --pipeline customers --sink web';

let all;
beforeAll(async () => {
  all = await render({ monitoring: { rules } });
});

test('passes a strict lint, and has the version of the package', async () => {
  expect((await run(helm, ['lint', '--strict', ...chart, '-f', exampleFile])).stdout).toContain(
    '0 chart(s) failed',
  );
  const { version } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  expect(containerOf(all('Deployment')[0]).image).toBe(`registry.example.com/tailrace:${version}`);
});

test("renders what Kubernetes' schemas accept, and they refuse a misspelt field", async () => {
  const objects = all('Deployment', 'Service', 'ServiceAccount', 'ConfigMap', 'PodDisruptionBudget');
  expect(objects).toHaveLength(13);
  const validate = (name, text) => {
    writeFileSync(join(folder, name), text);
    const command = ['kubernetes-validate', '--strict', join(folder, name)];
    return run(process.execPath, [join(root, 'scripts/python-env.js'), ...command]);
  };
  const { stdout } = await validate('good.yaml', objects.map((object) => stringify(object)).join('---\n'));
  expect(stdout.match(/ passed for /g)).toHaveLength(objects.length);
  const misspelt = stringify(all('Deployment')[0]).replace('livenessProbe', 'livelinessProbe');
  await expect(validate('bad.yaml', misspelt)).rejects.toMatchObject({
    stdout: expect.stringContaining('livelinessProbe'),
  });
});

test('gives each service only its own secrets', () => {
  const secretsOf = (deployment) =>
    containerOf(deployment).env.flatMap(({ name, valueFrom }) => (valueFrom ? [name] : []));
  expect(each(all('Deployment'), secretsOf)).toEqual({
    source: ['KAFKA_PASSWORD'],
    compactor: ['KAFKA_PASSWORD'],
    [APP]: ['DATABASE_URL', 'KAFKA_PASSWORD'],
    [WEB]: ['COSMOS_KEY', 'KAFKA_PASSWORD'],
    console: ['CONSOLE_TOKEN', 'COSMOS_KEY', 'DATABASE_URL', 'KAFKA_PASSWORD'],
  });
});

test('gives a variable of an x- block only to the service that uses the block', async () => {
  const config = `x-shop: &shop { type: postgres, url: '\${DATABASE_URL}' }
x-unused: { key: '\${NOT_AMONG_THE_VARIABLES}' }
kafka: { brokers: 'kafka:9092' }
schemaRegistry: { url: 'http://registry' }
pipelines:
  customers:
    source: { type: delta, path: /lake }
    sinks:
      app: { <<: *shop, table: a }
      web: { <<: *shop, url: 'postgres://web/shop', table: b }
`;
  const namesOf = (deployment) => (containerOf(deployment).env ?? []).map(({ name }) => name);
  const variables = each((await render({ config }))('Deployment'), namesOf);
  expect(Object.keys(variables).filter((name) => variables[name].includes('DATABASE_URL'))).toEqual([APP]);
});

test("each container's arguments and variables are enough for its part of the rendered config", async () => {
  const text = all('ConfigMap')[0].data['tailrace.yaml'];
  expect(text).toBe(example.config);
  for (const { args, env } of all('Deployment').map(containerOf)) {
    const secret = (name) => (name === 'DATABASE_URL' ? 'postgres://localhost/app' : 'A'.repeat(64));
    const variables = Object.fromEntries(env.map(({ name, value }) => [name, value ?? secret(name)]));
    const config = parseConfig(text, join(folder, 'tailrace.yaml'), plugins, { env: variables });
    const [role, , pipeline, , sink] = args;
    const [{ source, sinks }] = select(config, role === 'sink' ? { pipeline: [pipeline], sink: [sink] } : {});
    const parts = { source: [source], compactor: [], sink: sinks, console: [source, ...sinks] }[role];
    for (const part of parts) part.options();
    if (role === 'console') config.console();
    expect(config.pipelines[0].sinks[0].throttle.rowsPerSecond).toBe(2000);
    await expectAccepted(args, folder);
  }
});

test('leaves the replicas of a scaled sink to KEDA, which watches its group', () => {
  const replicas = each(all('Deployment'), ({ spec }) => spec.replicas);
  expect(replicas).toEqual({ source: 2, compactor: 1, [APP]: undefined, [WEB]: 1, console: 1 });
  const target = each(all('Deployment'), ({ metadata }) => metadata.name)[APP];
  const consumerGroup = new Names('tailrace').sinkGroup('customers', 'app');
  expect(all('ScaledObject').map(({ spec }) => spec)).toMatchObject([
    {
      scaleTargetRef: { name: target },
      maxReplicaCount: 3,
      triggers: [{ metadata: { consumerGroup, lagThreshold: '100000' } }],
    },
  ]);
});

test('asks for the workload identity everywhere but in the compactor, and ships the alert rules whole', () => {
  const uses = each(
    all('Deployment'),
    ({ spec }) => spec.template.metadata.labels['azure.workload.identity/use'],
  );
  expect(uses).toEqual({
    source: 'true',
    compactor: undefined,
    [APP]: 'true',
    [WEB]: 'true',
    console: 'true',
  });
  expect(all('PrometheusRule')[0].spec).toEqual(parse(rules));
});

test("mounts a Secret that the config names as a file where it is used, and lets Kafka's identity into the compactor", async () => {
  const config = parse(example.config);
  config.kafka = { brokers: 'shop.servicebus.windows.net:9093', auth: { type: 'workloadIdentity' } };
  config.schemaRegistry.auth = { type: 'bearer', token: '${file:/var/run/tailrace/registry/token}' };
  config.pipelines.customers.sinks.app.url = '${file:/var/run/tailrace/app.db/url}';
  const deployments = (await render({ config: stringify(config) }))('Deployment');
  const mounted = (deployment) =>
    deployment.spec.template.spec.volumes.flatMap(({ name, secret }) => {
      const { mountPath } = containerOf(deployment).volumeMounts.find((mount) => mount.name === name);
      return secret ? [`${secret.secretName} at ${mountPath}`] : [];
    });
  const [app, registry] = ['app.db', 'registry'].map((name) => `${name} at /var/run/tailrace/${name}`);
  expect(each(deployments, mounted)).toEqual({
    source: [registry],
    compactor: [registry],
    [APP]: [app, registry],
    [WEB]: [registry],
    console: [app, registry],
  });
  const { compactor } = each(deployments, ({ spec }) => spec.template.metadata.labels);
  expect(compactor['azure.workload.identity/use']).toBe('true');
});

test('a changed config replaces the pods, and a workload can turn a default off', async () => {
  const changed = await render({
    config: `${example.config}# $\${UNUSED}\n`,
    source: { disruptionBudget: false },
  });
  const checksum = (objects) =>
    objects('Deployment')[0].spec.template.metadata.annotations['checksum/config'];
  expect(checksum(changed)).not.toBe(checksum(all));
  expect(changed('PodDisruptionBudget')).toHaveLength(4);
});

test('keeps long and look-alike names valid and apart, from a config with a byte-order mark', async () => {
  const { kafka, schemaRegistry, pipelines } = parse(example.config);
  const { source, sinks } = pipelines.customers;
  const pipeline = (...names) => ({
    source,
    sinks: Object.fromEntries(names.map((name) => [name, sinks.app])),
  });
  const odd = { 'a-b': pipeline('c'), a: pipeline('b-c', 'B_c'), ['L'.repeat(60)]: pipeline('x', 'y') };
  const config = `\ufeff${stringify({ kafka, schemaRegistry, pipelines: odd })}`.replaceAll('\n', '\r\n');
  const values = { config, defaults: { autoscaling: { enabled: true } } };
  writeFileSync(join(folder, 'odd.json'), JSON.stringify({ ...example, ...values, sinks: {} }));
  const { stdout } = await run(helm, ['template', 'r'.repeat(20), ...chart, '-f', join(folder, 'odd.json')]);
  const objects = parseAllDocuments(stdout).map((document) => document.toJS());
  const names = objects.filter(({ kind }) => kind === 'Deployment').map(({ metadata }) => metadata.name);
  expect(new Set(names).size).toBe(7);
  for (const name of names) expect(name).toMatch(/^[a-z0-9][a-z0-9-]{0,52}[a-z0-9]$/);
  expect(objects.filter(({ kind }) => kind === 'ScaledObject')).toHaveLength(6);
});

test.each([
  ['no config', { config: '' }, /--set-file config/],
  ['a config for the local stack', { config: 'pipelines: { a: {} }' }, /needs kafka/],
  [
    'a variable with no origin',
    { config: example.config.replace('COSMOS_KEY', 'OTHER') },
    /variables\.OTHER/,
  ],
  ['settings for an unknown sink', { sinks: { 'customers.ap': {} } }, /customers\.ap names no/],
  ['a misspelt value', { source: { replica: 2 } }, /replica/],
  ['autoscaling with no brokers', { keda: { bootstrapServers: '' } }, /keda\.bootstrapServers/],
])('refuses %s, and says why', async (_, values, message) => {
  await expect(render(values)).rejects.toMatchObject({ stderr: expect.stringMatching(message) });
});
