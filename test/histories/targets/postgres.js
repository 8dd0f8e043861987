import { parse } from 'lossless-json';
import pg from 'pg';
import { keyNameIn } from '../model/transforms.js';

const NO_TABLE_OR_SCHEMA = ['42P01', '3F000'];
const DEADLOCK = '40P01';

/** A table in a schema of its own, which holds the sink's offsets too. */
export function postgresTarget(schema, { servers }, name = 'target') {
  const { url, pool } = servers.postgres;
  const table = `${schema}.${name}`;
  const copies = `${schema}_backup`;
  let backup;

  async function transaction(work) {
    const client = await pool.connect();
    try {
      await client.query('BEGIN');
      const result = await work(async (sql, values) => (await client.query(sql, values)).rows);
      await client.query('COMMIT');
      return result;
    } catch (error) {
      await client.query('ROLLBACK');
      if (NO_TABLE_OR_SCHEMA.includes(error.code)) return false;
      if (error.code !== DEADLOCK) throw error;
    } finally {
      client.release();
    }
    return transaction(work);
  }

  /** The columns of each table in a schema, as text. */
  async function layoutOf(query, name) {
    const tables = await query(
      `SELECT relname, string_agg(attname || ' ' || format_type(atttypid, atttypmod), ',' ORDER BY attnum) AS columns
       FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped
       WHERE relnamespace = to_regnamespace($1) AND relkind = 'r' GROUP BY 1 ORDER BY 1`,
      [name],
    );
    return Object.fromEntries(tables.map(({ relname, columns }) => [relname, columns]));
  }

  /** Runs statements, which are made from the key column's name and a condition that picks the keys. */
  const onKeys =
    (statements) =>
    ({ keys }) =>
      transaction(async (query) => {
        await query(`LOCK ${table} IN ROW EXCLUSIVE MODE`);
        const [any] = await query(`SELECT * FROM ${table} LIMIT 1`);
        if (!any) return false;
        const key = keyNameIn(any);
        await query(statements(key, `${key}::text IN (${keys.map(pg.escapeLiteral)})`, keys));
      });

  return {
    settings: { type: 'postgres', url, table },

    async rows() {
      try {
        const { rows } = await pool.query(`SELECT to_jsonb(t)::text AS row FROM ${table} t`);
        return rows.map(({ row }) => parse(row, undefined, String));
      } catch (error) {
        if (NO_TABLE_OR_SCHEMA.includes(error.code)) return [];
        throw error;
      }
    },

    /** Rows are kept as text, as in a dump, and the tables' definitions in another schema. */
    backUp: () =>
      transaction(async (query) => {
        await query(
          `LOCK ${table} IN SHARE MODE; DROP SCHEMA IF EXISTS ${copies} CASCADE; CREATE SCHEMA ${copies}`,
        );
        const names = Object.keys(await layoutOf(query, schema));
        for (const name of names)
          await query(`CREATE TABLE ${copies}.${name} (LIKE ${schema}.${name} INCLUDING ALL)`);
        const dumps = names.map((name) => `(SELECT json_agg(t)::text FROM ${schema}.${name} t) AS ${name}`);
        [backup] = await query(`SELECT ${dumps}`);
      }),

    /** In place the tables stay the same ones, as after a failover to a replica that was behind. */
    restore: ({ inPlace }) =>
      backup !== undefined &&
      transaction(async (query) => {
        const [now, then] = [await layoutOf(query, schema), await layoutOf(query, copies)];
        const names = Object.keys(backup);
        if (inPlace && JSON.stringify(now) === JSON.stringify(then)) {
          await query(`LOCK ${names.map((name) => `${schema}.${name}`)}`);
          for (const name of names) await query(`DELETE FROM ${schema}.${name}`);
        } else {
          for (const name of Object.keys(now)) await query(`DROP TABLE ${schema}.${name} CASCADE`);
          for (const name of names)
            await query(`CREATE TABLE ${schema}.${name} (LIKE ${copies}.${name} INCLUDING ALL)`);
        }
        for (const name of names) {
          const into = `${schema}.${name}`;
          await query(`INSERT INTO ${into} SELECT * FROM json_populate_recordset(NULL::${into}, $1)`, [
            backup[name],
          ]);
        }
      }),

    truncate: () => transaction((query) => query(`TRUNCATE ${table}`)),
    drop: () => transaction((query) => query(`DROP TABLE ${table}`)),
    edit: onKeys((_, picked) => `UPDATE ${table} SET rev = -1 WHERE ${picked}`),
    delete: onKeys((_, picked) => `DELETE FROM ${table} WHERE ${picked}`),
    add: onKeys(
      (key, _, keys) =>
        `INSERT INTO ${table} (${key}, rev) VALUES ${keys.map((each) => `(${pg.escapeLiteral(each)}, -1)`)} ON CONFLICT DO NOTHING`,
    ),
    cascade: onKeys(
      (_, picked) => `
        CREATE TABLE IF NOT EXISTS ${schema}.owners (owner int PRIMARY KEY);
        ALTER TABLE ${table} DROP COLUMN IF EXISTS owner, ADD owner int REFERENCES ${schema}.owners ON DELETE CASCADE;
        INSERT INTO ${schema}.owners VALUES (1);
        UPDATE ${table} SET owner = 1 WHERE ${picked};
        DELETE FROM ${schema}.owners`,
    ),

    remove: () => pool.query(`DROP SCHEMA IF EXISTS ${schema}, ${copies} CASCADE`),
  };
}
