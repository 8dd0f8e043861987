// A table and a pipeline's schema side by side: all that reading and writing need to know.
import { describeType, type PipelineSchema } from '#libs/core/change';
import { TailraceError } from '#libs/core/errors';
import type { Connection } from '../connection/connection.js';
import { identifier } from '../names.js';
import type { PostgresOptions } from '../options.js';
import { resolveTypes, unusedChoices } from '../schema/chosen-types.js';
import { columnsToKeep } from '../schema/foreign-values.js';
import { keyAdvice } from '../schema/key-change.js';
import { planTable, type PlannedColumn, type TablePlan } from '../schema/table-plan.js';
import { createBindingsTable, loadBindings, saveBindings } from '../state/bindings.js';
import { createOffsetsTable } from '../state/offsets.js';
import { findOwnership } from '../state/ownership.js';
import { fitColumn, type Fit } from '../values/column-fit.js';
import { createKeysTable, type WriterName } from '../write/key-spellings.js';
import { describeTable, locate, type Place, type TargetTable, type UniqueIndex } from './catalog.js';
import { compareKeyColumn, type KeyComparison } from './key-comparison.js';
import { withRowRules } from './row-rules.js';

export interface Field extends PlannedColumn {
  fit: Fit;
  /** The column's name as SQL: its present one, where it has one. */
  sql: string;
  /** For a column of the key, if the table has an index on the key. */
  comparison?: KeyComparison;
}

export interface Layout extends Pick<TablePlan, 'renames' | 'rekeys' | 'retyping'> {
  schema: PipelineSchema;
  place: Place;
  table: TargetTable | undefined;
  /** The pipeline's columns, in order. */
  columns: Field[];
  key: Field[];
  /** The sink's own columns. */
  own: Field[];
  writer: WriterName;
  /** Whether a row that the table lacks is inserted. */
  inserts: boolean;
  deletes: PostgresOptions['deletes'];
  /** Set if the table compares keys loosely: whether the sink has `tailrace_keys` to tell their spellings apart. */
  spellings: 'tracked' | 'untracked' | undefined;
  /** What must run before rows can be written. */
  ddl: string[];
  /** Whether that changes the table as it exists, and whether it makes anything that other pipelines use too. */
  alters: boolean;
  makesShared: boolean;
  /** The part of `ddl` that does so. */
  sharedDdl: string[];
  /** The names in the `types` option that are no column's. */
  unusedTypes: string[];
  /** The statement that brings the stored bindings up to date, if they are not. */
  rebind: string | undefined;
}

/** Only reads. Throws if a column cannot hold its values at all. */
export async function inspect(
  db: Connection,
  options: PostgresOptions,
  name: WriterName,
  schema: PipelineSchema,
  mayRename: boolean = true,
): Promise<Layout> {
  const place = await locate(db, options.table, options.stateSchema);
  const table = await describeTable(db, place);
  if (table && table.kind !== 'r' && table.kind !== 'p') {
    throw unfit(`${place.table} is not a table. Name an ordinary or a partitioned table.`);
  }
  const inserts = options.strategy === 'upsert';
  if (!table && !inserts) {
    throw unfit(
      `${place.table} does not exist, and with strategy: updateOnly the sink makes no rows. Name the application's table.`,
    );
  }
  const bindings = await loadBindings(db, place, name);
  const types = await resolveTypes(db, options.types);
  const unusedTypes = unusedChoices(schema.columns, types);
  if (!table && unusedTypes.length > 0) {
    const names = schema.columns.map((column) => column.name).join(', ');
    throw unfit(`types.${unusedTypes[0]} names no column of the pipeline. Write one of: ${names}.`);
  }
  const ownership = await findOwnership(db, place, table, name, schema, bindings);
  const input = { name: place.table, table, bindings, ownership, schema, options, types, mayRename };
  const kept = await columnsToKeep(db, place, planTable(input).retyping?.conversions ?? []);
  const plan = planTable({ ...input, kept });
  const fields = plan.columns.map((column): Field => {
    const { source, target, present } = column;
    const fit = fitColumn(source.type, target);
    if (fit) return { ...column, fit, sql: identifier((present ?? target).name) };
    throw new TailraceError(
      'POSTGRES_TYPE_MISMATCH',
      `Column ${identifier(target.name)} of ${place.table} is ${target.declared}, which cannot hold ${describeType(source.type)}. Change its type, or cast the value with the pipeline's "derive".`,
    );
  });
  const key = schema.key.map((at) => fields[at]!);
  const index = keyIndex({ table, key });
  index?.columns.forEach((column, i) => {
    const field = key.find(({ present }) => present?.name === column)!;
    field.comparison = compareKeyColumn(field, index.comparisons[i]!, inserts);
  });
  const isLoose = key.some((field) => field.comparison?.loose);
  const tracks = isLoose && place.mayHaveKeys && (place.keysOid !== null || options.ddl === 'auto');
  const shared = [
    ...place.missingSchemas.map((missing) => `CREATE SCHEMA ${identifier(missing)}`),
    ...(place.offsetsOid ? [] : [createOffsetsTable(place)]),
    ...(place.bindingsOid ? [] : [createBindingsTable(place)]),
    ...(tracks && !place.keysOid ? [createKeysTable(place)] : []),
  ];
  const next = withRowRules(plan.bindings, plan.columns, schema.key, options);
  const rebinds = JSON.stringify(next) !== JSON.stringify(bindings);
  return {
    schema,
    place,
    table,
    columns: fields.filter((field) => !field.role),
    key,
    own: fields.filter((field) => field.role),
    writer: name,
    inserts,
    deletes: options.deletes,
    spellings: tracks ? 'tracked' : isLoose ? 'untracked' : undefined,
    ddl: [...shared, ...plan.statements],
    alters: !!table && plan.statements.length > 0,
    makesShared: shared.length > 0,
    sharedDdl: shared,
    unusedTypes,
    renames: plan.renames,
    rekeys: plan.rekeys,
    retyping: plan.retyping,
    rebind: rebinds ? saveBindings(place, name, next) : undefined,
  };
}

/** The unique index that covers just the key, if there is one. */
function keyIndex({ table, key }: Pick<Layout, 'table' | 'key'>): UniqueIndex | undefined {
  return table?.uniqueIndexes.find(
    ({ plain, columns }) =>
      plain &&
      columns.length === key.length &&
      key.every(({ present }) => present && columns.includes(present.name)),
  );
}

/** The key's fields in the order of that index. */
export function indexedKey(layout: Layout): Field[] | undefined {
  return keyIndex(layout)?.columns.map((name) => layout.key.find((field) => field.present?.name === name)!);
}

/** Throws if an existing table would refuse every row. */
export function requireWritable(layout: Layout): void {
  const { table, place, key } = layout;
  if (!table) return;
  const absent = key.find((field) => !field.present);
  if (absent && !layout.rekeys)
    throw unfit(
      `${place.table} has no column ${absent.sql}, which is in the key. Add and fill it, or rename it.`,
    );
  if (!indexedKey(layout) && !layout.rekeys) {
    throw new TailraceError(
      'POSTGRES_NO_UNIQUE_KEY',
      `${place.table} has no unique index on exactly the pipeline's key. ${keyAdvice(layout, false)}`,
    );
  }
  const fields = [...layout.columns, ...layout.own];
  const fixed = fields.find((field) =>
    key.includes(field) ? field.target.generated : field.target.alwaysIdentity,
  );
  if (fixed) {
    throw unfit(
      `Column ${fixed.sql} of ${place.table} is GENERATED ALWAYS and cannot take the pipeline's values. Make it an ordinary column, or leave it out of the pipeline.`,
    );
  }
  const unfilled = table.columns.find(
    (column) => column.notNull && !column.hasDefault && !fields.some((field) => field.present === column),
  );
  if (unfilled && layout.inserts && !table.hasInsertTrigger) throw unfilledColumn(layout, unfilled.name);
  const marker = layout.own.find(({ role, target }) => role === 'deleted' && target.base !== 'bool');
  if (marker?.target.notNull) throw unfilledColumn(layout, marker.target.name);
}

export function unfilledColumn({ place, table }: Layout, column: string): TailraceError {
  const fix = table!.columns.find(({ name }) => name === column)?.staysNotNull
    ? 'or give the pipeline that column with "derive".'
    : `or run: ALTER TABLE ${place.table} ALTER COLUMN ${identifier(column)} DROP NOT NULL;`;
  return unfit(
    `Column ${identifier(column)} of ${place.table} is NOT NULL and the pipeline has no value for it. Give it a default, ${fix}`,
  );
}

export function ddlNeeded(
  { ddl, renames, rebind, place }: Layout,
  why: string = 'the sink has ddl: never',
): TailraceError {
  // After a swap the table looks as it did before, so the bindings must change in the same transaction.
  const statements = renames && rebind ? ['BEGIN', ...ddl, rebind, 'COMMIT'] : ddl;
  return new TailraceError(
    'POSTGRES_DDL_NEEDED',
    `${place.table} does not fit the pipeline, and ${why}. Run:\n${statements.join(';\n')};`,
  );
}

function unfit(reason: string): TailraceError {
  return new TailraceError('POSTGRES_TABLE_UNFIT', reason);
}
