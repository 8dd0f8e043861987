import {
  describeType,
  findColumn,
  isNested,
  keyColumnsOf,
  type Column,
  type PipelineSchema,
} from '#libs/core/change';
import type { PipelineConfig } from '#libs/core/config';
import { messageOf, TailraceError } from '#libs/core/errors';
import { analyzeCondition, columnTypeOf, objectionTo, quoteName, type Session } from '#libs/platform/duckdb';
import { closest } from 'fastest-levenshtein';
import { occursIn, valueOf, type SourceColumns } from './source-columns.js';
import type { Needs } from './source.js';

/** The columns that queries over a pipeline's rows add to them. */
const RESERVED = /^__tailrace_(version|time|removed|rank|winner|is_deleted|file_number|row_number)$/i;

export type Settings = Pick<
  PipelineConfig,
  'name' | 'key' | 'winnerBy' | 'deleteWhen' | 'where' | 'derive' | 'select' | 'rename'
>;

export interface DerivedColumn {
  name: string;
  expression: string;
  sql: string;
  /** The columns that pass through the query which adds it. */
  carried: Column[];
}

export interface CompiledTransforms {
  schema: PipelineSchema;
  /** For each column of the schema, the source's or derived column that it comes from. */
  origins: Column[];
  /** The source's columns and the derived ones. */
  available: Column[];
  derived: DerivedColumn[];
  winner: Column | undefined;
  inputs: Column[];
  needs: Needs;
  keySources: string[];
}

/** Checks a pipeline's transforms against its source's columns, and works out the schema that they give. */
export class TransformCompiler {
  private schema: PipelineSchema = { columns: [], key: [] };
  private readonly available: Column[];
  private readonly derived: DerivedColumn[] = [];
  /** For each column of the schema, its position in `available`. */
  private origins: number[] = [];
  private winner: Column | undefined;

  constructor(
    private readonly settings: Settings,
    private readonly source: SourceColumns,
  ) {
    this.available = [...source.usable];
  }

  async compile(session: Session, defaultKey: string[] | undefined): Promise<CompiledTransforms> {
    await this.compileExpressions(session);
    this.compileColumns(this.settings.key ?? defaultKey);
    const { schema, available, derived, winner } = this;
    const origins = this.origins.map((at) => available[at]!);
    const needs = await this.findNeeds(session);
    const keySources = this.readsRow ? [...needs.columns] : this.keyInputs(this.settings);
    return { schema, origins, available, derived, winner, inputs: this.inputs(), needs, keySources };
  }

  private inputs(): Column[] {
    const { where = '', deleteWhen = '', derive = {} } = this.settings;
    return this.source.namedIn([where, deleteWhen, ...Object.values(derive), this.winner?.name ?? '']);
  }

  private async compileExpressions(session: Session): Promise<void> {
    const { where, deleteWhen, derive = {}, rename = {} } = this.settings;
    const reserved = this.available.find(({ name }) => RESERVED.test(name));
    if (reserved)
      throw this.invalid('source', `the column name "${reserved.name}" is reserved. Rename it in the source`);
    for (const [setting, names] of [
      ['derive', Object.keys(derive)],
      ['rename', Object.values(rename)],
    ] as const) {
      const taken = names.find((name) => RESERVED.test(name));
      if (taken) throw this.invalid(setting, `the column name "${taken}" is reserved. Choose another`);
    }
    await this.requireCondition(session, 'where', where);
    for (const [name, expression] of Object.entries(derive)) {
      const typed = await this.typeOf(session, `derive.${name}`, expression);
      const replaced = this.available[findColumn(this.available, name)];
      const carried = this.available.filter((column) => column !== replaced);
      const column = { name: replaced?.name ?? name, ...typed, id: replaced?.id };
      this.derived.push({
        name: column.name,
        expression,
        sql: valueOf(column, `(${expression}\n)`),
        carried,
      });
      if (replaced) this.available[this.available.indexOf(replaced)] = column;
      else this.available.push(column);
    }
    await this.requireCondition(session, 'deleteWhen', deleteWhen);
  }

  private async requireCondition(session: Session, setting: string, sql: string | undefined): Promise<void> {
    if (sql === undefined) return;
    const { type, isVoid } = await this.typeOf(session, setting, sql);
    if (!isVoid && type.kind !== 'boolean')
      throw this.invalid(setting, `it gives ${describeType(type)}. Write a condition`);
  }

  private async typeOf(
    session: Session,
    setting: string,
    expression: string,
  ): Promise<Pick<Column, 'type' | 'isVoid'>> {
    const objection = await objectionTo(
      session,
      expression,
      this.available.map(({ name }) => name),
    );
    if (objection) throw this.invalid(setting, objection);
    const sample = this.available.map((column) => `${valueOf(column, 'NULL')} AS ${quoteName(column.name)}`);
    const from = `FROM (SELECT ${sample.join(', ')})`;
    try {
      const statement = await session.connection.prepare(`SELECT (${expression}\n) ${from}`);
      try {
        const type = columnTypeOf(statement.columnType(0));
        // DuckDB reports a result that has no type as an integer.
        const isVoid =
          type.kind === 'int' &&
          (await session.all(`SELECT 1 ${from} WHERE typeof((${expression}\n)) = '"NULL"'`)).length > 0;
        return isVoid ? { type: { kind: 'string' }, isVoid } : { type };
      } finally {
        statement.destroySync();
      }
    } catch (error) {
      const problem = messageOf(error).split('\n\n')[0]!.replaceAll('\n', ' ');
      const missing = /^Binder Error: Referenced (?:column|table) "(.*?)" not found/.exec(problem)?.[1];
      if (missing === undefined) throw this.invalid(setting, problem);
      const isQuoted = expression.includes(`"${missing}"`);
      throw this.missing(setting, missing, isQuoted ? ` For text, use single quotes: '${missing}'.` : '');
    }
  }

  private compileColumns(keyNames: string[] | undefined): void {
    const { select, rename = {}, winnerBy } = this.settings;
    if (!keyNames) throw this.invalid('key', 'it is missing. Name the columns that identify a row');
    if (!select) this.source.refuseUnreadable((name) => findColumn(this.available, name) < 0);
    const renamed = this.available.map((column) => ({ ...column }));
    for (const [from, to] of Object.entries(rename)) renamed[this.locate('rename', from)]!.name = to;
    const selected = select?.map((name) => this.locate('select', name)) ?? this.available.map((_, i) => i);

    // A key or a winner may go by its name after `rename` or before.
    const either = (setting: string, name: string): number =>
      selected.find((at) => findColumn([renamed[at]!], name) === 0) ?? this.locate(setting, name, renamed);
    const key = [...new Set(keyNames.map((name) => either('key', name)))];
    this.winner = winnerBy === undefined ? undefined : this.available[either('winnerBy', winnerBy)];
    this.origins = [...new Set([...key.filter((at) => !selected.includes(at)), ...selected])];
    this.schema = {
      columns: this.origins.map((at) => renamed[at]!),
      key: key.map((at) => this.origins.indexOf(at)),
    };

    const lower = this.schema.columns.map(({ name }) => name.toLowerCase());
    const twice = this.schema.columns.find((_, i) => lower.indexOf(lower[i]!) !== i);
    if (twice)
      throw this.invalid(
        'rename',
        `two columns would be called "${twice.name}". Rename one, or leave it out with select`,
      );
    const unfit = keyColumnsOf(this.schema).find(
      ({ type }) => isNested(type) || ['float', 'double', 'json'].includes(type.kind),
    );
    if (unfit) {
      throw this.invalid(
        'key',
        `"${unfit.name}" is ${describeType(unfit.type)}, which cannot identify a row. Derive a string or an integer from it. ` +
          "If it comes from files, declare it a string under the source's columns instead, which keeps 1.10 and 1.1 apart",
      );
    }
  }

  /** That is DuckDB's name for the whole row, which an expression may hash or turn into JSON. */
  private get readsRow(): boolean {
    const { where, deleteWhen, derive } = this.settings;
    return /unnamed_subquery/i.test(JSON.stringify([where, deleteWhen, derive]));
  }

  private async findNeeds(session: Session): Promise<Needs> {
    const { where } = this.settings;
    const copied = this.origins
      .map((at) => this.available[at]!)
      .filter((column) => this.source.usable.includes(column));
    const columns = this.readsRow ? this.source.usable : [...copied, ...this.inputs()];
    return {
      columns: [...new Set(columns.map(({ name }) => name))],
      where: where ? await analyzeCondition(session, where, this.source.usable) : undefined,
      key: this.keyInputs(),
    };
  }

  /** The source's columns that the key's values are copied or derived from, and those that these conditions read. */
  private keyInputs({ where = '', deleteWhen = '' }: Pick<Settings, 'where' | 'deleteWhen'> = {}): string[] {
    const needed = new Set(this.schema.key.map((position) => this.available[this.origins[position]!]!.name));
    const candidates = [...this.source.usable, ...this.derived];
    const need = (expression: string): void => {
      for (const { name } of candidates) if (occursIn(expression, name)) needed.add(name);
    };
    need(deleteWhen);
    for (const { name, expression } of this.derived.toReversed()) if (needed.delete(name)) need(expression);
    need(where);
    return this.source.usable.map(({ name }) => name).filter((name) => needed.has(name));
  }

  private locate(setting: string, name: string, alternatives: readonly Column[] = []): number {
    const at = [findColumn(this.available, name), findColumn(alternatives, name)].find(
      (position) => position >= 0,
    );
    if (at !== undefined) return at;
    throw this.missing(setting, name);
  }

  private missing(setting: string, name: string, advice: string = ''): TailraceError {
    this.explainMissing(setting, name);
    const names = this.available.map((column) => column.name);
    const hint =
      names.length > 0
        ? ` Did you mean "${closest(name, names)}"? There are: ${names.slice(0, 30).join(', ')}`
        : '';
    return this.invalid(setting, `the source has no column "${name}".${advice}${hint}`);
  }

  /** Throws if the source does have this column, but under another name or in a type that cannot be read. */
  private explainMissing(setting: string, name: string): void {
    this.source.refuseUnreadable((unreadable) => unreadable.toLowerCase() === name.toLowerCase());
    const [original] =
      Object.entries(this.settings.rename ?? {}).find(([, to]) => to.toLowerCase() === name.toLowerCase()) ??
      [];
    if (original !== undefined && findColumn(this.available, original) >= 0) {
      throw this.invalid(
        setting,
        `"${name}" is the name that rename gives to "${original}", and rename is applied last. Write "${original}" here`,
      );
    }
    const newName = this.source.newNameOf(name);
    if (newName === undefined) return;
    throw this.invalid(
      setting,
      `the source has renamed its column "${name}" to "${newName}". Write "${newName}" here. ` +
        `To keep the old name in the targets, add rename: { ${newName}: ${name} }`,
    );
  }

  private invalid(setting: string, problem: string): TailraceError {
    return new TailraceError(
      'CONFIG_TRANSFORM',
      `pipelines.${this.settings.name}.${setting}: ${problem.replace(/\.$/, '')}.`,
    );
  }
}
