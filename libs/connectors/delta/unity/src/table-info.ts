// What the catalog says of a table, and whether a program other than Databricks can read it.
import type { TailraceError } from '#libs/core/errors';
import { describeLocation } from '#libs/platform/storage';
import { z } from 'zod';
import { unreadable } from './errors.js';
import { formatTableName, type TableName } from './names.js';

export interface CatalogTable {
  /** As the catalog spells it. */
  name: TableName;
  fullName: string;
  /** The catalog's own id. A table that is dropped and made again has another. */
  id: string;
  /** Such as `MANAGED`, `EXTERNAL` or `VIEW`. */
  type: string;
  location: string | undefined;
  primaryKey: string[] | undefined;
  /** By its properties. The table's log has the last word. */
  isCatalogManaged: boolean;
  /** When its entry in the catalog last changed. */
  updatedAt: number | undefined;
  unreadable: TailraceError | undefined;
}

const text = z.string().nullish();
const properties = z.record(z.string(), z.unknown()).nullish();

export const tableInfo = z.object({
  name: z.string(),
  catalog_name: text,
  schema_name: text,
  table_id: text,
  table_type: text,
  data_source_format: text,
  storage_location: text,
  updated_at: z.number().nullish(),
  properties,
  // The rest comes from Databricks alone.
  row_filter: z.unknown().optional(),
  columns: z.array(z.object({ name: text, mask: z.unknown().optional() })).nullish(),
  table_constraints: z
    .array(z.object({ primary_key_constraint: z.object({ child_columns: z.array(z.string()) }).nullish() }))
    .nullish(),
});

export type TableInfo = z.output<typeof tableInfo>;

const READABLE_LOCATION = /^(\/|(file|abfss?|wasbs?|az|s3[an]?):)/i;

export function describeTable(info: TableInfo, asked: Omit<TableName, 'table'>): CatalogTable {
  const name = {
    catalog: info.catalog_name ?? asked.catalog,
    schema: info.schema_name ?? asked.schema,
    table: info.name,
  };
  const fullName = formatTableName(name);
  const key = info.table_constraints?.find((each) => each.primary_key_constraint)?.primary_key_constraint;
  const obstacle = obstacleIn(info);
  return {
    name,
    fullName,
    id: info.table_id ?? '',
    type: info.table_type ?? 'EXTERNAL',
    location: info.storage_location || undefined,
    primaryKey: key?.child_columns.length ? key.child_columns : undefined,
    isCatalogManaged: Object.keys(info.properties ?? {}).some((property) =>
      /^delta\.feature\.catalog(Managed|Owned)/i.test(property),
    ),
    updatedAt: info.updated_at ?? undefined,
    unreadable: obstacle && unreadable(fullName, ...obstacle),
  };
}

function obstacleIn(info: TableInfo): [what: string, fix: string] | undefined {
  const { table_type: type, data_source_format: format, storage_location: location } = info;
  const masked = info.columns?.find(({ mask }) => mask);
  const copy = 'Write its rows to a Delta table, and follow that.';
  if (type === 'VIEW' || type === 'METRIC_VIEW')
    return [
      'is a view, which has no files to read',
      'Follow the table behind it, with "where" and "select", or write its rows to a table.',
    ];
  if (info.row_filter || masked) {
    return [
      `has ${info.row_filter ? 'a row filter' : `a column mask on ${masked!.name}`}, so the catalog gives no credentials for its files`,
      'Write the rows that may leave to a table without row filters and column masks, and follow that.',
    ];
  }
  if (!location && (type === 'MATERIALIZED_VIEW' || type === 'STREAMING_TABLE')) {
    return [
      `is a ${type.toLowerCase().replace('_', ' ')} whose files are not open to other programs`,
      'Turn on external access for it in Databricks, or write its rows to a table and follow that.',
    ];
  }
  if (format && format.toUpperCase() !== 'DELTA')
    return [`is not a Delta table: its format is ${format}`, copy];
  if (!location) return ['has no storage location', copy];
  if (READABLE_LOCATION.test(location)) return undefined;
  return [
    `is stored at ${describeLocation(location)}`,
    'Tailrace reads tables on Azure Storage, S3 and local disk.',
  ];
}
