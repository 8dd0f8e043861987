import { poolError } from './pool-errors.js';
import type { Pool } from './pool.js';

/**
 * One request holds the whole transaction, so that a lost connection cannot leave half of it to run alone. `body` ends
 * the transaction, and selects its outcome.
 */
export async function transact(pool: Pool, body: string): Promise<'done' | 'fenced'> {
  const [[outcome, number, message] = []] = await pool.run(`BEGIN TRY
BEGIN TRANSACTION;
${body}
END TRY
BEGIN CATCH
IF @@TRANCOUNT > 0
BEGIN
ROLLBACK TRANSACTION;
END;
SELECT 'failed' AS outcome, ERROR_NUMBER() AS error_code, ERROR_MESSAGE() AS error_text;
END CATCH;`);
  if (outcome === 'done' || outcome === 'fenced') return outcome;
  throw poolError({ number, message: message ?? 'the transaction gave no outcome' });
}

/** Throws what `work` would, and changes nothing. */
export async function rehearse(pool: Pool, work: string): Promise<void> {
  await transact(pool, `${work}\nROLLBACK TRANSACTION;\nSELECT 'done' AS outcome;`);
}
