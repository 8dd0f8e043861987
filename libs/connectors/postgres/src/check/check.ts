// What `tailrace check` learns from the catalog, without writing.
import { describeType, type PipelineSchema } from '#libs/core/change';
import type { Finding } from '#libs/core/errors';
import type { Layout } from '../catalog/layout.js';
import type { Connection } from '../connection/connection.js';
import type { PostgresOptions } from '../options.js';
import { requirePreparable } from '../schema/prepare.js';
import { describeNeeds, versionNeeds } from '../state/versions.js';
import { missingGrants } from './grants.js';
import { checkWarnings } from './warnings.js';

/** Yields each finding as it is made, and then throws what `prepare` would. */
export async function* checkTarget(
  db: Connection,
  options: PostgresOptions,
  schema: PipelineSchema,
  inspect: () => Promise<Layout>,
  holdsCommits: boolean,
): AsyncGenerator<Finding> {
  const fate = holdsCommits ? 'hold the whole commit' : 'be parked';
  yield await db.transaction([], () => checkServer(db, fate));
  const inspected = inspect();
  const readable = await inspected.catch(() => undefined);
  yield await db.transaction([], () => checkPermissions(db, options, schema, readable));
  const layout = await inspected;
  await db.transaction([], () => requirePreparable(db, layout, options));
  yield* checkTable(layout, fate);
  yield* await db.transaction([], () => checkOwnership(db, layout));
  yield* await db.transaction([], () => checkWarnings(db, layout));
  const needs = await db.transaction([], () => versionNeeds(db, layout.place, options.ddl));
  if (!needs.areMet)
    yield { subject: 'version view', outcome: 'ok', detail: describeNeeds(layout.place, needs) };
}

async function checkServer(db: Connection, fate: string): Promise<Finding> {
  const { rows } = await db.query<{ version: string; readOnly: string; encoding: string }>(
    `SELECT current_setting('server_version') AS version, current_setting('server_encoding') AS encoding,
      current_setting('transaction_read_only') AS "readOnly"`,
  );
  const { version, readOnly, encoding } = rows[0]!;
  const subject = 'connection';
  if (readOnly === 'on') {
    return { subject, outcome: 'failed', detail: 'The database is read-only. Point the URL at the primary.' };
  }
  return encoding === 'UTF8'
    ? { subject, outcome: 'ok', detail: `PostgreSQL ${version}` }
    : {
        subject,
        outcome: 'warning',
        detail: `The encoding is ${encoding}: rows with other letters will ${fate}.`,
      };
}

/** `fate` is what a refused row will do. */
function checkTable(layout: Layout, fate: string): Finding[] {
  const { ddl, place, columns } = layout;
  const warnings = columns.flatMap(({ fit, source, target, sql }) => {
    if (target.generated)
      return [`Column ${sql} is generated, so the pipeline's values are not written to it.`];
    if (fit.holdsAll) return [];
    if (fit.readsWhole)
      return [`Column ${sql} is ${target.declared}. A row whose value is none will ${fate}.`];
    return [
      `Column ${sql} is ${target.declared}, which does not hold every ${describeType(source.type)}. Rows that do not fit will ${fate}; widen it to avoid that.`,
    ];
  });
  warnings.push(...layout.unusedTypes.map((name) => `types.${name} names no column of the pipeline.`));
  const detail = ddl.length > 0 ? `The sink will run:\n${ddl.join(';\n')};` : `${place.table} is ready.`;
  return [
    layout.table?.unlogged
      ? {
          subject: 'table',
          outcome: 'warning',
          detail: `A crash would empty ${place.table} and leave its offsets. Run: ALTER TABLE ${place.table} SET LOGGED;`,
        }
      : { subject: 'table', outcome: 'ok', detail },
    ...warnings.map((warning): Finding => ({ subject: 'type fit', outcome: 'warning', detail: warning })),
    ...(warnings.length > 0
      ? []
      : [{ subject: 'type fit', outcome: 'ok', detail: 'Every column holds its values.' } as const]),
  ];
}

async function checkPermissions(
  db: Connection,
  options: PostgresOptions,
  schema: PipelineSchema,
  layout: Layout | undefined,
): Promise<Finding> {
  const { user, statements } = await missingGrants(db, options, schema, layout);
  const subject = 'permission to write';
  return statements.length === 0
    ? { subject, outcome: 'ok', detail: `${user} has what the sink needs.` }
    : { subject, outcome: 'failed', detail: `Have an administrator run:\n${statements.join('\n')}` };
}

/** Only a table's owner may alter it. */
async function checkOwnership(db: Connection, { alters, place }: Layout): Promise<Finding[]> {
  if (!alters) return [];
  const owned = await db.query("SELECT FROM pg_class WHERE oid = $1 AND pg_has_role(relowner, 'USAGE')", [
    place.oid,
  ]);
  const detail = `Only the owner of ${place.table} may change its columns. Make the sink's user the owner, or set ddl: never and run the statements yourself.`;
  return owned.rowCount ? [] : [{ subject: 'permission to alter', outcome: 'failed', detail }];
}
