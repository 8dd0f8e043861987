// Pairs a pipeline's columns with those of the table.
import { strayMarker, type Change, type Refusal } from '#libs/contracts/sink';
import { describeType, type Column, type PipelineSchema, type Row } from '#libs/core/change';
import { TailraceError } from '#libs/core/errors';
import { ROW_REFUSED } from '../connection/pool-errors.js';
import { nameFault, quoteTable, type TableName } from '../connection/t-sql.js';
import { MAX_ROW_BYTES, stagedBytes, type StagedKind } from '../staging/stages.js';
import { stagingTypeFor, Misfit, type StagingType } from '../staging/staging-types.js';
import { describeTarget, type TargetColumn } from './column-types.js';

/** The pool's limit, less the one column that staging adds. */
const MAX_COLUMNS = 1023;

export interface MappedColumn {
  column: Column;
  target: TargetColumn;
  stagingType: StagingType;
}

export interface StagedChange {
  change: Change;
  row: Row;
}

/** A column's counterpart: of its name, or of a name that it had and no other column has now. */
export function targetOf(
  column: Column,
  schema: PipelineSchema,
  targets: TargetColumn[],
): TargetColumn | undefined {
  const same = (a: string, b: string): boolean => a.toLowerCase() === b.toLowerCase();
  const former = (column.formerNames ?? []).filter(
    (name) => !schema.columns.some((other) => same(other.name, name)),
  );
  return [column.name, ...former.reverse()]
    .map(
      (name) =>
        targets.find((target) => target.name === name) ?? targets.find((target) => same(target.name, name)),
    )
    .find(Boolean);
}

export function checkNames({ columns }: PipelineSchema): void {
  if (columns.length > MAX_COLUMNS) {
    throw misfitTable(
      `The pipeline has ${columns.length} columns, and the most is ${MAX_COLUMNS}. Use select.`,
    );
  }
  for (const { name } of columns) {
    const fault = nameFault(name);
    if (fault)
      throw misfitTable(`Synapse cannot have a column ${JSON.stringify(name)}: ${fault}. Use rename.`);
  }
}

export function misfitTable(reason: string): TailraceError {
  return new TailraceError('SYNAPSE_TABLE_MISFIT', reason);
}

/**
 * A staged row starts with its marks: `u` or `d`, then a character for each column, which is `e` where the value is
 * empty rather than null. A delete has only its key's values.
 */
export class TableMapping {
  /** By the position in the schema. Undefined where the table lacks the column, which only a reader may accept. */
  readonly mapped: (MappedColumn | undefined)[];
  readonly key: MappedColumn[];
  /** The table's columns that the pipeline does not write. */
  readonly others: TargetColumn[];
  /** Of a staged row's values. */
  readonly kinds: StagedKind[];
  private readonly markStrays: ReturnType<typeof strayMarker>;

  constructor(
    readonly table: TableName,
    readonly schema: PipelineSchema,
    targets: TargetColumn[],
  ) {
    this.mapped = schema.columns.map((column, i) => {
      const target = targetOf(column, schema, targets);
      if (!target && !schema.key.includes(i)) return undefined;
      if (!target)
        throw misfitTable(`${quoteTable(table)} lacks the key column "${column.name}". Add and fill it.`);
      const stagingType = stagingTypeFor(column.type, target);
      if (stagingType) return { column, target, stagingType };
      throw misfitTable(
        `Column "${target.name}" of ${quoteTable(table)} is ${describeTarget(target)}, which cannot hold ` +
          `${describeType(column.type)}. Alter the column, or cast the value with derive.`,
      );
    });
    this.kinds = ['ascii', ...this.columns.map(({ stagingType }) => stagingType.staged)];
    this.markStrays = strayMarker(schema.columns);
    this.key = schema.key.map((position) => this.mapped[position]!);
    this.others = targets.filter((target) => !this.mapped.some((mapped) => mapped?.target === target));
  }

  get missing(): Column[] {
    return this.schema.columns.filter((_, i) => !this.mapped[i]);
  }

  /** The columns that the table has, in the schema's order. */
  get columns(): MappedColumn[] {
    return this.mapped.filter((mapped) => mapped !== undefined);
  }

  /** Throws if no row could be inserted. */
  checkInsertable(): void {
    const required = this.others.find(({ nullable, filled }) => !nullable && !filled);
    if (!required) return;
    throw misfitTable(
      `Column "${required.name}" of ${quoteTable(this.table)} is NOT NULL with no default, and the pipeline has no ` +
        'such column. Allow nulls, or add it with derive.',
    );
  }

  stage(changes: readonly Change[]): { rows: StagedChange[]; refusals: Refusal[] } {
    const rows: StagedChange[] = [];
    const refusals: Refusal[] = [];
    for (const change of changes) {
      try {
        rows.push({ change, row: this.stageRow(change) });
      } catch (error) {
        if (!(error instanceof Misfit)) throw error;
        // A key that the table cannot hold has no row to delete.
        if (!change.deleted) refusals.push({ change, code: ROW_REFUSED, reason: error.message });
      }
    }
    return { rows, refusals };
  }

  /** A staged row with a value in every column. */
  sample(): Row {
    const values = this.columns.map(({ stagingType }) => stagingType.sample);
    return [`u${'-'.repeat(values.length)}`, ...values];
  }

  /** A key's staged values; undefined if the table cannot hold it. */
  stageKey(key: Row): Row | undefined {
    try {
      return this.key.map(({ stagingType }, i) => stagingType.stage(key[i]!));
    } catch (error) {
      if (error instanceof Misfit) return undefined;
      throw error;
    }
  }

  /** From the driver's values of {@link columns} to a row of the schema. */
  read(selected: unknown[]): Row {
    let next = 0;
    const stored = this.mapped.map((mapped) => (mapped ? selected[next++] : null));
    const row = this.mapped.map((mapped, at) => {
      const value = stored[at];
      if (!mapped || value === null) return null;
      try {
        return mapped.stagingType.read(value);
      } catch {
        const { target, column } = mapped;
        throw misfitTable(
          `Column "${target.name}" of ${quoteTable(this.table)} holds a value that is not ` +
            `${describeType(column.type)}, so something else wrote it. Fix or delete that row.`,
        );
      }
    });
    return this.markStrays(row, (at) => JSON.parse(stored[at] as string));
  }

  private stageRow(change: Change): Row {
    const row = change.row ?? [];
    if (change.deleted) change.key.forEach((value, i) => (row[this.schema.key[i]!] = value));
    let marks = change.deleted ? 'd' : 'u';
    const values = this.mapped.map((mapped, i) => {
      const { stagingType, target } = mapped!;
      const value = row[i] ?? null;
      try {
        if (value === null && !target.nullable && !change.deleted) throw new Misfit('it is null');
        const staged = value === null ? null : stagingType.stage(value);
        marks += staged === '' ? 'e' : '-';
        return staged;
      } catch (error) {
        if (!(error instanceof Misfit)) throw error;
        throw new Misfit(
          `Column "${target.name}" is ${describeTarget(target)} and cannot hold the value: ${error.message}. ` +
            'Alter the column, or change the value with derive.',
        );
      }
    });
    const staged = [marks, ...values];
    const bytes = stagedBytes(this.kinds, staged);
    if (bytes > MAX_ROW_BYTES) {
      throw new Misfit(
        `The row takes ${bytes} bytes, and the pool loads up to 1 MB. Shorten it with derive or select.`,
      );
    }
    return staged;
  }
}
