// Turns a step's parts into queries over the pipeline's own columns, with the winner of each key picked.
import { keyColumnsOf } from '#libs/change';
import { columnNames, LargeTable, quoteName, type Session } from '#libs/tables';
import { META, type Part, type Step } from './source.js';
import { WINNER, type Transforms } from './transforms.js';

/** Transformed rows of a step, as `Transforms.apply` lays them out. */
export interface Relation {
  sql: string;
  last: boolean;
  ordered?: boolean;
  mostRows?: number;
  /** Runs queries over `sql`, giving a failure its best explanation. */
  read<T>(work: () => Promise<T>): Promise<T>;
}

function relationOf(part: Part, step: Step, transforms: Transforms): Relation {
  return {
    sql: transforms.apply(part.sql, step.kind),
    last: part.last,
    ordered: part.ordered,
    mostRows: part.mostRows,
    read: (work) =>
      work().catch(async (error: unknown) => {
        // An error with a code has been explained, or comes from elsewhere than the query.
        if ((error as { code?: unknown }).code !== undefined) throw error;
        throw (await part.explain?.(error)) ?? transforms.explain(error) ?? error;
      }),
  };
}

function fromTable(sql: string): Relation {
  return { sql, last: true, read: (work) => work() };
}

/**
 * A plain snapshot comes part by part, as its parts have no key in common. Any other step comes as one relation, staged
 * in a table if need be. `skip` leaves out the first relations.
 */
export async function* relationsOf(
  session: Session,
  step: Step,
  transforms: Transforms,
  skip: number = 0,
): AsyncGenerator<Relation> {
  const picksWinner = transforms.hasWinner && step.kind !== 'upserts';
  if (step.kind === 'snapshot' && !picksWinner) {
    for await (const part of step.parts(session, skip)) yield relationOf(part, step, transforms);
    return;
  }
  if (skip > 0) return;
  let table: string | undefined;
  let large: LargeTable | undefined;
  for await (const part of step.parts(session)) {
    const relation = relationOf(part, step, transforms);
    if (part.last && !large) {
      if (!picksWinner) return yield relation;
      table = await stage(session, relation, undefined);
    } else {
      const staging = (large ??= new LargeTable(session, transforms.schema.columns));
      await relation.read(() => staging.add(relation.sql));
      table = `(${staging.sql})`;
    }
  }
  if (!table) return;
  if (!picksWinner) yield fromTable(`SELECT * FROM ${table}`);
  else if (step.kind === 'snapshot') yield fromTable(winners(`SELECT * FROM ${table}`, transforms));
  else yield fromTable(await winningChanges(session, table, step, transforms));
}

/** Adds a relation's rows to a temporary table, making it if none is given. */
export async function stage(
  session: Session,
  relation: Relation,
  table: string | undefined,
  sql: string = relation.sql,
): Promise<string> {
  const name = table ?? session.tableName();
  await relation.read(() =>
    session.run(table ? `INSERT INTO ${name} ${sql}` : `CREATE TEMP TABLE ${name} AS ${sql}`),
  );
  return name;
}

/** Equal values of the winner's column are settled by the rows' other values, so that the choice never varies. */
function winners(sql: string, transforms: Transforms): string {
  const ranking = `PARTITION BY ${transforms.keyList}, ${META.version}, ${META.removed} ORDER BY ${WINNER} DESC NULLS LAST, ${columnNames(transforms.schema.columns)}`;
  return `SELECT * FROM (${sql}) QUALIFY row_number() OVER (${ranking}) = 1 OR NOT (${transforms.hasKey})`;
}

/**
 * Where a key has many rows, a commit's own rows do not show who wins: deleting a loser changes nothing, and deleting the
 * winner promotes another. So this takes the touched keys' rows from the whole table, undoes the later changes to get
 * the rows before and after each version, and picks the winner of each side.
 */
async function winningChanges(
  session: Session,
  changes: string,
  step: Step,
  transforms: Transforms,
): Promise<string> {
  const { keyList, hasKey, schema } = transforms;
  const whole = await step.whole!();
  let present: string | undefined;
  try {
    for await (const part of whole.parts(session)) {
      const relation = relationOf(part, whole, transforms);
      present = await stage(
        session,
        relation,
        present,
        `SELECT r.* FROM (${relation.sql}) AS r SEMI JOIN ${changes} USING (${keyList})`,
      );
    }
  } finally {
    await whole.release?.();
  }
  const values = `${columnNames(schema.columns)}, ${WINNER}`;
  const [undoneAt, count] = ['__tailrace_undone_at', '__tailrace_count'];
  const facts = [
    `SELECT ${values}, ${META.version} AS ${undoneAt}, CASE WHEN ${META.removed} THEN 1 ELSE -1 END AS ${count} FROM ${changes}`,
    ...(present ? [`SELECT ${values}, NULL, 1 FROM ${present}`] : []),
  ];
  const sides = `
    SELECT DISTINCT ${keyList}, ${META.version}, ${META.time}, side.${META.removed}
    FROM ${changes}, (VALUES (true), (false)) AS side(${META.removed})`;
  const sameKey = keyColumnsOf(schema).map(({ name }) => `f.${quoteName(name)} = s.${quoteName(name)}`);
  const alive = `
    SELECT ${schema.columns.map(({ name }) => `f.${quoteName(name)}`).join(', ')}, s.${META.version}, s.${META.time}, s.${META.removed}, f.${WINNER}
    FROM (${sides}) AS s JOIN (${facts.join(' UNION ALL ')}) AS f ON ${sameKey.join(' AND ')}
    WHERE f.${undoneAt} IS NULL OR f.${undoneAt} > s.${META.version} OR (f.${undoneAt} = s.${META.version} AND s.${META.removed})
    GROUP BY ALL HAVING sum(f.${count}) > 0`;
  const table = session.tableName();
  await session.run(
    `CREATE TEMP TABLE ${table} AS (${winners(alive, transforms)}) UNION ALL SELECT * FROM ${changes} WHERE NOT (${hasKey})`,
  );
  return `SELECT * FROM ${table}`;
}

/** A relation's rows as they stand at its end: in `upserts`, each key's last row unless that is a removal. */
export function liveRows(relation: Relation, step: Step, transforms: Transforms): string {
  const keyed = `SELECT * FROM (${relation.sql}) WHERE ${transforms.hasKey}`;
  if (step.kind !== 'upserts') return keyed;
  const lastFirst = [META.version, ...(transforms.hasWinner ? [WINNER] : []), META.rank].map(
    (name) => `${name} DESC NULLS LAST`,
  );
  return `${keyed} QUALIFY row_number() OVER (PARTITION BY ${transforms.keyList} ORDER BY ${lastFirst.join(', ')}) = 1 AND NOT ${META.removed}`;
}

/** The order in which a key's rows of one version follow each other. In `upserts` the last one wins. */
export function orderWithinKey(step: Step, transforms: Transforms): string {
  if (step.kind !== 'upserts') return `${META.removed} DESC`;
  return transforms.hasWinner ? `${WINNER} NULLS FIRST, ${META.rank}` : META.rank;
}
