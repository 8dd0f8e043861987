// The costs of a whole schema that has nothing to do: one wildcard entry, a catalog's stand-in, and one database.
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { DeltaTable } from '../test/support/delta-table/index.js';
import { startUnityCatalog } from '../test/support/servers/unity-catalog.js';
import { SIDES } from './sides/index.js';
import { CACHE } from './tables.js';
import { Target, withClient } from './target.js';
import { cpuSince, mapValues, usageOf } from './usage.js';

const ROWS = 100;
const LOOK_EVERY_MS = 1000;
const PATIENCE_MS = 15 * 60_000;

/** Loads the tables, lets the services settle for twice `seconds`, since each sink looks at its target a few times after a write,
 * and then measures for `seconds`. Memory and connections are the peaks of the whole run. */
export async function measureManyTables(context, side, count, seconds) {
  const { options, stack } = context;
  mkdirSync(CACHE, { recursive: true });
  const folder = mkdtempSync(join(CACHE, 'run-'));
  const failure = new AbortController();
  const signal = AbortSignal.any([context.signal, failure.signal]);
  const catalog = await startUnityCatalog();
  const target = new Target(stack.env.DATABASE_URL);
  await withClient(target.server, (client) => client.query(`CREATE DATABASE ${target.name}`));
  let running;
  try {
    const names = await createTables(catalog, folder, count);
    const pipeline = {
      source: { type: 'delta', table: 'main.gold.*' },
      key: undefined,
      sinks: { app: { type: 'postgres', url: target.url, table: 'public.{table}' } },
    };
    running = SIDES[side].start([{ name: target.name, pipeline }], {
      ...{ stack, folder, pollInterval: null, fail: (error) => failure.abort(error) },
      options: { ...options, config: { ...options.config, catalog: catalog.config } },
    });
    return await withClient(target.url, (client) =>
      measure(new Observer(client, signal), { names, catalog, running, stack, seconds }),
    );
  } finally {
    await running?.stop();
    await Promise.all([catalog.close(), target.drop()]);
    rmSync(folder, { recursive: true, force: true });
  }
}

async function createTables(catalog, folder, count) {
  const names = Array.from({ length: count }, (_, i) => `table_${i}`);
  for (const name of names) {
    const rows = `SELECT range AS id, '${name}' AS name FROM range(${ROWS})`;
    const table = await DeltaTable.create(join(folder, name), {
      schema: { id: 'int', name: 'string' },
      rows,
    });
    table.close();
    catalog.create(['main', 'gold', name], { location: table.path, primaryKey: ['id'] });
  }
  return names;
}

async function measure(observer, { names, catalog, running, stack, seconds }) {
  const started = performance.now();
  for (const name of names) await observer.awaitLoad(name);
  const loadSeconds = (performance.now() - started) / 1000;
  await observer.wait(2 * seconds * 1000);
  const pids = { ...running.pids, ...stack.pids };
  const [before, calls, began] = [usageOf(pids), catalog.calls.length, performance.now()];
  await observer.wait(seconds * 1000);
  const elapsed = (performance.now() - began) / 1000;
  return {
    pipelines: names.length,
    loadSeconds,
    percentOfCore: mapValues(cpuSince(before, pids), (cpu) => (100 * cpu) / elapsed),
    peakMb: mapValues(usageOf(running.pids), ({ peakMb }) => peakMb),
    connections: observer.mostConnections,
    callsPerTableMinute: ((catalog.calls.length - calls) * 60) / elapsed / names.length,
  };
}

/** Waits, and counts the database's other sessions meanwhile. */
class Observer {
  mostConnections = 0;
  #deadline = performance.now() + PATIENCE_MS;

  constructor(client, signal) {
    this.client = client;
    this.signal = signal;
  }

  async wait(ms) {
    for (const end = performance.now() + ms; performance.now() < end;) {
      const { rowCount } = await this.client.query(`SELECT FROM pg_stat_activity
        WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()`);
      this.mostConnections = Math.max(this.mostConnections, rowCount);
      await sleep(LOOK_EVERY_MS, undefined, { signal: this.signal });
    }
  }

  async awaitLoad(name) {
    const own = `SELECT FROM ${name} WHERE name = '${name}' AND id < ${ROWS}`;
    while ((await this.client.query(own).catch(() => ({}))).rowCount !== ROWS) {
      if (performance.now() > this.#deadline) throw new Error(`The table ${name} was never loaded.`);
      await this.wait(LOOK_EVERY_MS);
    }
  }
}
