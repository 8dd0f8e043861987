import { quoteName, quoteText, type Session } from '#libs/platform/duckdb';
import { partitionValues } from '../discovery/lake-names.js';
import type { ParquetFile } from '../formats/parquet-file.js';
import type { Cell, FileRecord, Row } from '../formats/records.js';
import type { FilesOptions } from '../options.js';
import type { Doubt } from '../state.js';

/** Parts of a date are padded so that their folders sort, and not because they are codes. */
const DATE_PART = /^(month|week|day|hour|minute)$/i;

/** The columns that one file has from its `name=value` folders. As in Spark, they replace its own of the same names. */
export class FolderColumns {
  readonly row: Row;
  /** Their names in lower case. */
  readonly keys: ReadonlySet<string>;
  private last?: { names: readonly string[]; kept: readonly string[] };
  private isWatching: boolean;

  constructor(
    name: string,
    private readonly origin: string,
    isWanted: boolean,
    { folderColumns, columns }: FilesOptions,
    private readonly doubt: (doubt: Doubt) => void,
  ) {
    const found = partitionValues(name);
    const values = isWanted ? found : [];
    const declared = new Set(Object.keys(columns).map(keyOf));
    const cells = values.map(([column, value]) =>
      value && DATE_PART.test(column) && !declared.has(keyOf(column))
        ? value.replace(/^0(?=\d$)/, '')
        : value,
    );
    this.row = { names: values.map(([column]) => column), cells, dialect: 'folder' };
    this.keys = new Set(this.row.names.map(keyOf));
    this.isWatching = folderColumns === undefined;
    if (found[0] && !isWanted && this.isWatching) {
      const message =
        `${origin}: the folder's "${found[0][0]}" is not a column, because this pipeline began without such columns. ` +
        'Set folderColumns to true to add them, or to false to go on without.';
      doubt({ about: 'folders', message });
    }
  }

  strip(records: FileRecord[]): FileRecord[] {
    if (this.keys.size === 0) return records;
    return records.map((record) => {
      if ('fault' in record) return record;
      const { names } = record;
      if (this.last?.names !== names)
        this.last = { names, kept: names.filter((name) => !this.keys.has(keyOf(name))) };
      if (this.last.kept.length === names.length) return record;
      const cells = record.cells.filter((cell, i) => !this.replaces(names[i]!, cell));
      return { ...record, names: this.last.kept, cells };
    });
  }

  async stripParquet(session: Session, parquet: ParquetFile): Promise<ParquetFile> {
    const replaced = parquet.columns.filter(({ name }) => this.keys.has(keyOf(name)));
    for (const { name } of this.isWatching ? replaced : []) {
      const column = quoteName(name);
      const value = this.valueOf(name);
      const folders = `try(cast_to_type(${value === null ? 'NULL' : quoteText(value)}, ${column}))`;
      const other = `SELECT 1 FROM ${parquet.scan} WHERE ${column} IS NOT NULL AND ${column} IS DISTINCT FROM ${folders} LIMIT 1`;
      if ((await session.all(other)).length > 0) this.differs(name);
    }
    return { ...parquet, columns: parquet.columns.filter((column) => !replaced.includes(column)) };
  }

  private replaces(name: string, cell: Cell): boolean {
    if (!this.keys.has(keyOf(name))) return false;
    if (!this.isWatching || cell === null) return true;
    const [own, folders] = [typeof cell === 'string' ? cell : cell.json, this.valueOf(name)];
    if (own !== folders && own !== `0${folders}`) this.differs(name);
    return true;
  }

  private valueOf(name: string): string | null {
    return this.row.cells[this.row.names.map(keyOf).indexOf(keyOf(name))] as string | null;
  }

  private differs(name: string): void {
    this.isWatching = false;
    const message =
      `${this.origin}: its column "${name}" has other values than its folder of that name, and the folder's is taken. ` +
      "Set folderColumns to true if that is right, or to false to take the file's and no column from folders.";
    this.doubt({ about: 'folders', message });
  }
}

function keyOf(name: string): string {
  return name.trim().toLowerCase();
}
