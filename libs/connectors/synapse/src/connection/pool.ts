import { hasCode } from '#libs/core/errors';

/** One session with a dedicated SQL pool. Its failures are `SYNAPSE_…` errors. */
export interface Pool {
  /** Runs a batch of statements and gives the rows of its result, as lists of values. */
  run(sql: string): Promise<unknown[][]>;
  stream(sql: string): AsyncIterable<unknown[]>;
  close(): Promise<void>;
}

/** Runs a statement that creates something, which a replica that starts at the same time may do first. */
export async function create(pool: Pool, sql: string): Promise<void> {
  await pool.run(sql).catch((error: unknown) => {
    if (!hasCode(error, 'SYNAPSE_ALREADY_EXISTS')) throw error;
  });
}
