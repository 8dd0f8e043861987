// Three-part names, as Databricks SQL writes them.

export interface TableName {
  catalog: string;
  schema: string;
  table: string;
}

const PART = '(`(?:[^`]|``)+`|[^.`]+)';
const FULL_NAME = new RegExp(`^${PART}\\.${PART}\\.${PART}$`);

/** Undefined unless it has three parts. Any of them may stand in backticks. Letter case is kept. */
export function parseTableName(text: string): TableName | undefined {
  const parts = FULL_NAME.exec(text)?.slice(1);
  const [catalog, schema, table] = (parts ?? []).map((part) =>
    part.startsWith('`') ? part.slice(1, -1).replaceAll('``', '`') : part,
  );
  return parts && { catalog: catalog!, schema: schema!, table: table! };
}

/** Text that parses back to the name, and that SQL takes too. */
export function formatTableName({ catalog, schema, table }: TableName): string {
  return formatName(catalog, schema, table);
}

/** The same for a catalog or a schema. */
export function formatName(...parts: string[]): string {
  return parts.map((part) => (/^\w+$/.test(part) ? part : `\`${part.replaceAll('`', '``')}\``)).join('.');
}
