// A step's rows as DuckDB reads them: checked text values in the scratch folder, and slices of Parquet files.
import { META } from '#libs/contracts/source';
import type { Column } from '#libs/core/change';
import { quoteName, quotePath, quoteText, sqlType } from '#libs/platform/duckdb';
import { PLACE_COLUMNS } from '../columns/column-set.js';
import type { SourceFile } from '../discovery/file-set.js';
import type { ParquetFile } from '../formats/parquet-file.js';
import type { Workspace } from './workspace.js';

const PART_BYTES = 16 * 2 ** 20;
const WRITE_CHARS = 64 * 1024;
const SLICES_IN_PART = 32;
/** What a value takes in memory, however well the file compresses it. */
const VALUE_BYTES = 16;

/** By the position of their columns, as text that DuckDB casts. */
export type Values = (string | null | undefined)[];

interface Slice {
  sql: string;
  bytes: number;
}

export class StagedRows {
  /** The step's columns. */
  readonly columns: Column[];
  private readonly slices: Slice[] = [];
  private text: { path: string; bytes: number; longest: number } | undefined;
  private unwritten = '';
  /** Rises by two for each row. The rank of one that was published before is odd. */
  private rank = 0;

  constructor(
    private readonly workspace: Workspace,
    private readonly own: readonly Column[],
    private readonly keyed: boolean,
    private readonly version: number,
  ) {
    // The place comes first, so that a column that appears later is always the last.
    this.columns = [...(keyed ? [] : PLACE_COLUMNS), ...own.map(({ name, type }) => ({ name, type }))];
  }

  /** Without `values`, the row is removed. Call `spill` now and then. */
  add(file: SourceFile, row: number, values: Values | undefined, isRepeat: boolean = false): void {
    let line = `${Math.floor(file.modifiedMs)},${!values},${this.rank + Number(isRepeat)}`;
    this.rank += 2;
    if (!this.keyed) line += `,${quoted(file.name)},${row}`;
    for (let i = 0; i < this.own.length; i++) {
      const value = values?.[i];
      line += typeof value === 'string' ? `,${quoted(value)}` : ',';
    }
    this.text ??= { path: this.workspace.newPath(), bytes: 0, longest: 0 };
    this.text.longest = Math.max(this.text.longest, line.length);
    this.unwritten += `${line}\n`;
  }

  get full(): boolean {
    return this.unwritten.length >= WRITE_CHARS;
  }

  async spill(endSlice: boolean = false): Promise<void> {
    const { text } = this;
    if (!text) return;
    const data = Buffer.from(this.unwritten);
    this.unwritten = '';
    await this.workspace.append(text.path, data);
    text.bytes += data.length;
    if (!endSlice && text.bytes < PART_BYTES) return;
    this.text = undefined;
    const names = ['time', 'removed', 'rank', ...this.columns.map((_, i) => `c${i}`)];
    const longest = Math.max(2 ** 18, text.longest * 3 + 16);
    const scan = `read_csv(${quotePath(text.path)}, auto_detect = false, header = false, delim = ',', quote = '"',
      escape = '"', new_line = '\\n', allow_quoted_nulls = false, parallel = false, hive_partitioning = false,
      max_line_size = ${longest}, buffer_size = ${longest * 2},
      columns = {${names.map((name) => `'${name}': 'VARCHAR'`).join(', ')}})`;
    const [time, removed, rank, ...values] = names.map(quoteName) as [string, string, string];
    this.slices.push({ sql: this.select(values, time, removed, rank, scan), bytes: text.bytes });
  }

  /** `placed` gives the position of each of the file's columns, and `shared` the values of others in all its rows. */
  async addParquet(
    file: SourceFile,
    parquet: ParquetFile,
    placed: number[],
    shared: Values,
    isRepeat: boolean,
  ): Promise<void> {
    await this.spill(true);
    const own = this.own.map((_, i) => {
      const column = parquet.columns[placed.indexOf(i)];
      const value = shared[i];
      return column ? quoteName(column.name) : typeof value === 'string' ? quoteText(value) : 'NULL';
    });
    const values = this.keyed ? own : [quoteText(file.name), 'file_row_number + 1', ...own];
    const rowBytes = parquet.bytes / parquet.rows + VALUE_BYTES * values.length;
    const step = Math.ceil(PART_BYTES / rowBytes);
    for (let start = 0; start < parquet.rows; start += step) {
      const end = Math.min(parquet.rows, start + step);
      const scan = `${parquet.scan} WHERE file_row_number >= ${start} AND file_row_number < ${end}`;
      const rank = `file_row_number * 2 + ${this.rank + Number(isRepeat)}`;
      const sql = this.select(values, String(Math.floor(file.modifiedMs)), 'false', rank, scan);
      this.slices.push({ sql, bytes: (end - start) * rowBytes });
    }
    this.rank += parquet.rows * 2;
  }

  /** A query for each part, in the order of rank, or one for them all. */
  async finish(asOne: boolean): Promise<{ parts: string[]; bytes: number }> {
    await this.spill(true);
    const groups: Slice[][] = [];
    const weigh = (slices: Slice[]): number => slices.reduce((sum, slice) => sum + slice.bytes, 0);
    for (const slice of this.slices) {
      const last = groups.at(-1);
      if (last && (asOne || (last.length < SLICES_IN_PART && weigh([...last, slice]) <= PART_BYTES))) {
        last.push(slice);
      } else groups.push([slice]);
    }
    return { parts: groups.map(union), bytes: weigh(this.slices) };
  }

  private select(values: string[], time: string, removed: string, rank: string, from: string): string {
    const cast = (value: string, type: string, name: string): string =>
      `CAST(${value} AS ${type}) AS ${quoteName(name)}`;
    const list = [
      ...this.columns.map(({ name, type }, i) => cast(values[i]!, sqlType(type), name)),
      cast(String(this.version), 'BIGINT', META.version),
      cast(time, 'BIGINT', META.time),
      cast(removed, 'BOOLEAN', META.removed),
      cast(rank, 'BIGINT', META.rank),
    ];
    return `SELECT ${list.join(', ')} FROM ${from}`;
  }
}

/** The rows of a part but for the keys that have only repeated ones. Rows with no key stay, to be rejected. */
export function withoutRepeats(part: string, key: readonly string[]): string {
  const names = key.map(quoteName);
  const hasNews = `bool_or(${META.rank} % 2 = 0) OVER (PARTITION BY ${names.join(', ')})`;
  return `FROM (${part}) QUALIFY ${[hasNews, ...names.map((name) => `${name} IS NULL`)].join(' OR ')}`;
}

function quoted(value: string): string {
  return `"${value.includes('"') ? value.replaceAll('"', '""') : value}"`;
}

/** Nested by halves, since DuckDB limits the depth of a query. */
function union(slices: Slice[]): string {
  if (slices.length === 1) return slices[0]!.sql;
  const half = slices.length >> 1;
  return `(${union(slices.slice(0, half))}) UNION ALL (${union(slices.slice(half))})`;
}
