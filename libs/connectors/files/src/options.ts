import type { ColumnType, PrimitiveKind } from '#libs/core/change';
import { fields } from '#libs/core/config';
import { isKnownEncoding } from '#libs/core/text';
import { storageOptions } from '#libs/platform/storage';
import { z } from 'zod';

const { duration, flag, integer, text } = fields;

/** As the value of `records`: each object is a row, whatever it holds. */
export const WHOLE_OBJECTS = '$';

const KINDS: PrimitiveKind[] = [
  'string',
  'boolean',
  'int',
  'long',
  'double',
  'date',
  'timestamp',
  'timestamp_ntz',
  'json',
];
const TYPE_FIX = `write one of ${KINDS.join(', ')}, or decimal(P,S) in quotes with P up to 38`;

const declaredType = z.string(TYPE_FIX).transform((written, context): ColumnType => {
  const name = written.toLowerCase().replaceAll(' ', '');
  const kind = KINDS.find((known) => known === name);
  if (kind) return { kind };
  const match = /^decimal\((\d+),(\d+)\)$/.exec(name);
  const [precision, scale] = [Number(match?.[1]), Number(match?.[2])];
  if (precision >= 1 && precision <= 38 && scale <= precision) return { kind: 'decimal', precision, scale };
  context.addIssue(TYPE_FIX);
  return z.NEVER;
});

/** One character. A tab and a control character may be spelled out, as YAML's single quotes leave them. */
function character(pattern: RegExp, fix: string): z.ZodType<string> {
  const spelled = (written: string): string => {
    const code = /^\\(?:x|u00|0)([01][0-9a-f])$/i.exec(written)?.[1];
    if (code) return String.fromCharCode(parseInt(code, written[1] === '0' ? 8 : 16));
    return written === '\\t' ? '\t' : written === 'none' ? '' : written;
  };
  return z.string().transform(spelled).pipe(z.string().regex(pattern, fix));
}

export const filesOptions = z
  .strictObject({
    /** A file, a folder or a glob. */
    path: text,
    /** By each file's extension if left out. `json` and `jsonl` are one reader. */
    format: z.enum(['csv', 'json', 'jsonl', 'parquet']).optional(),
    storage: storageOptions.optional(),
    /** How long a file must stay as it is before it is taken. */
    settle: duration.prefault('5s'),
    columns: z.record(text, declaredType).default({}),
    encoding: text
      .refine(isKnownEncoding, 'write a name such as utf-8, utf-16le, windows-1252 or shift_jis')
      .optional(),
    dateOrder: z.enum(['dmy', 'mdy']).optional(),
    decimalMark: z.enum(['.', ',']).optional(),
    nullValues: z
      .union(
        [z.string().transform((value) => [value]), z.array(z.string()).min(1)],
        'write a text or a list of texts',
      )
      .optional(),
    delimiter: character(/^[^"\r\n]$/, 'write one character, such as ";" or "\\t"').optional(),
    /** The line that holds the column names; 0 where there is none. */
    headerLine: integer(0, 1000).optional(),
    footerRows: integer(0, 1000).optional(),
    /** Empty, as `none` gives it, where values are never quoted. */
    quote: character(/^[^\s\\]?$/, `write one character, such as '"', or none`).optional(),
    escape: character(/^\S$/, `write one character, such as '\\' or '"'`).optional(),
    /** The dotted path at which a JSON file's objects hold the rows. */
    records: text
      .transform((path) => path.replace(/^\$\./, ''))
      .pipe(
        z
          .string()
          .regex(/^[^.]+(\.[^.]+)*$/, `write a path such as data or result.items, or ${WHOLE_OBJECTS}`),
      )
      .optional(),
    /** Whether folders such as `country=de` are columns. */
    folderColumns: flag.optional(),
  })
  .refine(({ delimiter, quote, escape }) => !delimiter || (delimiter !== quote && delimiter !== escape), {
    path: ['delimiter'],
    message: 'it must differ from quote and escape',
  });

export type FilesOptions = z.output<typeof filesOptions>;
