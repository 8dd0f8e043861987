// A worker that froze in the middle of a statement holds its locks until its session is ended: the server's
// timeouts do not fire while it waits for the rest of a message. Ending a sink's session never loses a row.
import { LOCK_SPACE, TRANSACTION_NAME, type Connection } from './connection.js';

const END_SINK_SESSIONS = `SELECT pg_terminate_backend(pid) FROM pg_stat_activity
  WHERE pid <> pg_backend_pid() AND datname = current_database() AND usename = session_user
    AND application_name = '${TRANSACTION_NAME}'`;

/** Ends the sessions of sinks whose transactions are among those that the query lists. */
export async function endTransactions(db: Connection, query: string): Promise<void> {
  await db.transaction([], () => db.query(`${END_SINK_SESSIONS} AND backend_xid::text IN (${query})`));
}

/** Ends the sessions of sinks that hold a lock on this table and have long been silent. */
export async function endStalledWriters(db: Connection, oid: number): Promise<void> {
  await db.transaction([], () =>
    db.query(
      `${END_SINK_SESSIONS} AND wait_event IN ('ClientRead', 'ClientWrite') AND state_change < now() - interval '3s'
        AND pid IN (SELECT pid FROM pg_locks WHERE relation = $1::oid AND granted)`,
      [oid],
    ),
  );
}

/** Ends the sessions of sinks that are making a table of this name, which others cannot see yet. */
export async function endTableMakers(db: Connection, table: string): Promise<void> {
  await db.transaction([], () =>
    db.query(
      `${END_SINK_SESSIONS} AND pid IN (SELECT pid FROM pg_locks
        WHERE locktype = 'advisory' AND classid = ${LOCK_SPACE} AND objid = hashtext($1)::oid AND granted)`,
      [table],
    ),
  );
}
