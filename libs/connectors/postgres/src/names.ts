import { fillTable, TABLE, withHashOf } from '#libs/core/config';
import { createHash } from 'node:crypto';

const LONGEST_NAME = 63;
const SYSTEM_COLUMNS = new Set(['tableoid', 'xmin', 'cmin', 'xmax', 'cmax', 'ctid']);
/** The sink keeps its state in such tables, which may be in the targets' schema. */
const OWN_TABLES = /^tailrace_/;
const PART = '("(?:[^"\\0]|"")+"|[^".\\0]+)';
const TABLE_NAME = new RegExp(`^(?:${PART}\\.)?${PART}$`);

export interface TableName {
  schema?: string;
  name: string;
}

export function identifier(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

/** A string constant that means the same under either setting of `standard_conforming_strings`. */
export function literal(text: string): string {
  const quoted = `'${text.replaceAll("'", "''")}'`;
  return text.includes('\\') ? `E${quoted.replaceAll('\\', '\\\\')}` : quoted;
}

export function qualified(schema: string, name: string): string {
  return `${identifier(schema)}.${identifier(name)}`;
}

/** Reads `table` or `schema.table` as SQL does: a part is folded to lower case unless it is in double quotes. */
export function parseTableName(text: string): TableName {
  const match = TABLE_NAME.exec(text);
  if (!match)
    throw new Error('write table or schema.table, with double quotes around a part that holds a dot');
  return { schema: match[1] && unquote(match[1]), name: unquote(match[2]!) };
}

/** Puts a table's name, with its case, where `table` or `schema.table` has `{table}`. What is too long ends in a hash. */
export function nameForTable(written: string, table: string): string {
  const parts = TABLE_NAME.exec(written)?.slice(1).filter(Boolean);
  const fill = (part: string): string => {
    if (!part.includes(TABLE)) return part;
    const name = fillTable(spelling(part), table);
    const fits = cut(name) === name && !name.includes('\0') && !OWN_TABLES.test(name);
    return identifier(fits ? name : withHashOf(name, cut(name.replaceAll('\0', ''), LONGEST_NAME - 9)));
  };
  return parts?.map(fill).join('.') ?? written;
}

export function parseName(text: string): string {
  const { schema, name } = parseTableName(text);
  if (schema) throw new Error('write one name, in double quotes if it holds a dot');
  return name;
}

function spelling(part: string): string {
  return part.startsWith('"')
    ? part.slice(1, -1).replaceAll('""', '"')
    : part.replace(/[A-Z]/g, (letter) => letter.toLowerCase());
}

function unquote(part: string): string {
  const name = spelling(part);
  if (Buffer.byteLength(name) > LONGEST_NAME) throw new Error(`a name has at most ${LONGEST_NAME} bytes`);
  return name;
}

/** The start of a name that fits in so many bytes; by default, what Postgres itself would keep. */
export function cut(name: string, bytes: number = LONGEST_NAME): string {
  return name.slice(0, new TextEncoder().encodeInto(name, new Uint8Array(bytes)).read);
}

/** The name that a pipeline's column gets in Postgres. It depends on no other column, so it never changes. */
export function columnNameFor(name: string): string {
  if (SYSTEM_COLUMNS.has(name)) return `${name}_`;
  if (name !== '' && cut(name) === name && !name.includes('\0')) return name;
  const hash = createHash('sha256').update(name).digest('hex').slice(0, 8);
  return `${cut(name.replaceAll('\0', ''), LONGEST_NAME - 9)}_${hash}`;
}

/** `name`, or failing that `name_2`, `name_3` and so on. */
export function freeName(name: string, taken: ReadonlySet<string>): string {
  for (let n = 1; ; n++) {
    const candidate = columnNameFor(n === 1 ? name : `${name}_${n}`);
    if (!taken.has(candidate)) return candidate;
  }
}
