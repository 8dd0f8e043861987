// One pipeline under one seed's faults, from its first row to the oracle's verdict.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { chance } from './chance.js';
import { History } from './oracle/history.js';
import { inflictAll } from './lanes.js';
import { judge } from './oracle/oracle.js';
import { Replicas } from './replicas.js';
import { until } from './until.js';
import {
  auditedTable,
  DeltaWitness,
  postgresChanges,
  topicChanges,
  topicRecords,
} from './oracle/witnesses.js';

const ROLES = ['source', 'compactor', 'sink'];
const GROUPS = { source: 'source', compactor: 'customers.compactor', sink: 'customers.app' };

export const configOf = (name, { wiredBrokers, registry }) => ({
  kafka: { brokers: wiredBrokers, clientId: '${REPLICA}', sessionTimeout: '3s' },
  schemaRegistry: { url: registry.running.url },
  topics: { prefix: name, partitions: 4 },
  // So small that a backlog takes many transactions and batches.
  limits: { batch: '16KB', scratchFolder: './scratch' },
  pipelines: {
    customers: {
      source: { type: 'delta', path: './source' },
      key: ['id'],
      sinks: {
        app: { type: 'postgres', url: '${DATABASE_URL}', table: `${name}.customers` },
        lake: { type: 'delta', path: './lake', linger: '1s' },
      },
    },
  },
});

/** What the faults can see of a running pipeline. */
export function lookouts(name, servers, history) {
  const topics = ['checkpoints', 'customers.changes', 'customers.latest'].map((topic) => `${name}.${topic}`);
  const partitions = async () =>
    (await servers.admin((admin) => admin.fetchTopicMetadata({ topics }))).topics.flatMap(
      (topic) => topic.partitions,
    );
  const members = async (role) => {
    const { groups } = await servers.admin((admin) => admin.describeGroups([`${name}.${GROUPS[role]}`]));
    return groups[0].members.map(({ clientId }) => clientId);
  };
  return {
    partitions,
    members,
    joined: (role, replica) =>
      until(`${replica} joined its group`, async () => (await members(role)).includes(replica)),
    replicated: () =>
      until('every partition had three replicas in sync', async () => {
        const all = await partitions();
        return all.every(({ isr }) => isr.length === 3) && all;
      }),
    /** Waits until most rows in Postgres are newer than the call, which takes every replica's partitions. */
    flowed() {
      const sql = `SELECT avg((version > ${history.version})::int) > 0.75 AS fresh FROM ${name}.customers`;
      return until('new rows reached Postgres', async () => (await servers.query(sql))[0].fresh);
    },
  };
}

/** Returns the oracle's findings, and how many changes were written. `onFault` hears of each fault that took effect. */
export async function runTrial({ name, folder, command, servers, seed, faults, onFault }) {
  mkdirSync(folder);
  writeFileSync(join(folder, 'tailrace.yaml'), stringify(configOf(name, servers)));
  await servers.query(auditedTable(name));
  const history = await History.create(join(folder, 'source'), chance(seed, 'history'));
  const replicas = new Replicas(command, folder, servers);
  const lake = new DeltaWitness(join(folder, 'lake'));
  const trial = { servers, history, replicas, ...lookouts(name, servers, history) };
  const targets = { Postgres: () => postgresChanges(servers, name), 'The Delta sink': () => lake.read() };
  const judgeTargets = async () => {
    const findings = [];
    for (const [target, read] of Object.entries(targets))
      findings.push(...judge(history.changes, await read()).map((finding) => `${target}: ${finding}`));
    return findings;
  };
  const caughtUp = () =>
    until(
      'the targets caught up',
      async () => !(await judgeTargets()).some((finding) => finding.endsWith('its last')),
    );

  const findings = [];
  try {
    await Promise.all([...ROLES, ...ROLES].map((role) => replicas.start(role)));
    await caughtUp();
    history.start();
    await inflictAll(faults, trial, seed, onFault);
    await trial.flowed();
    await history.stop();
    await caughtUp().catch(({ message }) => findings.push(message));
    for (const status of await Promise.all(replicas.names().map((replica) => replicas.drain(replica))))
      if (status !== 0) findings.push(`SIGTERM ended a service with ${status}`);
  } finally {
    replicas.killAll();
    await history.stop();
    history.table.close();
  }

  const topic = (suffix) => `${name}.customers.${suffix}`;
  const changes = await topicChanges(servers, topic('changes'), (envelope) => envelope.after);
  const latest = await topicChanges(servers, topic('latest'), (row) => row);
  findings.push(
    ...replicas.problems,
    ...replicas.log.filter((line) => /"state":"(stopped|held)"|"code":"RESYNC"/.test(line)),
    ...judge(history.changes, changes, { complete: true }).map((finding) => `The changes topic: ${finding}`),
    ...judge(history.changes, latest).map((finding) => `The latest topic: ${finding}`),
    ...(await judgeTargets()),
    ...lake.doubled.map((id) => `The Delta sink: key ${id} stood in the table twice`),
  );
  for (const suffix of ['rejected', 'app.parked', 'lake.parked'])
    if ((await topicRecords(servers, topic(suffix))).length > 0)
      findings.push(`${topic(suffix)} is not empty`);
  return { findings, changes: [...history.changes.values()].flat().length };
}
