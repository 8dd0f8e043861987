// One key's rows in a source, before any transform has left one out.
import {
  DELETED,
  KEPT,
  lastFirst,
  META,
  ranking,
  relationOf,
  WINNER,
  type Part,
  type Step,
  type Transforms,
} from '#libs/contracts/source';
import { keyColumnsOf, rowToJson, valueToJson, type Column, type Row } from '#libs/core/change';
import {
  analyzeCondition,
  LargeTable,
  quoteName,
  quoteText,
  sqlType,
  type Condition,
  type Session,
} from '#libs/platform/duckdb';

export interface KeyRow {
  values: Row;
  /** The same as JSON text. */
  json: string;
  /** Equal for rows that the pipeline cannot tell apart. */
  identity: string;
  version: number;
  time: number;
  removed: boolean;
  /** What `where` gives, and whether `deleteWhen` holds. */
  kept: boolean | null;
  deleted: boolean;
  /** The value of `winnerBy`, as JSON text. */
  winnerBy: string | null;
}

/** Bounds the memory that a key with very many rows takes. */
const MOST_ROWS = 1000;
const VERDICTS: Column[] = [
  ...[META.version, META.time].map((name): Column => ({ name, type: { kind: 'long' } })),
  ...[META.removed, KEPT, DELETED].map((name): Column => ({ name, type: { kind: 'boolean' } })),
];

export class KeyRows {
  private constructor(
    private readonly session: Session,
    private readonly transforms: Transforms,
    private readonly isKey: string,
  ) {}

  /** Narrows the step to the files that may hold the key. The key goes in as data, never as SQL text. */
  static async open(session: Session, step: Step, transforms: Transforms, key: Row): Promise<KeyRows> {
    const columns = keyColumnsOf(transforms.schema);
    const table = await session.createTable(columns);
    await session.append(table, [key]);
    const tests: string[] = [];
    for (const [i, { name }] of columns.entries()) {
      await session.run(`SET VARIABLE key_${i} = (SELECT ${quoteName(name)} FROM ${table})`);
      tests.push(`${quoteName(name)} = getvariable('key_${i}')`);
    }
    step.narrow?.({ ...transforms.needs, where: await pruning(session, transforms) });
    return new KeyRows(session, transforms, tests.join(' AND '));
  }

  /** In a snapshot: from the row that counts down, as far as the rows themselves tell. In changes: from the newest back. */
  async in(parts: AsyncIterable<Part>, kind: Step['kind']): Promise<{ rows: KeyRow[]; count: number }> {
    const { session, transforms } = this;
    let found: LargeTable | undefined;
    for await (const part of parts) {
      const table = (found ??= new LargeTable(session));
      const sql = `SELECT * FROM (${transforms.withVerdicts(part.sql, kind)}) WHERE ${this.isKey}`;
      await relationOf(part, kind, transforms).read(() => table.add(sql));
    }
    if (!found) return { rows: [], count: 0 };
    const winner = transforms.verdictColumns.filter(({ name }) => name === WINNER);
    const columns = [...transforms.schema.columns, ...VERDICTS, ...winner];
    const rows: KeyRow[] = [];
    for await (const batch of session.rows(
      `FROM (${found.sql}) ORDER BY ${this.order(kind)} LIMIT ${MOST_ROWS}`,
      columns,
    ))
      rows.push(...batch.map((row) => this.parse(row, winner[0])));
    const [all] = await session.all<{ count: number }>(
      `SELECT count(*)::DOUBLE AS count FROM (${found.sql})`,
    );
    return { rows, count: all!.count };
  }

  private order(kind: Step['kind']): string {
    const { transforms } = this;
    if (kind === 'upserts') return lastFirst(transforms);
    if (kind === 'changes') return `${META.version} DESC`;
    return [`${KEPT} DESC NULLS LAST`, ...(transforms.hasWinner ? [ranking(transforms, DELETED)] : [])].join(
      ', ',
    );
  }

  private parse(row: Row, winner: Column | undefined): KeyRow {
    const { columns } = this.transforms.schema;
    const values = row.slice(0, columns.length);
    const [version, time, removed, kept, deleted, rank] = row.slice(columns.length);
    const json = rowToJson(values, columns);
    const winnerBy = winner ? valueToJson(rank ?? null, winner.type) : null;
    return {
      ...{ values, json, winnerBy, identity: [json, kept === true, deleted === true, winnerBy].join() },
      ...{ version: Number(version), time: Number(time), removed: removed === true },
      ...{ kept: kept as boolean | null, deleted: deleted === true },
    };
  }
}

/** A condition on those of the key's columns that are the source's own, unchanged. */
async function pruning(session: Session, transforms: Transforms): Promise<Condition | undefined> {
  const columns = keyColumnsOf(transforms.schema);
  const origins: Column[] = [];
  const tests: string[] = [];
  for (const [i, origin] of transforms.keyOrigins.entries()) {
    if (!origin || sqlType(origin.type) !== sqlType(columns[i]!.type)) continue;
    const [value] = await session.all<{ text: string }>(`SELECT getvariable('key_${i}')::VARCHAR AS text`);
    origins.push(origin);
    tests.push(`${quoteName(origin.name)} = ${quoteText(value!.text)}`);
  }
  return tests.length > 0 ? analyzeCondition(session, tests.join(' AND '), origins) : undefined;
}
