// Money moves between rows under one seed's faults, and every state that a reader sees must be one version of the source.
import { execFile } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { stringify } from 'yaml';
import { chance } from '../chance.js';
import { inflictAll } from '../lanes.js';
import { DeltaVersions } from '../oracle/witnesses.js';
import { Replicas } from '../replicas.js';
import { configOf, lookouts } from '../trial.js';
import { until } from '../until.js';
import { Ledger } from './ledger.js';
import { keepReading, keepWaiting, StateJudge } from './readers.js';

/** What the trial must find where commits are not whole, and not only in the first load. */
export const TORN_READ = /^Postgres: a torn read after version \d/;

/** It comes among the other faults, since a resync too must appear all at once. */
export const RESYNC = {
  kind: 'resync',
  lane: 'source',
  async inflict({ replicas, servers, flowed }) {
    const done = replicas.watchFor(/Resynced pipeline/);
    const env = { ...process.env, REPLICA: 'operator', DATABASE_URL: servers.postgres.running.url };
    const args = [replicas.command, 'resync', '--no-wait'];
    await until('a resync was asked for', () =>
      promisify(execFile)(process.execPath, args, { cwd: replicas.folder, env }),
    );
    await done();
    await flowed();
  },
};

function configWith(consistency, name, servers) {
  const config = configOf(name, servers);
  const { sinks } = config.pipelines.customers;
  Object.assign(sinks.app, { consistency, throttle: { rowsPerSecond: 2000 } });
  Object.assign(sinks.lake, { consistency });
  return config;
}

export async function runCommitTrial({ name, folder, command, servers, seed, faults, onFault, consistency }) {
  mkdirSync(folder);
  writeFileSync(join(folder, 'tailrace.yaml'), stringify(configWith(consistency, name, servers)));
  const ledger = await Ledger.create(join(folder, 'source'), chance(seed, 'history'));
  const replicas = new Replicas(command, folder, servers);
  const trial = { servers, history: ledger, replicas, ...lookouts(name, servers, ledger) };
  const table = `${name}.customers`;
  const [app, lake] = [new StateJudge('Postgres', ledger), new StateJudge('The Delta sink', ledger)];
  const lakeVersions = new DeltaVersions(join(folder, 'lake'), ['id', 'balance', 'version']);
  const readLake = () => lakeVersions.read((rows) => lake.see(rows));
  const findings = [];
  let waits = 0;
  const judgeWait = async (version) => {
    waits++;
    // Before the first look, so that neither target has time to catch up.
    const [read] = await Promise.all([
      servers.query(`SELECT max(version) FROM ${table}`).catch(() => []),
      readLake(),
    ]);
    for (const [target, held] of [
      ['Postgres', read[0]?.max],
      ['the Delta sink', lake.version],
    ])
      if (held < version) findings.push(`wait returned for version ${version} while ${target} had ${held}`);
  };

  const stops = [keepReading(servers, table, app)];
  try {
    // The sinks come late, so that their first load is from a source and compactors that do not pause.
    await Promise.all(['source', 'compactor', 'source', 'compactor'].map((role) => replicas.start(role)));
    ledger.start();
    await Promise.all(['sink', 'sink'].map((role) => replicas.start(role)));
    await trial.flowed();
    stops.push(keepWaiting({ command, folder, servers, ledger }, judgeWait));
    await inflictAll(faults, trial, seed, onFault);
    await until('a wait returned', () => waits > 0);
    await stops.pop()();
    await ledger.stop();
    await until('the targets caught up', async () => {
      await readLake();
      return app.version === ledger.version && lake.version === ledger.version;
    }).catch(({ message }) => findings.push(message));
    for (const status of await Promise.all(replicas.names().map((replica) => replicas.drain(replica))))
      if (status !== 0) findings.push(`SIGTERM ended a service with ${status}`);
  } finally {
    replicas.killAll();
    await Promise.all([ledger.stop(), ...stops.map((stop) => stop())]);
    ledger.table.close();
  }
  findings.push(
    ...app.findings,
    ...lake.findings,
    ...replicas.problems,
    ...replicas.log.filter((line) => /"state":"(stopped|held)"/.test(line)),
  );
  const counts = `${ledger.version} commits, ${app.states} reads, ${lake.states} Delta versions, ${waits} waits`;
  return { findings, counts };
}
