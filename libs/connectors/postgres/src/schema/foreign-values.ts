// Values that the pipeline did not write, or will not write again. The sink stops rather than destroy one.
import { describeType } from '#libs/core/change';
import { TailraceError } from '#libs/core/errors';
import type { Place } from '../catalog/catalog.js';
import type { Layout } from '../catalog/layout.js';
import type { Connection, Result } from '../connection/connection.js';
import { INSUFFICIENT_PRIVILEGE, stateOf } from '../connection/sql-errors.js';
import { freeName, identifier } from '../names.js';
import type { Conversion } from './retyping.js';
import { naturalType } from './type-map.js';

/** Whether a row meets the condition, or may because the role cannot look. It leaves no lock behind. */
export async function mayHaveRow(db: Connection, place: Place, condition: string): Promise<boolean> {
  if (condition === 'false') return false;
  const look = `SAVEPOINT look; SET LOCAL statement_timeout = 0; SELECT FROM ${place.table} WHERE ${condition} LIMIT 1`;
  const undo = 'ROLLBACK TO look; RELEASE look';
  try {
    const [, , found] = (await db.queryPatiently(`${look}; ${undo}`)) as unknown as Result[];
    return found!.rowCount !== 0;
  } catch (error) {
    if (stateOf(error) !== INSUFFICIENT_PRIVILEGE) throw error;
    await db.query(undo);
    return true;
  }
}

/** The columns that would lose such a value in their new type, and can take the new values as they are. */
export async function columnsToKeep(
  db: Connection,
  place: Place,
  conversions: Conversion[],
): Promise<string[]> {
  const kept: string[] = [];
  for (const { column, mayStay, destroys } of conversions)
    if (mayStay && (await mayHaveRow(db, place, destroys))) kept.push(column.name);
  return kept;
}

export async function requireHarmlessConversions(db: Connection, layout: Layout): Promise<void> {
  const { place, retyping } = layout;
  for (const { column, to, isKey, destroys } of retyping?.conversions ?? []) {
    if (!(await mayHaveRow(db, place, destroys))) continue;
    const sql = identifier(column.name);
    const aside = spareName(layout, `${column.name}_old`);
    const steps = [
      ...(column.notNull && !column.staysNotNull ? [`ALTER COLUMN ${sql} DROP NOT NULL`] : []),
      `RENAME COLUMN ${sql} TO ${aside}`,
      `ADD COLUMN ${sql} ${naturalType(to).declared}`,
    ].map((step) => `ALTER TABLE ${place.table} ${step};`);
    const fix = isKey
      ? `That would delete rows which the pipeline may not write again. Give them other keys, or copy them elsewhere and run: DELETE FROM ${place.table} WHERE ${destroys};`
      : `That would erase values which the pipeline may not write again. To give them up, set ${sql} to null in those rows. Or move the column aside: BEGIN; ${steps.join(' ')} COMMIT;`;
    throw new TailraceError(
      'POSTGRES_DDL_NEEDED',
      `Column ${sql} of ${place.table} is ${column.declared}, and must change to hold ${describeType(to)}. ${fix}`,
    );
  }
}

/** A column that the pipeline gains may find one of its name in the table. If that holds values, they are not ours. */
export async function requireEmptyNewColumns(db: Connection, layout: Layout): Promise<void> {
  const { columns, place } = layout;
  for (const { source, sql, present } of columns.filter(({ takesOver }) => takesOver)) {
    const { name, generated } = present!;
    if (!generated && !(await mayHaveRow(db, place, `${sql} IS NOT NULL`))) continue;
    throw new TailraceError(
      'POSTGRES_COLUMN_CLASH',
      `The pipeline has a new column "${source.name}", and ${sql} of ${place.table} ${generated ? 'is generated, so it holds' : 'holds'} values that the pipeline did not write. ` +
        'To keep them, give the new column another name with "rename" or leave it out with "select". ' +
        `To give them up, ${generated ? `drop ${sql}` : `set ${sql} to null in every row`}. ` +
        `Or move them aside: ALTER TABLE ${place.table} RENAME COLUMN ${sql} TO ${spareName(layout, `${name}_app`)};`,
    );
  }
}

function spareName({ table }: Layout, stem: string): string {
  return identifier(freeName(stem, new Set(table!.columns.map(({ name }) => name))));
}
