// What the names of files and folders in a lake tell.
import { isUtf8 } from 'node:buffer';

/** A program that writes text with no titles or totals, and by default with no header. */
export type Writer = 'spark' | 'hive';

const SPARK = /(^|\/)part-([mr]-)?\d{5}[^/]*$/;
/** `000000_0` from Hive, `20240131_100507_00001_abcde_…` from Trino and Athena. */
const HIVE = /(^|\/)(\d{6}_\d+(_copy_\d+)?|\d{8}_\d{6}_\d{5}_[a-z0-9]{5}[\w-]*)(\.[^/]*)?$/;
const FIREHOSE = /-\d+-\d{4}(-\d\d){5}-[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}(\.gz)?$/;
const HOUR_FOLDERS = /(^|\/)\d{4}\/\d\d\/\d\d\/(\d\d\/)?[^/]+$/;
/** A job's output that cannot be read is taken all the same, so that it is rejected and not passed over. */
const UNREADABLE = /^(bz2|zst|snappy|lz4|orc|avro)$/;
/** So is any file of a known format in such a packing. */
const PACKED_DATA = /\.([ctp]sv|jsonl?|ndjson)\.(bz2|zst|snappy|lz4)$/i;
const PARTITION = /^([^=]+)=(.*)$/s;
const NULL_PARTITION = '__HIVE_DEFAULT_PARTITION__';

export function writerOf(name: string): Writer | undefined {
  return SPARK.test(name) ? 'spark' : HIVE.test(name) ? 'hive' : undefined;
}

/** Whether a file holds data although its extension does not say so. */
export function isLakeData(name: string, extension: string): boolean {
  if (FIREHOSE.test(name) || PACKED_DATA.test(name)) return true;
  if (UNREADABLE.test(extension) && writerOf(name)) return true;
  if (extension !== '' || name.endsWith('$folder$')) return false;
  return writerOf(name) !== undefined || HOUR_FOLDERS.test(name) || partitionValues(name).length > 0;
}

/** The columns that a file's `name=value` folders give it, from the outermost. Of two with one name, the inner counts. */
export function partitionValues(name: string): [column: string, value: string | null][] {
  const values = new Map<string, [string, string | null]>();
  for (const folder of name.split('/').slice(0, -1)) {
    const [, column, value] = PARTITION.exec(folder)?.map(unescape) ?? [];
    if (column === undefined || value === undefined) continue;
    values.set(column.toLowerCase(), [column, value === '' || value === NULL_PARTITION ? null : value]);
  }
  return [...values.values()];
}

function unescape(text: string): string {
  return text.replace(/(%[0-9a-f]{2})+/gi, (run) => {
    const bytes = Buffer.from(run.replaceAll('%', ''), 'hex');
    return bytes.toString(isUtf8(bytes) ? 'utf8' : 'latin1');
  });
}
