import { keyColumnsOf, type Column, type PipelineSchema } from '#libs/core/change';
import { messageOf, TailraceError } from '#libs/core/errors';
import { columnNames, quoteName, sqlType, type Session } from '#libs/platform/duckdb';
import { SourceColumns } from './source-columns.js';
import { META, type Needs, type Step } from './source.js';
import { TransformCompiler, type CompiledTransforms, type Settings } from './transform-compiler.js';

/** The extra columns that hold the value of `winnerBy`, and the verdict of `deleteWhen`. */
export const WINNER = '__tailrace_winner';
export const DELETED = '__tailrace_is_deleted';
/** The verdict of `where`, in {@link Transforms.withVerdicts}. */
export const KEPT = '__tailrace_is_kept';

/** The settings that decide what a pipeline publishes. When they change, it resyncs. */
export function fingerprintOf({
  key,
  winnerBy,
  deleteWhen,
  where,
  derive,
  select,
  rename,
}: Settings): string {
  return JSON.stringify({ key, winnerBy, where, derive, select, rename, deleteWhen });
}

/** A condition for which null is false. */
function holds(condition: string): string {
  return `coalesce((${condition}\n), false)`;
}

/** A pipeline's `where`, `derive`, `deleteWhen`, `select`, `rename` and key, as queries over its source's rows. */
export class Transforms {
  /** It may be replaced by one with the same columns in wider types, to which values are then cast. */
  schema: PipelineSchema;
  readonly needs: Needs;
  /** The source's columns that expressions or `winnerBy` may read. */
  readonly inputs: Column[];

  private constructor(
    private readonly settings: Settings,
    private readonly source: SourceColumns,
    private readonly compiled: CompiledTransforms,
  ) {
    this.schema = compiled.schema;
    this.inputs = compiled.inputs;
    const filters = settings.where !== undefined || this.hasDeleteWhen;
    this.needs = {
      ...compiled.needs,
      rules: {
        inputs: compiled.inputs.map(({ name }) => name),
        deciding: compiled.keySources,
        hasWinner: this.hasWinner,
        verdicts: filters ? (sql) => this.verdicts(sql) : undefined,
      },
    };
  }

  /** `past` has what the pipeline knew of the source's columns before. */
  static async compile(
    session: Session,
    settings: Settings,
    sourceColumns: readonly Column[],
    defaultKey?: string[],
    past: readonly Column[] = [],
  ): Promise<Transforms> {
    const source = new SourceColumns(sourceColumns, past);
    const compiled = await new TransformCompiler(settings, source).compile(session, defaultKey);
    return new Transforms(settings, source, compiled);
  }

  get hasWinner(): boolean {
    return this.compiled.winner !== undefined;
  }

  get hasDeleteWhen(): boolean {
    return this.settings.deleteWhen !== undefined;
  }

  /** The key's columns as a select list over the result of {@link apply}. */
  get keyList(): string {
    return columnNames(keyColumnsOf(this.schema));
  }

  /** The condition that no part of the key is null. */
  get hasKey(): string {
    return keyColumnsOf(this.schema)
      .map(({ name }) => `${quoteName(name)} IS NOT NULL`)
      .join(' AND ');
  }

  /** A BIGINT that equal keys share, over the result of {@link apply}. */
  get keyHash(): string {
    return `CAST(hash(${this.keyList}) >> 1 AS BIGINT)`;
  }

  /** What `changes` have after their META columns. Two rows are the same only if these are too. */
  get verdictColumns(): Column[] {
    return [
      ...(this.hasDeleteWhen ? [{ name: DELETED, type: { kind: 'boolean' } } as const] : []),
      ...(this.compiled.winner ? [{ name: WINNER, type: this.compiled.winner.type }] : []),
    ];
  }

  /** The source's columns that may decide a row's key, and whether it counts. */
  get keySources(): string[] {
    return this.compiled.keySources;
  }

  /** For each column of the key, the source's column that it is a plain copy of, if any. */
  get keyOrigins(): (Column | undefined)[] {
    const { origins } = this.compiled;
    return this.schema.key.map((at) => this.source.usable.find((column) => column === origins[at]));
  }

  /**
   * A query for the schema's columns, then version, time and removed, then rank for `upserts`, the verdict of `deleteWhen`
   * for `changes`, and the winner's value. A row that fails `where` is left out; in `upserts`, with no before image to show
   * that it was ever published, it is marked as removed. Outside `changes`, so is a row that meets `deleteWhen`.
   */
  apply(sql: string, kind: Step['kind']): string {
    const { where, deleteWhen } = this.settings;
    const isUpserts = kind === 'upserts';
    const rank = isUpserts ? [META.rank] : [];
    const removedOr = (condition: string): string =>
      `CASE WHEN ${META.removed} THEN true ELSE ${condition} END`;
    let query = this.source.typed(sql);
    if (where && isUpserts) {
      query = `SELECT * REPLACE (${removedOr(`NOT ${holds(where)}`)} AS ${META.removed}) FROM (${query})`;
    } else if (where) {
      query = `SELECT * FROM (${query}) WHERE (${where}\n)`;
    }
    query = this.withDerived(query, [META.version, META.time, META.removed, ...rank], (expression) =>
      isUpserts ? `CASE WHEN ${META.removed} THEN TRY(${expression}) ELSE ${expression} END` : expression,
    );
    const list = [
      ...this.schema.columns.map((_, position) => this.output(position)),
      ...[META.version, META.time].map((name) => `CAST(${name} AS BIGINT) AS ${name}`),
      deleteWhen && kind !== 'changes' ? `${removedOr(holds(deleteWhen))} AS ${META.removed}` : META.removed,
      ...rank,
    ];
    if (deleteWhen && kind === 'changes') list.push(`${holds(deleteWhen)} AS ${DELETED}`);
    if (this.compiled.winner)
      list.push(
        `CAST(t.${quoteName(this.compiled.winner.name)} AS ${sqlType(this.compiled.winner.type)}) AS ${WINNER}`,
      );
    return `SELECT ${list.join(', ')} FROM (${query}) AS t`;
  }

  /**
   * A query that leaves no row out, to show what becomes of each: the schema's columns, the META columns, {@link KEPT},
   * {@link DELETED} and the winner's value. An expression that fails on a row which `where` leaves out gives null.
   */
  withVerdicts(sql: string, kind: Step['kind']): string {
    const { where = 'true', deleteWhen = 'false' } = this.settings;
    const { winner } = this.compiled;
    const meta = [META.version, META.time, META.removed, ...(kind === 'upserts' ? [META.rank] : []), KEPT];
    const guard = (expression: string): string =>
      `CASE WHEN ${KEPT} AND NOT ${META.removed} THEN ${expression} ELSE TRY(${expression}) END`;
    const kept = `CASE WHEN ${META.removed} THEN TRY((${where}\n)) ELSE (${where}\n) END`;
    const judged = `SELECT *, CAST(${kept} AS BOOLEAN) AS ${KEPT} FROM (${this.source.typed(sql)})`;
    const list = [
      ...this.schema.columns.map((_, position) => this.output(position)),
      ...meta,
      `${guard(holds(deleteWhen))} AS ${DELETED}`,
      ...(winner ? [`CAST(t.${quoteName(winner.name)} AS ${sqlType(winner.type)}) AS ${WINNER}`] : []),
    ];
    return `SELECT ${list.join(', ')} FROM (${this.withDerived(judged, meta, guard)}) AS t`;
  }

  /**
   * A query for the {@link keyHash}, file and row of each stored row that has a key. No expression fails it, since the
   * row that would may have been deleted for that very reason.
   */
  keyPlaces(sql: string): string {
    const { where } = this.settings;
    const place = [META.file, META.row];
    const typed = this.source.typed(sql);
    const rows = where ? `SELECT * FROM (${typed}) WHERE TRY((${where}\n))` : typed;
    const derived = this.withDerived(rows, place, (expression) => `TRY(${expression})`);
    const list = [...this.schema.key.map((position) => this.output(position)), ...place];
    return `SELECT ${this.keyHash}, ${place.join(', ')} FROM (SELECT ${list.join(', ')} FROM (${derived}) AS t) WHERE ${this.hasKey}`;
  }

  private verdicts(sql: string): string {
    const { where = 'true', deleteWhen = 'false' } = this.settings;
    const attempt = (expression: string): string => `TRY((${expression}\n))`;
    const judged = `SELECT *, ${holds(attempt(where))} AS ${KEPT} FROM (${this.source.typed(sql)})`;
    const derived = this.withDerived(judged, [META.rank, KEPT], attempt);
    return `SELECT ${META.rank}, ${KEPT}, ${holds(attempt(deleteWhen))} AS ${DELETED} FROM (${derived})`;
  }

  private withDerived(sql: string, meta: string[], guard: (expression: string) => string): string {
    return this.compiled.derived.reduce((query, { name, sql: expression, carried }) => {
      const list = [columnNames(carried), `${guard(expression)} AS ${quoteName(name)}`, ...meta];
      return `SELECT ${list.filter(Boolean).join(', ')} FROM (${query})`;
    }, sql);
  }

  /** A column of the schema, from a query called `t` that has the derived columns. */
  private output(position: number): string {
    const { name, type } = this.schema.columns[position]!;
    return `CAST(t.${quoteName(this.compiled.origins[position]!.name)} AS ${sqlType(type)}) AS ${quoteName(name)}`;
  }

  /** Names an expression that failed on some row, if that is what this error is. */
  explain(error: unknown): TailraceError | undefined {
    const text = messageOf(error).split('\n')[0]!;
    const hasExpressions =
      this.settings.where !== undefined || this.hasDeleteWhen || this.compiled.derived.length > 0;
    if (!hasExpressions || !/^(Conversion|Out of Range|Invalid Input|Binder) Error/.test(text))
      return undefined;
    return new TailraceError(
      'TRANSFORM_FAILED',
      `An expression of pipeline ${this.settings.name} failed on a row: ${text}. Make it handle that value, for example with TRY_CAST or TRY(…).`,
      { cause: error },
    );
  }
}
