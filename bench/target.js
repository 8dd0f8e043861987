import { randomBytes } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { from as copyFrom } from 'pg-copy-streams';
import { COLUMNS, FIRST_WRITE, ROW_TEXT } from './profiles.js';

/** How long a target may take to get where it should, before the run is given up. */
const PATIENCE_MS = 30 * 60_000;
const VERSION = `date_part('epoch', updated_at - ${FIRST_WRITE})::int`;

export async function withClient(url, work) {
  const client = new pg.Client({ connectionString: url, options: '-c TimeZone=UTC -c jit=off' });
  await client.connect();
  try {
    return await work(client);
  } finally {
    await client.end();
  }
}

export function copyCsv(client, table, path) {
  const file = createReadStream(path, { highWaterMark: 2 ** 20 });
  return pipeline(file, client.query(copyFrom(`COPY ${table} FROM STDIN (FORMAT csv)`)));
}

/** A database of its own, with the keyed table `customer_profiles`. */
export class Target {
  constructor(server) {
    this.server = server;
    this.name = `bench_${randomBytes(5).toString('hex')}`;
    this.url = Object.assign(new URL(server), { pathname: this.name }).href;
  }

  /** Holds what a job starts from: nothing for a load, and version 0 for changes. */
  static async create(server, table) {
    const target = new Target(server);
    await withClient(server, (client) => client.query(`CREATE DATABASE ${target.name}`));
    await withClient(target.url, async (client) => {
      // One run's vacuum must not take a core from the next run.
      await client.query(`CREATE TABLE customer_profiles (${COLUMNS.map((c) => `${c.name} ${c.postgres}`)})
        WITH (autovacuum_enabled = false)`);
      if (table.latest === 0) return;
      await copyCsv(client, 'customer_profiles', join(table.folder, 'base.csv'));
      await client.query('VACUUM (FREEZE, ANALYZE) customer_profiles');
      await client.query('SELECT pg_stat_force_next_flush()');
      await client.query(`SELECT pg_stat_reset_single_table_counters('customer_profiles'::regclass)`);
    });
    return target;
  }

  async copy() {
    const copy = new Target(this.server);
    const statement = `CREATE DATABASE ${copy.name} TEMPLATE ${this.name} STRATEGY file_copy`;
    await withClient(this.server, (client) => client.query(statement));
    return copy;
  }

  drop() {
    return withClient(this.server, (client) => client.query(`DROP DATABASE ${this.name} WITH (FORCE)`));
  }

  /**
   * Gives `work` a function that waits for a list of keys to reach their versions, and returns when it saw that. A
   * look stops at the first key that is behind, so it costs about one index lookup. The first look waits for `whenReady`.
   */
  watch(signal, work) {
    return withClient(this.url, async (client) => {
      await client.query(
        `SET enable_seqscan = off; CREATE TEMP TABLE probes (customer_id text, version int)`,
      );
      const behind = {
        name: 'behind',
        text: `SELECT FROM probes p WHERE version IS DISTINCT FROM
          (SELECT ${VERSION} FROM customer_profiles t WHERE t.customer_id = p.customer_id) LIMIT 1`,
      };
      return work(async (probes, pause, whenReady) => {
        await client.query('DELETE FROM probes');
        await client.query('INSERT INTO probes SELECT * FROM json_populate_recordset(NULL::probes, $1)', [
          JSON.stringify(probes),
        ]);
        await whenReady?.();
        return poll(async () => (await client.query(behind)).rowCount === 0, pause, signal);
      });
    });
  }

  /** Waits for version 1, which shows that a job is following the table. */
  listening(signal) {
    return this.watch(signal, (reach) => reach([{ customer_id: 'C999999999', version: 1 }], 50));
  }

  /**
   * Waits for the last version, and returns when it was there. The table is scanned only once a sample of keys has
   * arrived. `beforeScan` is called before each scan, so that its cost can be left out of a reading.
   */
  complete(table, signal, beforeScan) {
    return withClient(this.url, async (client) => {
      await this.watch(signal, (reach) => reach(table.probes, 20));
      const census = `SELECT count(*) AS rows, sum(${VERSION}) AS versions FROM customer_profiles`;
      const isComplete = async () => {
        beforeScan?.();
        const [{ rows, versions }] = (await client.query(census)).rows;
        return rows === table.end.rows && versions === table.end.versions;
      };
      return poll(isComplete, 20, signal);
    });
  }

  /** Throws unless every value of every row is the source's. */
  async assertEquals(table) {
    const sql = `SELECT count(*) AS rows, sum(('x' || left(md5(${ROW_TEXT}), 15))::bit(60)::bigint) AS hash
      FROM customer_profiles`;
    const [{ rows, hash }] = (await withClient(this.url, (client) => client.query(sql))).rows;
    if (rows !== table.end.rows || hash !== table.end.hash) {
      throw new Error(
        `The target differs from the source. It has ${rows} rows, and the source ${table.end.rows}.`,
      );
    }
  }

  /** How many rows jobs have inserted, updated or deleted. Postgres knows once they have disconnected. */
  writes(signal) {
    return withClient(this.url, async (client) => {
      const others = `SELECT FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()`;
      await poll(async () => (await client.query(others)).rowCount === 0, 50, signal);
      const { rows } = await client.query(`SELECT n_tup_ins + n_tup_upd + n_tup_del AS writes
        FROM pg_stat_user_tables WHERE relname = 'customer_profiles'`);
      return Number(rows[0].writes);
    });
  }
}

/** Returns the time at which the first look that succeeded began: a query sees the database as of its start. */
async function poll(look, pause, signal) {
  const pauseAfter = typeof pause === 'number' ? () => pause : pause;
  for (const start = performance.now(); ; await sleep(pauseAfter(performance.now() - start))) {
    signal.throwIfAborted();
    const began = performance.now();
    if (await look()) return began;
    if (began - start > PATIENCE_MS) throw new Error('The target never reached the source.');
  }
}
