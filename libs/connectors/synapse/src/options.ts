import { fields, fillTable, TABLE as TABLE_NAME, withHashOf } from '#libs/core/config';
import { entraAuth } from '#libs/platform/credentials';
import { storageOptions } from '#libs/platform/storage';
import { z } from 'zod';
import { MAX_NAME_LENGTH, nameFault, quoteName, type TableName } from './connection/t-sql.js';

const { duration, flag, integer, secret, text } = fields;

/** A table's offsets are kept beside it, under its name and this. */
export const OFFSETS_SUFFIX = '_tailrace';
/** Gives the container, the account's host if it is named, and the folder. */
export const AZURE_PATH = /^(?:abfss?|wasbs?|az):\/\/([a-z0-9-]+)(?:@([a-z0-9.-]+))?((?:\/[\w.=-]*)*)$/i;
const NAME = String.raw`\[(?:[^\]]|\]\])+\]|[^.[\]]+`;
const TABLE = new RegExp(`^(?:(${NAME})\\.)?(${NAME})$`);

const LONGEST_TABLE = MAX_NAME_LENGTH - OFFSETS_SUFFIX.length;

function bare(name: string): string {
  return name.startsWith('[') ? name.slice(1, -1).replaceAll(']]', ']') : name;
}

/** Puts a table's name where `schema.table` has `{table}`. What the pool cannot have is left out, and a hash added. */
export function nameForTable(written: string, table: string): string {
  const fill = (part: string): string => {
    if (!part.includes(TABLE_NAME)) return part;
    const name = fillTable(bare(part), table);
    const isReserved = name.startsWith('#') || name.toLowerCase().includes(OFFSETS_SUFFIX);
    if (!isReserved && !nameFault(name, LONGEST_TABLE)) return quoteName(name);
    return quoteName(withHashOf(name, name.replace(/[^\w -]/g, '_').slice(0, LONGEST_TABLE - 9)));
  };
  return TABLE.exec(written)?.slice(1).filter(Boolean).map(fill).join('.') ?? written;
}

const table = text.transform((written, context): TableName => {
  const [, first = 'dbo', second] = TABLE.exec(written) ?? [];
  const [schema, name] = [bare(first), bare(second ?? '')];
  const fault = !second
    ? 'write schema.table, with [brackets] around a name that holds a dot'
    : name.startsWith('#')
      ? 'a name that starts with # is a temporary table'
      : (nameFault(schema) ?? nameFault(name, LONGEST_TABLE));
  if (fault) context.addIssue(fault);
  return { schema, name };
});

export const synapseOptions = z
  .strictObject({
    server: text.regex(/^[\w.-]+$/, 'write the host alone, such as WORKSPACE.sql.azuresynapse.net'),
    port: integer(1, 65_535).default(1433),
    database: text,
    auth: z.discriminatedUnion('type', [
      z.strictObject({ type: z.literal('sql'), username: text, password: secret }),
      ...entraAuth,
    ]),
    table,
    staging: z.strictObject({
      path: text.regex(
        AZURE_PATH,
        'write abfss://CONTAINER@ACCOUNT.dfs.core.windows.net/FOLDER, with only letters, digits and _ . = - in the folder',
      ),
      storage: storageOptions.optional(),
      /** Makes the pool read as itself even where Tailrace writes with a key or SAS. */
      managedIdentity: flag.default(false),
    }),
    /** Whether the sink creates the table and adds new columns. */
    create: flag.default(true),
    /** By a hash of a key column if left out. */
    distribution: z
      .union(
        [z.enum(['roundRobin', 'replicate']), z.strictObject({ hash: text })],
        'write roundRobin, replicate or { hash: COLUMN }',
      )
      .optional(),
    index: z.enum(['columnstore', 'heap']).default('columnstore'),
    textLength: z
      .union([z.literal('max'), integer(1, 4000)], 'write a number up to 4000, or max')
      .default(4000),
    linger: duration.prefault('10s'),
    timeout: duration.prefault('10m'),
  })
  .refine(({ textLength, index }) => textLength !== 'max' || index === 'heap', {
    path: ['textLength'],
    message: 'a columnstore cannot hold nvarchar(max), so set index: heap as well',
  });

export type SynapseOptions = z.output<typeof synapseOptions>;
