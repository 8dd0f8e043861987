import { connectionOptions } from '#libs/connectors/cosmos/client';
import { fields, fillTable, TABLE, withHashOf } from '#libs/core/config';
import { z } from 'zod';

const path = z.string().regex(/^(\/[^/]+)+$/, 'write a path such as /id or /tenant');

const LONGEST_NAME = 255;

/** Puts a table's name where there is `{table}`. What Cosmos DB cannot have is replaced, and a hash added. */
export function nameForTable(written: string, table: string): string {
  if (!written.includes(TABLE)) return written;
  const name = fillTable(written, table);
  const fits = name.length <= LONGEST_NAME && !/[/\\?#%\p{Cc}]|^\s|[\s.]$/u.test(name);
  return fits ? name : withHashOf(name, name.replace(/[^\w.-]/g, '_').slice(0, LONGEST_NAME - 9));
}

export const cosmosSinkOptions = connectionOptions.extend({
  /** The container's own if left out, and /id for a new one. */
  partitionKey: fields.names.pipe(z.array(path).max(3)).optional(),
  create: z
    .union(
      [
        fields.flag,
        z.strictObject({ throughput: fields.integer(400) }),
        z.strictObject({ maxThroughput: fields.integer(1000) }),
      ],
      'write true, false, { throughput: 400 or more } or { maxThroughput: 1000 or more }',
    )
    .default(false),
  strategy: z.enum(['overwrite', 'merge', 'createOnly']).default('overwrite'),
  /** String columns that hold JSON, to be written as the values that they spell. */
  jsonColumns: fields.names.optional(),
  deletes: z.enum(['hard', 'tombstone']).default('hard'),
  tombstoneTtl: fields.duration
    .pipe(
      z
        .number()
        .min(1000, 'write 1s or more')
        .max((2 ** 31 - 1) * 1000, 'write less than 68 years'),
    )
    .prefault('7d'),
});

export type CosmosSinkOptions = z.output<typeof cosmosSinkOptions>;
