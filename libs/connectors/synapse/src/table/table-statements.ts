// The T-SQL for the target table and its staging tables.
import {
  findColumn,
  keyColumnsOf,
  type Column,
  type PipelineSchema,
  type Row,
  type Value,
} from '#libs/core/change';
import { TailraceError } from '#libs/core/errors';
import { quoteName, quoteOption, quoteTable, quoteText, type TableName } from '../connection/t-sql.js';
import type { SynapseOptions } from '../options.js';
import type { Stage } from '../staging/stages.js';
import { describeTarget, newColumnType } from './column-types.js';
import type { MappedColumn, TableMapping } from './table-mapping.js';

const STAGED = 'tailrace_staged';

export interface StorageCredential {
  identity: 'Storage Account Key' | 'Shared Access Signature' | 'Managed Identity';
  secret?: string;
}

export const ENGINE_EDITION = "SELECT CAST(SERVERPROPERTY('EngineEdition') AS int);";

export function objectId(table: TableName): string {
  return `OBJECT_ID(${quoteText(quoteTable(table))})`;
}

export function describeColumns(table: TableName): string {
  return `SELECT c.name, t.name AS type_name, c.max_length, c.[precision], c.scale, c.collation_name, c.is_nullable,
  c.is_identity, c.default_object_id
FROM sys.columns AS c JOIN sys.types AS t ON t.user_type_id = c.system_type_id
WHERE c.object_id = ${objectId(table)}
ORDER BY c.column_id;`;
}

export function findSchema({ schema }: TableName): string {
  return `SELECT name FROM sys.schemas WHERE name = ${quoteText(schema)};`;
}

export function createSchema({ schema }: TableName): string {
  return `CREATE SCHEMA ${quoteName(schema)};`;
}

/** Offsets that outlived their table would keep the new one from being filled, so they go first. */
export function createTable(schema: PipelineSchema, options: SynapseOptions, offsets: TableName): string {
  const columns = schema.columns.map((column, i) => definition(column, schema.key.includes(i), options));
  return `IF ${objectId(options.table)} IS NULL
BEGIN
DELETE FROM ${quoteTable(offsets)};
CREATE TABLE ${quoteTable(options.table)} (${columns.join(', ')})
${storageOf(schema, options)};
END;`;
}

export function storageOf(schema: PipelineSchema, options: SynapseOptions): string {
  const index = options.index === 'heap' ? 'HEAP' : 'CLUSTERED COLUMNSTORE INDEX';
  return `WITH (DISTRIBUTION = ${distributionOf(schema, options)}, ${index})`;
}

export function addColumn(column: Column, options: SynapseOptions): string {
  return `ALTER TABLE ${quoteTable(options.table)} ADD ${definition(column, false, options)};`;
}

function definition({ name, type }: Column, isKey: boolean, { textLength }: SynapseOptions): string {
  return `${quoteName(name)} ${newColumnType(type, isKey, textLength)} ${isKey ? 'NOT NULL' : 'NULL'}`;
}

/** By default the key's first integer column: it spreads rows better than a date, a tenant or a file's name. */
export function distributionOf(schema: PipelineSchema, { distribution }: SynapseOptions): string {
  if (typeof distribution === 'string') return distribution === 'replicate' ? 'REPLICATE' : 'ROUND_ROBIN';
  const key = keyColumnsOf(schema);
  const column = distribution
    ? schema.columns[findColumn(schema.columns, distribution.hash)]
    : (key.find(({ type }) => type.kind === 'long' || type.kind === 'int') ?? key[0]);
  if (column) return `HASH(${quoteName(column.name)})`;
  const names = schema.columns.map(({ name }) => name).join(', ');
  throw new TailraceError(
    'CONFIG_SYNAPSE_DISTRIBUTION',
    `distribution.hash names "${distribution?.hash}", which is not a column. Write one of: ${names}.`,
  );
}

export function dropStage({ table }: Stage): string {
  return `IF OBJECT_ID('tempdb..${table}') IS NOT NULL
BEGIN
DROP TABLE ${table};
END;`;
}

/** The name of a staged row's value: its marks, and then those of the table's columns. */
export function stagedName(at: number): string {
  return at === 0 ? 'marks' : `c${at - 1}`;
}

/** Its columns are those of the Parquet file, in order. All may be null, as COPY demands. */
export function createStage({ table, types }: Stage): string {
  const columns = types.map((type, at) => `${stagedName(at)} ${type} NULL`);
  return `CREATE TABLE ${table} (${columns.join(', ')}) WITH (DISTRIBUTION = ROUND_ROBIN, HEAP);`;
}

/** The result holds the secret: it goes to the pool and nowhere else. */
export function copyIntoStage(
  { table }: Stage,
  url: string,
  { identity, secret }: StorageCredential,
): string {
  const credential = `IDENTITY = ${quoteOption(identity)}${secret ? `, SECRET = ${quoteOption(secret)}` : ''}`;
  return `COPY INTO ${table} FROM ${quoteOption(url)}
WITH (FILE_TYPE = 'PARQUET', CREDENTIAL = (${credential}), COMPRESSION = 'Snappy');`;
}

export function countStaged({ table }: Stage): string {
  return `SELECT COUNT(*) FROM ${table};`;
}

/** Deletes the rows of every staged key, then inserts the staged rows that are not deletes. */
export function replaceRows(mapping: TableMapping, stages: Stage[]): string {
  const table = quoteTable(mapping.table);
  const values = loadedValues(mapping);
  const sameKey = mapping.key.map((mapped) =>
    matches(mapping, mapped, values[mapping.columns.indexOf(mapped)]!),
  );
  const replace = (stage: Stage): string => `DELETE FROM ${table}
WHERE EXISTS (SELECT 1 FROM ${stage.table} AS ${STAGED} WHERE ${sameKey.join(' AND ')});
${insertStaged(mapping, stage, table)}`;
  return stages.map(replace).join('\n');
}

/** Makes a temporary table, `table`, with the columns of the target. */
export function createLike(mapping: TableMapping, table: string): string {
  const columns = mapping.columns.map(
    ({ target }) => `${quoteName(target.name)} ${describeTarget(target)} NULL`,
  );
  return `CREATE TABLE ${table} (${columns.join(', ')}) WITH (DISTRIBUTION = ROUND_ROBIN, HEAP);`;
}

/** `table` is quoted already. */
export function insertStaged(mapping: TableMapping, stage: Stage, table: string): string {
  return `INSERT INTO ${table} (${mapping.columns.map(({ target }) => quoteName(target.name)).join(', ')})
SELECT ${loadedValues(mapping).join(', ')}
FROM ${stage.table} AS ${STAGED} WHERE LEFT(${STAGED}.marks, 1) = N'u';`;
}

function loadedValues({ columns }: TableMapping): string[] {
  return columns.map(({ stagingType: { load, empty } }, i) => {
    const staged = `${STAGED}.${stagedName(i + 1)}`;
    const loaded = load?.(staged) ?? staged;
    if (!empty) return loaded;
    return `CASE WHEN SUBSTRING(${STAGED}.marks, ${i + 2}, 1) = N'e' THEN ${empty} ELSE ${loaded} END`;
  });
}

/** Needs the permissions of a batch and changes no row. */
export function writeNothing(mapping: TableMapping): string {
  const table = quoteTable(mapping.table);
  const columns = mapping.columns.map(({ target }) => quoteName(target.name)).join(', ');
  return `DELETE FROM ${table} WHERE 1 = 0;
INSERT INTO ${table} (${columns}) SELECT ${columns} FROM ${table} WHERE 1 = 0;`;
}

/** Every row, or those of these staged keys. */
export function selectRows(mapping: TableMapping, keys?: Row[]): string {
  const list = mapping.columns.map(({ target, stagingType }, i) => {
    const column = quoteName(target.name);
    return `${stagingType.select?.(column) ?? column} AS c${i}`;
  });
  const conditions = keys?.map((key) =>
    mapping.key
      .map((mapped, i) =>
        matches(mapping, mapped, mapped.stagingType.load?.(literal(key[i]!)) ?? literal(key[i]!)),
      )
      .join(' AND '),
  );
  const where = conditions ? `\nWHERE (${conditions.join(')\n  OR (')})` : '';
  return `SELECT ${list.join(', ')} FROM ${quoteTable(mapping.table)}${where};`;
}

function matches({ table }: TableMapping, { target, stagingType }: MappedColumn, loaded: string): string {
  const column = `${quoteName(table.name)}.${quoteName(target.name)}`;
  return stagingType.equals?.(column, loaded) ?? `${column} = ${loaded}`;
}

function literal(value: Value): string {
  if (typeof value === 'string') return quoteText(value);
  return typeof value === 'boolean' ? String(Number(value)) : String(value);
}
