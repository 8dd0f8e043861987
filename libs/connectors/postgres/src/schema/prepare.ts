import type { SinkContext } from '#libs/contracts/sink';
import type { PipelineSchema } from '#libs/core/change';
import { locate, type Place } from '../catalog/catalog.js';
import { ddlNeeded, inspect, requireWritable, type Layout } from '../catalog/layout.js';
import { LOCK_SPACE, type Connection } from '../connection/connection.js';
import { LOCK_NOT_AVAILABLE, stateOf } from '../connection/sql-errors.js';
import { endStalledWriters } from '../connection/stalled-workers.js';
import { lockBriefly } from '../connection/table-lock.js';
import type { PostgresOptions } from '../options.js';
import { requireNoDependents } from './dependents.js';
import { requireEmptyNewColumns, requireHarmlessConversions } from './foreign-values.js';

/** For the locks that DDL takes besides the table's, such as on a table that it refers to. */
const DDL_LOCK_TIMEOUT = '100ms';
/** A value that does not convert, a constraint, or SQL that no longer parses. */
const IN_THE_WAY_OF_A_TYPE = /^(22|23|428)/;

/** Makes the table fit the schema, in one transaction and one replica at a time. */
export async function prepareTable(
  db: Connection,
  options: PostgresOptions,
  context: SinkContext,
  schema: PipelineSchema,
  mayRename: boolean,
): Promise<Layout> {
  try {
    return await db.transaction([], () => fitTable(db, options, context, schema, mayRename));
  } catch (error) {
    await makeWayForDdl(db, options, error);
    throw error;
  }
}

/** After a transaction with DDL has failed for want of a lock, ends the sessions of frozen workers that hold one. */
export async function makeWayForDdl(db: Connection, options: PostgresOptions, error: unknown): Promise<void> {
  if (stateOf(error) !== LOCK_NOT_AVAILABLE) return;
  const { oid } = await db.transaction([], () => locate(db, options.table, options.stateSchema));
  if (oid !== null) await endStalledWriters(db, oid);
}

/** As {@link prepareTable}, in the open transaction. Its locks last as long as that. */
export async function fitTable(
  db: Connection,
  options: PostgresOptions,
  context: SinkContext,
  schema: PipelineSchema,
  mayRename: boolean,
): Promise<Layout> {
  const fit = async (renames: boolean): Promise<Layout> => {
    const layout = await inspectForDdl(db, options, context, schema, renames);
    if (layout.ddl.length > 0) {
      context.log.info({ statements: layout.ddl }, 'changing the target to fit the pipeline');
      await runDdl(db, layout);
    }
    if (layout.rebind) await db.query(layout.rebind);
    return layout;
  };
  await lock(db, (await locate(db, options.table, options.stateSchema)).table);
  let layout = await fit(mayRename);
  // Only once the key has its index is it known whether the sink needs `tailrace_keys`.
  if (layout.ddl.length > 0) layout = await fit(false);
  return layout.ddl.length > 0 ? inspect(db, options, context, schema, false) : layout;
}

/** Makes only the schemas and the sink's own tables, for which other pipelines must not wait until a long commit ends. */
export function prepareShared(
  db: Connection,
  options: PostgresOptions,
  context: SinkContext,
  schema: PipelineSchema,
): Promise<Place> {
  return db.transaction([], async () => {
    const { place, sharedDdl } = await inspectForDdl(db, options, context, schema, true);
    if (sharedDdl.length > 0) await db.query(sharedDdl.join(';\n'));
    return place;
  });
}

async function inspectForDdl(
  db: Connection,
  options: PostgresOptions,
  context: SinkContext,
  schema: PipelineSchema,
  mayRename: boolean,
): Promise<Layout> {
  let layout = await inspect(db, options, context, schema, mayRename);
  // Schemas and the sink's own tables are shared with other pipelines.
  if (layout.makesShared)
    layout = await lock(db, '').then(() => inspect(db, options, context, schema, mayRename));
  await requirePreparable(db, layout, options);
  return layout;
}

function lock(db: Connection, name: string): Promise<unknown> {
  return db.query(`SELECT pg_advisory_xact_lock(${LOCK_SPACE}, hashtext($1))`, [name]);
}

/** Throws what a person must settle first. It only reads. */
export async function requirePreparable(
  db: Connection,
  layout: Layout,
  options: PostgresOptions,
): Promise<void> {
  requireWritable(layout);
  await requireEmptyNewColumns(db, layout);
  await requireHarmlessConversions(db, layout);
  await requireNoDependents(db, layout);
  if (layout.ddl.length > 0 && options.ddl === 'never') throw ddlNeeded(layout);
  if (!layout.inserts && layout.retyping?.conversions.length) {
    await requireNoDependents(db, layout, true);
    throw ddlNeeded(layout, "with strategy: updateOnly the sink converts none of the application's columns");
  }
}

async function runDdl(db: Connection, layout: Layout): Promise<void> {
  if (layout.alters) await lockBriefly(db, layout.place);
  // The application may have written while the sink waited for the lock.
  await requireHarmlessConversions(db, layout);
  const settings = [
    `SET LOCAL lock_timeout = '${layout.alters ? DDL_LOCK_TIMEOUT : '3s'}'`,
    'SET LOCAL statement_timeout = 0',
  ];
  let failure: unknown;
  const done = await db.attempt(
    () => db.queryPatiently([...settings, ...layout.ddl].join(';\n')),
    (error) => IN_THE_WAY_OF_A_TYPE.test(stateOf((failure = error))),
  );
  if (done) return;
  await requireNoDependents(db, layout, true);
  throw failure;
}
