// Finds the rows for which the pool refuses a batch as too large. Its error does not say which they are.
import { hasCode } from '#libs/core/errors';
import { ROW_REFUSED } from '../connection/pool-errors.js';

const PAGE_BYTES = 8060;

/**
 * Halves `rows`, which were refused together, until single ones are refused, and gives those with the pool's reasons.
 * Each trial is a load, so the smallest go first, and once a row over a page is refused the larger ones are not tried.
 */
export async function findOversized<T>(
  rows: readonly T[],
  pageBytes: (row: T) => number,
  trial: (rows: T[]) => Promise<void>,
): Promise<Map<T, string>> {
  const refused = new Map<T, string>();
  let reasonForRest: string | undefined;

  async function search(some: T[]): Promise<void> {
    if (reasonForRest !== undefined) return some.forEach((row) => refused.set(row, reasonForRest!));
    try {
      await trial(some);
    } catch (error) {
      if (!hasCode(error, ROW_REFUSED)) throw error;
      if (some.length > 1) return searchHalves(some);
      refused.set(some[0]!, error.reason);
      if (pageBytes(some[0]!) > PAGE_BYTES) reasonForRest = error.reason;
    }
  }

  async function searchHalves(some: T[]): Promise<void> {
    const middle = Math.ceil(some.length / 2);
    await search(some.slice(0, middle));
    if (middle < some.length) await search(some.slice(middle));
  }

  const sized = rows.map((row) => ({ row, bytes: pageBytes(row) })).sort((a, b) => a.bytes - b.bytes);
  await searchHalves(sized.map(({ row }) => row));
  return refused;
}
