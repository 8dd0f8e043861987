import type { Column, ColumnType } from '#libs/change';
import type { Session } from './session.js';
import { quoteName, sqlType } from './sql.js';

/** Rows staged on disk, for as long as their session lasts. */
export class LargeTable {
  private name: string | undefined;
  /** DuckDB's storage takes -0.0 and 0.0 for one value, so these columns are kept with their floats as text. */
  private readonly floating: Column[];

  constructor(
    private readonly session: Session,
    columns: readonly Column[],
  ) {
    this.floating = columns.filter(({ type }) => sqlType(withoutFloats(type)) !== sqlType(type));
  }

  /** The rows so far. */
  get sql(): string {
    return this.casting(this.name!, (type) => type);
  }

  /** Adds the rows of a query, which has the columns and may have others. */
  async add(sql: string): Promise<void> {
    const rows = this.casting(`(${sql})`, withoutFloats);
    if (this.name) await this.session.run(`INSERT INTO ${this.name} ${rows}`);
    else {
      this.name = await this.session.largeTableName();
      await this.session.run(`CREATE TABLE ${this.name} AS ${rows}`);
    }
    await this.session.weighLargeTables();
  }

  private casting(from: string, to: (type: ColumnType) => ColumnType): string {
    const casts = this.floating.map(
      ({ name, type }) => `CAST(${quoteName(name)} AS ${sqlType(to(type))}) AS ${quoteName(name)}`,
    );
    return `SELECT * ${casts.length > 0 ? `REPLACE (${casts.join(', ')})` : ''} FROM ${from}`;
  }
}

function withoutFloats(type: ColumnType): ColumnType {
  switch (type.kind) {
    case 'float':
    case 'double':
      return { kind: 'string' };
    case 'array':
      return { kind: 'array', element: withoutFloats(type.element) };
    case 'map':
      return { kind: 'map', key: withoutFloats(type.key), value: withoutFloats(type.value) };
    case 'struct':
      return {
        kind: 'struct',
        fields: type.fields.map((field) => ({ ...field, type: withoutFloats(field.type) })),
      };
    default:
      return type;
  }
}
