import { keyColumnsOf, rowToJson, type Column, type Row } from '#libs/change';
import { TailraceError } from '#libs/core';
import { HashSpill, type Session } from '#libs/tables';
import { relationsOf, stage } from './relations.js';
import type { Step } from './source.js';
import type { Transforms } from './transforms.js';

const EXAMPLES = 5;

export function duplicateKeys(
  pipeline: string,
  where: string,
  keyColumns: Column[],
  examples: Row[],
): TailraceError {
  const shown = examples.slice(0, EXAMPLES).map((key) => rowToJson(key, keyColumns).slice(0, 200));
  return new TailraceError(
    'DUPLICATE_KEY',
    `${where} has more than one row for a key, such as ${shown.join(', ')}. Name a column that picks the winner in pipelines.${pipeline}.winnerBy, ` +
      `or remove the duplicates and run "tailrace resync --pipeline ${pipeline}".`,
  );
}

/** A few keys that stand more than once in a query. */
export async function findDuplicates(session: Session, sql: string, transforms: Transforms): Promise<Row[]> {
  const { keyList, hasKey, schema } = transforms;
  const query = `SELECT ${keyList} FROM (${sql}) WHERE ${hasKey} GROUP BY ALL HAVING count(*) > 1 ORDER BY ALL LIMIT ${EXAMPLES}`;
  const found: Row[] = [];
  for await (const rows of session.rows(query, keyColumnsOf(schema))) found.push(...rows);
  return found;
}

/** Most snapshots are cleared by this, in a few megabytes whatever their size. */
async function hashesMayRepeat(session: Session, step: Step, transforms: Transforms): Promise<boolean> {
  const hashes = new HashSpill(session);
  try {
    for await (const relation of relationsOf(session, step, transforms)) {
      await relation.read(() =>
        hashes.add(`SELECT hash(${transforms.keyList}) FROM (${relation.sql}) WHERE ${transforms.hasKey}`),
      );
    }
    return await hashes.mayRepeat();
  } finally {
    hashes.close();
  }
}

/** Reads a snapshot's keys alone, and throws if one stands twice. */
export async function requireUniqueKeys(
  session: Session,
  pipeline: string,
  step: Step,
  transforms: Transforms,
): Promise<void> {
  if (step.kind !== 'snapshot' || transforms.hasWinner) return;
  if (!(await hashesMayRepeat(session, step, transforms))) return;
  let table: string | undefined;
  let examples: Row[] = [];
  for await (const relation of relationsOf(session, step, transforms)) {
    if (relation.last && !table)
      examples = await relation.read(() => findDuplicates(session, relation.sql, transforms));
    else table = await stage(session, relation, table, `SELECT ${transforms.keyList} FROM (${relation.sql})`);
  }
  if (table) {
    examples = await findDuplicates(session, `SELECT * FROM ${table}`, transforms);
    await session.dropTable(table);
  }
  if (examples.length > 0)
    throw duplicateKeys(
      pipeline,
      `Version ${step.version} of the source`,
      keyColumnsOf(transforms.schema),
      examples,
    );
}
