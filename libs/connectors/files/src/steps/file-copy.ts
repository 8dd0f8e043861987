import { withScope } from '#libs/core/async';
import { decodeStream } from '#libs/core/text';
import type { Opener } from '../detection/csv-survey.js';
import type { Format, SourceFile } from '../discovery/file-set.js';
import type { Taken } from '../discovery/selection.js';
import { HIVE_DELIMITER } from '../formats/csv-delimiter.js';
import { csvRecords } from '../formats/csv-records.js';
import { ESCAPED_FIX, ESCAPED_NULL } from '../formats/escaped-fields.js';
import { jsonRecords } from '../formats/json-records.js';
import { PARQUET_MAGIC, type ParquetFile } from '../formats/parquet-file.js';
import { originOf, UnreadableFile, type FileRecord } from '../formats/records.js';
import type { FilesOptions } from '../options.js';
import type { Doubt, Form } from '../state.js';
import { FolderColumns } from './folder-columns.js';
import type { Values } from './staged-rows.js';
import { contentOf } from './workspace.js';

const PACKED = 'compressed with Zstandard, bzip2, Snappy or LZ4. Unpack it, or use gzip';
/** Hadoop gives these no mark at their start. */
const UNMARKED_PACKING = /\.(snappy|lz4)$/;
const OTHER_FORMATS: [magic: RegExp, what: string][] = [
  [/^504b0304/, 'a ZIP archive or an Excel workbook. Unpack it, or save it as CSV'],
  [/^d0cf11e0/, 'an Excel workbook. Save it as CSV'],
  [
    /^(4f52430a|4f52431[12]|4f626a01|53455106)/,
    'ORC, Avro or a sequence file. Write it as Parquet, CSV or JSON',
  ],
  [/^(28b52ffd|425a683.314159|ff060000|04224d18)/, PACKED],
  [new RegExp(`^${PARQUET_MAGIC}`), 'Parquet. Name it .parquet, and leave format unset or set it to parquet'],
];

/** One file of a step, as it lies in the scratch folder, with what has been found out about it. */
export class FileCopy {
  readonly file: SourceFile;
  readonly folders: FolderColumns;
  /** Unset until it is detected, and for a file with no bytes. */
  form: Form | undefined;
  parquet: ParquetFile | undefined;
  fault: UnreadableFile | undefined;
  /** The first of each kind. */
  readonly doubts: Doubt[] = [];

  constructor(
    readonly taken: Taken,
    public path: string,
    readonly origin: string,
    private readonly options: FilesOptions,
    hasFolderColumns: boolean,
    private readonly signal: AbortSignal,
  ) {
    this.file = taken.file;
    this.folders = new FolderColumns(this.file.name, origin, hasFolderColumns, options, this.doubt);
  }

  readonly doubt = (doubt: Doubt): void => {
    if (!this.doubts.some(({ about }) => about === doubt.about)) this.doubts.push(doubt);
  };

  readonly withText: Opener = (use) =>
    withScope(this.signal, ({ signal }) =>
      use(decodeStream(contentOf(this.path, signal), { name: this.origin, encoding: this.options.encoding })),
    );

  /** Does some work on the file unless it is known to be unreadable, and remembers if that shows it to be. */
  async attempt(work: () => Promise<void>): Promise<void> {
    try {
      if (!this.fault) await work();
    } catch (error) {
      if (!(error instanceof UnreadableFile)) throw error;
      this.fault = error;
    }
  }

  /** The format that its name or the config gives it, or else the one that its first bytes show. */
  async format(): Promise<Format> {
    const { format, name } = this.file;
    if (format === 'parquet') return format;
    const start = await withScope(this.signal, async ({ signal }) => {
      for await (const chunk of contentOf(this.path, signal)) return chunk;
      return Buffer.alloc(0);
    });
    const magic = start.toString('hex', 0, 8);
    if (!format && magic.startsWith(PARQUET_MAGIC)) return 'parquet';
    const other = OTHER_FORMATS.find(([pattern]) => pattern.test(magic));
    const what = other?.[1] ?? (!format && UNMARKED_PACKING.test(name) ? PACKED : undefined);
    if (what) throw new UnreadableFile('FILE_UNREADABLE', `The file is ${what}.`);
    if (format) return format;
    return /^\s*(\{|\[\s*[{\]])/.test(start.toString()) && !start.includes(HIVE_DELIMITER) ? 'json' : 'csv';
  }

  /** Raises a doubt where a row has `\N` in a column of text. In any other it is null. */
  watchNulls(values: Values, line: number): void {
    const csv = this.form?.csv;
    if (!csv || csv.writer || this.options.escape !== undefined || !values.includes(ESCAPED_NULL)) return;
    const message =
      `${originOf(this.origin, line)}: \\N is read as text, though it may mean null. ${ESCAPED_FIX} ` +
      `For other files list it under nullValues, or set escape to '${csv.escape || '"'}' to keep it.`;
    this.doubt({ about: 'backslashes', message });
  }

  /** The records of a text file, without the values that its folders give. */
  eachBatch(use: (records: FileRecord[]) => Promise<void> | void): Promise<void> {
    const { origin, doubt, folders } = this;
    const { csv, records } = this.form ?? {};
    return this.withText(async (text) => {
      const batches = csv
        ? csvRecords(text, this.options, { origin, form: csv, folderNames: folders.keys, doubt })
        : jsonRecords(text, records);
      for await (const batch of batches) await use(folders.strip(batch));
    });
  }
}
