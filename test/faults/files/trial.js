// Two landing folders, one with a key and one without, are loaded into Postgres under one seed's faults.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { chance } from '../chance.js';
import { inflictAll } from '../lanes.js';
import { History } from '../oracle/history.js';
import { judge } from '../oracle/oracle.js';
import { auditedTable, postgresChanges, topicChanges, topicRecords } from '../oracle/witnesses.js';
import { Replicas } from '../replicas.js';
import { lookouts } from '../trial.js';
import { until } from '../until.js';
import { Landing } from './landing.js';

function configOf(name, { wiredBrokers, registry }) {
  const pipeline = (table, columns) => ({
    source: { type: 'files', path: `./${table}`, settle: '0s', columns },
    sinks: { app: { type: 'postgres', url: '${DATABASE_URL}', table: `${name}.${table}` } },
  });
  return {
    kafka: { brokers: wiredBrokers, clientId: '${REPLICA}', sessionTimeout: '3s' },
    schemaRegistry: { url: registry.running.url },
    topics: { prefix: name, partitions: 2 },
    limits: { batch: '16KB', scratchFolder: './scratch' },
    pipelines: {
      customers: {
        ...pipeline('customers', { id: 'int', version: 'int' }),
        key: ['id'],
        deleteWhen: 'name IS NULL',
      },
      events: pipeline('events', { name: 'string', version: 'int' }),
    },
  };
}

/** Each event must be there exactly once. */
function judgeEvents(written, seen) {
  const counts = new Map(written.map((name) => [name, 0]));
  for (const { name } of seen) counts.set(name, (counts.get(name) ?? 1) + 1);
  return [...counts]
    .filter(([, count]) => count !== 1)
    .map(([name, count]) => `${JSON.stringify(name)} is there ${count} times, or was never written`);
}

/** The rejects that no later record of their key has removed. */
async function standingRejects(servers, topic) {
  const last = new Map((await topicRecords(servers, topic)).map(({ key, value }) => [String(key), value]));
  return [...last.values()].filter(Boolean).map((value) => `${topic} still holds ${value}`);
}

/** As `runTrial` of ../trial.js. */
export async function runFilesTrial({ name, folder, command, servers, seed, faults, onFault }) {
  mkdirSync(folder);
  writeFileSync(join(folder, 'tailrace.yaml'), stringify(configOf(name, servers)));
  await servers.query(auditedTable(name));
  const history = await History.create(
    folder,
    chance(seed, 'history'),
    (path, { rows }) => new Landing(path, rows),
  );
  const landing = history.table;
  const replicas = new Replicas(command, folder, servers);
  const hasEvent = async (event) =>
    (await servers.query(`SELECT 1 FROM ${name}.events WHERE name = $$${event}$$`)).length > 0;
  const trial = { servers, history, replicas, hasEvent, ...lookouts(name, servers, history) };
  const judgePostgres = async () => [
    ...judge(history.changes, await postgresChanges(servers, name)),
    ...judgeEvents(landing.events, await servers.query(`SELECT name FROM ${name}.events`)),
  ];
  const caughtUp = () =>
    until(
      'Postgres caught up',
      async () => !(await judgePostgres()).some((it) => /its last$| 0 times/.test(it)),
    );

  const findings = [];
  try {
    // Only a service that faults strike needs a second replica.
    const roles = ['source', 'compactor', 'sink'];
    const struck = roles.filter((role) => faults.some(({ lane }) => lane === role));
    await Promise.all([...roles, ...struck].map((role) => replicas.start(role)));
    await caughtUp();
    history.start();
    await inflictAll(faults, trial, seed, onFault);
    await history.stop();
    landing.fixFlaw();
    await caughtUp().catch(({ message }) => findings.push(message));
    for (const status of await Promise.all(replicas.names().map((replica) => replicas.drain(replica))))
      if (status !== 0) findings.push(`SIGTERM ended a service with ${status}`);
  } finally {
    replicas.killAll();
    await history.stop();
  }

  const published = (pipeline) => topicChanges(servers, `${name}.${pipeline}.changes`, ({ after }) => after);
  const [customers, events, ...rejects] = await Promise.all([
    published('customers'),
    published('events'),
    ...['customers', 'events'].map((pipeline) => standingRejects(servers, `${name}.${pipeline}.rejected`)),
  ]);
  // A delete's version is the source's count of steps, which the writer does not know.
  const changes = customers.map((change) => (change.name === null ? { ...change, version: null } : change));
  findings.push(
    ...replicas.problems,
    // A step that is cut short, and one of whose files is then fixed, ends in a resync of the events.
    ...replicas.log.filter((line) => /"state":"(stopped|held)"|Resyncing pipeline customers/.test(line)),
    ...[...judge(history.changes, changes), ...judgeEvents(landing.events, events)].map(
      (it) => `The changes topic: ${it}`,
    ),
    ...(await judgePostgres()).map((it) => `Postgres: ${it}`),
    ...rejects.flat(),
  );
  return { findings, changes: [...history.changes.values()].flat().length + landing.events.length };
}
