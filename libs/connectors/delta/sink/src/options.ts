import { fields, fillTable, TABLE, withHashOf } from '#libs/core/config';
import { spellName, storageOptions } from '#libs/platform/storage';
import { z } from 'zod';

const LONGEST_NAME_BYTES = 255;

/** Puts a table's name where a folder's has `{table}`. It stays one folder: what would not is replaced, and a hash added. */
export function pathForTable(written: string, table: string): string {
  const fill = (part: string): string => {
    if (!part.includes(TABLE)) return part;
    const name = fillTable(part, table);
    const fits = Buffer.byteLength(name) <= LONGEST_NAME_BYTES && !/[/\\?:\p{Cc}]|\.$/u.test(name);
    if (fits) return fillTable(part, spellName(written, table));
    return withHashOf(name, name.replace(/[^\w-]/g, '_').slice(0, LONGEST_NAME_BYTES - 9));
  };
  return written.split('/').map(fill).join('/');
}

export const deltaSinkOptions = z.strictObject({
  path: fields.text,
  storage: storageOptions.optional(),
  /** `merge` keeps one row for each key; `append` adds a row for each change. */
  mode: z.enum(['merge', 'append']).default('merge'),
  /** For a table that the sink creates. */
  partitionBy: fields.names.optional(),
  changeFeed: fields.flag.default(false),
  columnMapping: fields.flag.default(false),
  typeWidening: fields.flag.default(false),
  fileSize: fields.size.pipe(z.number().min(1024, 'write 1KB or more')).prefault('32MB'),
  linger: fields.duration.prefault('5s'),
});

export type DeltaSinkOptions = z.output<typeof deltaSinkOptions>;
