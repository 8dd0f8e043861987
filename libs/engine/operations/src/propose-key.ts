import type { Step } from '#libs/contracts/source';
import { isNested, type Column } from '#libs/core/change';
import { quoteName, type Session } from '#libs/platform/duckdb';

const SAMPLE_ROWS = 1_000_000;
const MOST_CANDIDATES = 16;
const MOST_IN_COMBINATIONS = 6;

export interface KeyProposal {
  /** Empty if no one, two or three columns identify the rows. */
  key: string[];
  rowsRead: number;
  /** Whether those were all the rows. */
  whole: boolean;
  /** Each of its columns has a name such as `id` or `order_no`. */
  isNamedAsKey?: boolean;
}

/** Lower is likelier to be a key. */
function unlikeliness({ name, type }: Column, table: string): number {
  const lower = name.toLowerCase();
  if (lower === 'id' || [table, table.replace(/s$/, '')].includes(lower.replace(/_?(id|key)$/, ''))) return 0;
  if (/(^|[_ ])(id|key|uuid|guid|code|sku|no|number)$/.test(lower) || /[a-z](Id|ID|Key)$/.test(name))
    return 1;
  return ['string', 'int', 'long', 'short'].includes(type.kind) ? 2 : 3;
}

/** The likeliest columns that are never null and together unique in a snapshot's first rows. */
export async function proposeKey(
  session: Session,
  step: Pick<Step, 'columns' | 'parts'>,
  tableName: string,
): Promise<KeyProposal> {
  const rank = (column: Column): number => unlikeliness(column, tableName.toLowerCase());
  const candidates = step.columns
    .filter(({ type }) => !isNested(type) && !['float', 'double', 'json'].includes(type.kind))
    .sort((a, b) => rank(a) - rank(b))
    .slice(0, MOST_CANDIDATES);
  if (candidates.length === 0) return { key: [], rowsRead: 0, whole: true };

  const sample = session.tableName();
  await session.run(`CREATE TEMP TABLE ${sample} (${candidates.map((_, i) => `c${i} UBIGINT`).join(', ')})`);
  const number = async (expression: string): Promise<number> =>
    Number((await session.all(`SELECT ${expression} AS n FROM ${sample}`))[0]!.n);
  const hashes = candidates.map(
    ({ name }) => `CASE WHEN ${quoteName(name)} IS NOT NULL THEN hash(${quoteName(name)}) END`,
  );
  let rowsRead = 0;
  for await (const part of step.parts(session)) {
    await session.run(
      `INSERT INTO ${sample} SELECT ${hashes.join(', ')} FROM (${part.sql}) LIMIT ${SAMPLE_ROWS - rowsRead}`,
    );
    rowsRead = await number('count(*)');
    if (rowsRead >= SAMPLE_ROWS) break;
  }

  const complete: number[] = [];
  for (const i of candidates.keys()) if ((await number(`count(c${i})`)) === rowsRead) complete.push(i);
  const few = complete.slice(0, MOST_IN_COMBINATIONS);
  const pairs = few.flatMap((a) => few.filter((b) => b > a).map((b) => [a, b]));
  const triples = pairs.flatMap((pair) => few.filter((c) => c > pair[1]!).map((c) => [...pair, c]));
  // Two columns named as ids make a likelier key than a timestamp or an amount that happens to be unique.
  const cost = (columns: number[]): number =>
    Math.max(...columns.map((i) => rank(candidates[i]!))) + columns.length / 2;
  for (const columns of [...complete.map((i) => [i]), ...pairs, ...triples].sort(
    (a, b) => cost(a) - cost(b),
  )) {
    if ((await number(`count(DISTINCT (${columns.map((i) => `c${i}`).join(', ')}))`)) < rowsRead) continue;
    const key = columns.map((i) => candidates[i]!);
    const isNamedAsKey = key.every((column) => rank(column) <= 1);
    return { key: key.map(({ name }) => name), rowsRead, whole: rowsRead < SAMPLE_ROWS, isNamedAsKey };
  }
  return { key: [], rowsRead, whole: rowsRead < SAMPLE_ROWS };
}
