import { parseTableName } from '#libs/connectors/delta/unity';
import { parseTimestamp } from '#libs/core/change';
import { fields, type CatalogSettings } from '#libs/core/config';
import { storageOptions } from '#libs/platform/storage';
import { z } from 'zod';

export type StartFrom = 'snapshot' | 'latest' | { version: number } | { time: number };

const START_FIX = 'write snapshot, latest, a version such as 12, or a time such as 2026-01-31T08:00:00Z';

/** Milliseconds since 1970, from ISO 8601 that is UTC unless it has a zone. Undefined for anything else. */
export function parseTime(text: string): number | undefined {
  try {
    const time = Number(parseTimestamp(text) / 1000n);
    return Number.isNaN(new Date(time).getTime()) ? undefined : time;
  } catch {
    return undefined;
  }
}

export function isTimeZone(timeZone: string): boolean {
  try {
    return Boolean(new Intl.DateTimeFormat('en-US', { timeZone }));
  } catch {
    return false;
  }
}

function parseStart(written: string | number, context: z.RefinementCtx): StartFrom {
  const text = String(written);
  if (text === 'snapshot' || text === 'latest') return text;
  if (/^\d{1,15}$/.test(text)) return { version: Number(text) };
  const time = parseTime(text);
  if (time !== undefined) return { time };
  context.addIssue({ code: 'custom', message: START_FIX });
  return z.NEVER;
}

export const deltaSourceOptions = z
  .strictObject({
    path: fields.text.optional(),
    /** A name in the config's catalog. */
    table: fields.text
      .refine(parseTableName, 'write CATALOG.SCHEMA.TABLE, with backticks around a part that has a dot')
      .optional(),
    storage: storageOptions.optional(),
    /** Where a new pipeline starts. One that has a position goes on from there. */
    startFrom: z.union([z.string(), z.number()], START_FIX).transform(parseStart).prefault('snapshot'),
    /** What to do on finding a table with another id at the path, or under the name. */
    replaced: z.enum(['resync', 'stop']).default('resync'),
    /** The zone of the table's writer, for partition timestamps that have none. */
    timeZone: fields.text.refine(isTimeZone, 'write a time zone such as UTC or Europe/Berlin').default('UTC'),
  })
  .refine(({ path, table }) => path !== undefined || table !== undefined, {
    path: ['path'],
    message: 'this key is missing. Add it, or give "table" with a name in the catalog',
  })
  .refine(({ path, table }) => path === undefined || table === undefined, {
    path: ['table'],
    message: 'give path or table, not both',
  });

/** The config's loader adds `catalog` where there is a `table`, and `isListed` where a wildcard entry found that. */
export type DeltaSourceOptions = z.output<typeof deltaSourceOptions> & {
  catalog?: CatalogSettings;
  isListed?: boolean;
};
