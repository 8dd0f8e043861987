import type { AddFile, DeltaTable } from '#libs/connectors/delta/log';
import { groupFiles, prefetchFiles } from '#libs/connectors/delta/scan';
import type { Row } from '#libs/core/change';
import type { Session } from '#libs/platform/duckdb';
import type { TableShape } from '../schema/table-shape.js';
import { KeyRanges } from './key-ranges.js';
import type { Objection } from './row-checks.js';
import { FILE, sameKey, withScan } from './scans.js';

/** A row in the design's columns. Of a delete, only the key counts. */
export interface Edit {
  row: Row;
  deleted: boolean;
}

export interface RefusedEdit extends Objection {
  /** The edit's place among those given. */
  index: number;
}

export const INDEX = '__tailrace_index';
export const DELETED = '__tailrace_deleted';

const ROWS_AT_ONCE = 2048;

/** A batch in a temporary table, which has the shape's columns, {@link INDEX} and {@link DELETED}. */
export class StagedRows {
  readonly refused: RefusedEdit[] = [];
  count = 0;
  private readonly ranges: KeyRanges;

  private constructor(
    readonly table: DeltaTable,
    readonly session: Session,
    readonly shape: TableShape,
    readonly name: string,
  ) {
    this.ranges = new KeyRanges(
      shape.key.map((column) => shape.layout.fields[shape.columns.indexOf(column)]!),
    );
  }

  static async load(
    table: DeltaTable,
    session: Session,
    shape: TableShape,
    edits: Iterable<Edit>,
  ): Promise<StagedRows> {
    const name = await session.createTable([
      ...shape.columns,
      { name: INDEX, type: { kind: 'int' } },
      { name: DELETED, type: { kind: 'boolean' } },
    ]);
    const staged = new StagedRows(table, session, shape, name);
    await staged.add(edits);
    return staged;
  }

  async add(edits: Iterable<Edit>): Promise<void> {
    const { session, shape, name } = this;
    const key = shape.key.map((column) => shape.columns.indexOf(column));
    const rows: Row[] = [];
    for (const edit of edits) {
      const index = this.count + this.refused.length;
      const row = shape.convert(edit.row);
      const objection = edit.deleted ? undefined : shape.object(row);
      if (objection) {
        this.refused.push({ ...objection, index });
        continue;
      }
      this.count++;
      this.ranges.add(key.map((at) => row[at]!));
      row.push(index, edit.deleted);
      if (rows.push(row) === ROWS_AT_ONCE) await session.append(name, rows.splice(0));
    }
    await session.append(name, rows);
  }

  /** Those of the files that hold a live row with one of the keys. It reads keys only where statistics leave doubt. */
  async holders(files: Iterable<AddFile>): Promise<AddFile[]> {
    if (this.count === 0) return [];
    const holders: AddFile[] = [];
    const groups = groupFiles([...files].filter((file) => this.ranges.mayHold(file)));
    for (const [i, group] of groups.entries()) {
      const found = await withScan(this.table, this.shape.layout, group, (sql) => {
        prefetchFiles(this.table, this.shape.layout, groups[i + 1] ?? []);
        return this.session.all<{ at: bigint }>(`SELECT DISTINCT ${FILE} AS "at" FROM (${sql}) t
          SEMI JOIN ${this.name} s ON ${sameKey(this.shape.key, 't', 's')} ORDER BY 1`);
      });
      holders.push(...found.map(({ at }) => group[Number(at)]!));
    }
    return holders;
  }
}
