import { describeType, type Column } from '#libs/core/change';
import { stringify } from 'yaml';
import { EDITOR_SCHEMA_FILE } from './editor-schema.js';

const MOST_COLUMNS_LISTED = 40;

/** What reading a source has shown. */
export interface Study {
  /** Left out where the source's own key is to be used. */
  key?: string[];
  keyNote: string;
  columns: Column[];
  /** For a `*` entry: each table's key where it is not the entry's, or why the table is left out. */
  tables?: { name: string; key?: string[]; leftOut?: string }[];
}

export interface Draft extends Study {
  name: string;
  /** As lines of YAML. */
  source: string[];
  sink: { name: string; lines: string[] };
}

/** Text as a YAML scalar that is safe in a flow list, and in which no variable is substituted. */
export function literal(text: string): string {
  const plain = /^[\w./][\w./:@-]*$/.test(text) && stringify(text) === `${text}\n`;
  return plain ? text : JSON.stringify(text.replaceAll('${', () => '$${'));
}

export function indent(lines: string[]): string[] {
  return lines.map((line) => `  ${line}`);
}

/** Text for a comment, on one line. */
const oneLine = (text: string): string => text.replace(/[\s\p{Cc}]+/gu, ' ');
const list = (names: string[]): string => `[${names.map(literal).join(', ')}]`;

/** A new config. `catalog` is that block, if it needs one. */
export function renderConfig(pipeline: string[], catalog: string[] = []): string {
  return [
    `# yaml-language-server: $schema=./${EDITOR_SCHEMA_FILE}`,
    '',
    '# Without these two blocks, Tailrace starts Kafka and a schema registry on this machine.',
    '# kafka:',
    '#   brokers: ["${KAFKA_BROKERS}"]',
    '# schemaRegistry:',
    '#   url: ${SCHEMA_REGISTRY_URL}',
    '',
    ...(catalog.length > 0 ? [...catalog, ''] : []),
    'pipelines:',
    ...indent(pipeline),
    '',
  ].join('\n');
}

/** With `hints`, also the columns and the common keys, as comments. */
export function pipelineLines(draft: Draft, { hints }: { hints: boolean }): string[] {
  const { name, source, key, keyNote, tables, sink } = draft;
  const lines = [
    'source:',
    ...indent(source),
    ...(tables || !hints ? [] : columnLines(draft.columns)),
    key ? `key: ${list(key)} # ${keyNote}` : `# key: left out, so it is ${oneLine(keyNote)}`,
    ...(tables ? tableLines(tables) : hints ? TRANSFORM_HINTS : []),
    'audit: { every: 1d } # compares the target with the source, and repairs it; prune: true also deletes extra rows',
    'sinks:',
    ...indent([`${literal(sink.name)}:`, ...indent(sink.lines)]),
  ];
  return [`${literal(name)}:`, ...indent(lines)];
}

const TRANSFORM_HINTS = [
  '# winnerBy: updated_at # picks one row where a key has several',
  '# where: is_active # SQL; then derive, select and rename, in this order',
  '# derive: { email_domain: "split_part(email, \'@\', 2)" }',
  '# select: [email, email_domain]',
  '# rename: { email: contact }',
];

function columnLines(columns: Column[]): string[] {
  const listed = columns
    .slice(0, MOST_COLUMNS_LISTED)
    .map(
      (column) => `#   ${literal(column.name)}: ${JSON.stringify(describeType(column.type)).slice(1, -1)}`,
    );
  const rest = columns.length > listed.length ? [`#   and ${columns.length - listed.length} more`] : [];
  return ["# The table's columns:", ...listed, ...rest];
}

function tableLines(tables: NonNullable<Study['tables']>): string[] {
  // No variable is substituted in a key.
  const nameOf = (name: string): string => (name.includes('${') ? JSON.stringify(name) : literal(name));
  const overrides = tables.flatMap(({ name, key }) => (key ? `${nameOf(name)}: { key: ${list(key)} }` : []));
  const excluded = tables.flatMap(({ name, leftOut }) =>
    leftOut ? `- ${literal(name)} # ${oneLine(leftOut)}` : [],
  );
  return [
    ...(overrides.length > 0
      ? ['overrides: # each key is unique and never null in the rows that were read', ...indent(overrides)]
      : []),
    ...(excluded.length > 0 ? ['exclude:', ...indent(excluded)] : []),
  ];
}
