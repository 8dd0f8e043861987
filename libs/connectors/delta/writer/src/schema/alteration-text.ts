// A Delta table is altered by actions in its log. This says what they do, as Spark SQL would.
import type { Metadata } from '#libs/connectors/delta/log';
import type { Alteration } from './table-design.js';
import { parseSchema, type SchemaField, type SchemaType } from './table-schema.js';

const quoted = (name: string): string => `\`${name.replaceAll('`', '``')}\``;

/** `before` is undefined for a table that does not exist yet. */
export function describeAlteration(
  path: string,
  before: Metadata | undefined,
  { protocol, metaData, rewrites }: Alteration,
): string[] {
  const table = `delta.${quoted(path)}`;
  const properties = Object.entries({
    ...metaData?.configuration,
    ...(protocol && {
      'delta.minReaderVersion': protocol.minReaderVersion,
      'delta.minWriterVersion': protocol.minWriterVersion,
      ...Object.fromEntries(
        (protocol.writerFeatures ?? []).map((it) => [`delta.feature.${it}`, 'supported']),
      ),
    }),
  })
    .filter(([name, value]) => String(value) !== before?.configuration[name])
    .map(([name, value]) => `'${name}' = '${String(value).replace(/['\\]/g, '\\$&')}'`)
    .join(', ');
  const fields = metaData ? parseSchema(metaData).fields : [];
  if (!before) {
    const partitions = metaData!.partitionColumns.map(quoted).join(', ');
    const clauses = [
      partitions && `PARTITIONED BY (${partitions})`,
      properties && `TBLPROPERTIES (${properties})`,
    ];
    return [
      [`CREATE TABLE ${table} (${fields.map(definition).join(', ')})`, ...clauses].filter(Boolean).join(' '),
    ];
  }
  const old = parseSchema(before).fields;
  const clauses = [
    ...(properties ? [`SET TBLPROPERTIES (${properties})`] : []),
    ...fields.flatMap((field, at) => changesOf(old[at], field, rewrites)),
  ];
  return clauses.map((clause) => `ALTER TABLE ${table} ${clause}`);
}

/** A field keeps its place, and new ones come last. */
function changesOf(old: SchemaField | undefined, field: SchemaField, rewrites: boolean = false): string[] {
  if (!old) return [`ADD COLUMN ${definition(field)}`];
  const [name, type] = [quoted(field.name), typeText(field.type)];
  const note = rewrites ? ' /* every file is written again */' : '';
  return [
    ...(old.name === field.name ? [] : [`RENAME COLUMN ${quoted(old.name)} TO ${name}`]),
    ...(typeText(old.type) === type ? [] : [`ALTER COLUMN ${name} TYPE ${type}${note}`]),
  ];
}

function definition({ name, type }: SchemaField): string {
  return `${quoted(name)} ${typeText(type)}`;
}

function typeText(type: SchemaType): string {
  if (typeof type === 'string') return type;
  if (type.type === 'struct') return `struct<${type.fields.map(definition).join(', ')}>`;
  if (type.type === 'array') return `array<${typeText(type.elementType)}>`;
  return `map<${typeText(type.keyType)}, ${typeText(type.valueType)}>`;
}
