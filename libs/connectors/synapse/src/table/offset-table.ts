// The offsets beside the target table. A pool has no enforced key, no row locks and no @@ROWCOUNT, so each
// transaction begins with an UPDATE, which locks the whole table until its end, and then counts the rows it stamped.
import { SINK_FENCED, type Batch, type Offsets, type SinkContext, type Writer } from '#libs/contracts/sink';
import { TailraceError } from '#libs/core/errors';
import { randomUUID } from 'node:crypto';
import { create, type Pool } from '../connection/pool.js';
import { EXACT_COLLATION, quoteTable, quoteText, type TableName } from '../connection/t-sql.js';
import { transact } from '../connection/transaction.js';
import { OFFSETS_SUFFIX } from '../options.js';
import { objectId } from './table-statements.js';

export const OFFSETS_FORMAT = 1;

export class OffsetTable {
  readonly name: TableName;
  private readonly table: string;
  private readonly identity: string[];
  private readonly scope: string;
  private readonly owner = quoteText(randomUUID());
  private claimed: number[] = [];

  constructor(target: TableName, { pipeline, sink, stream }: SinkContext) {
    this.name = { schema: target.schema, name: target.name + OFFSETS_SUFFIX };
    this.table = quoteTable(this.name);
    this.identity = [pipeline, sink, stream].map(quoteText);
    this.scope = ['pipeline', 'sink', 'stream']
      .map((name, i) => `${name} = ${this.identity[i]}`)
      .join(' AND ');
  }

  get creation(): string {
    const text = `nvarchar(256) COLLATE ${EXACT_COLLATION}`;
    return `IF ${objectId(this.name)} IS NULL
BEGIN
CREATE TABLE ${this.table} (pipeline ${text} NOT NULL, sink ${text} NOT NULL, stream ${text} NOT NULL,
  partition_id int NOT NULL, next_offset bigint NULL, owner_id nvarchar(36) NOT NULL, batch_id nvarchar(36) NULL,
  format_version int NOT NULL)
WITH (DISTRIBUTION = ROUND_ROBIN, HEAP);
END;`;
  }

  create(pool: Pool): Promise<void> {
    return create(pool, this.creation);
  }

  /** What is stored, without taking it over. Undefined if the table does not exist. */
  async read(pool: Pool): Promise<Offsets | undefined> {
    const [[id] = []] = await pool.run(`SELECT ${objectId(this.name)} AS id;`);
    return id ? this.select(pool, this.scope) : undefined;
  }

  async claim(pool: Pool, partitions: number[]): Promise<Offsets> {
    if (partitions.length === 0) return new Map();
    const { table, scope, owner } = this;
    const mine = `${scope} AND partition_id IN (${partitions.join(', ')})`;
    const wanted = partitions.map((partition) => `SELECT ${partition} AS partition_id`).join(' UNION ALL ');
    await transact(
      pool,
      `UPDATE ${table} SET owner_id = ${owner} WHERE ${mine} AND format_version <= ${OFFSETS_FORMAT};
INSERT INTO ${table} (pipeline, sink, stream, partition_id, owner_id, format_version)
SELECT ${this.identity.join(', ')}, wanted.partition_id, ${owner}, ${OFFSETS_FORMAT} FROM (${wanted}) AS wanted
WHERE wanted.partition_id NOT IN (SELECT held.partition_id FROM ${table} AS held WHERE ${scope});
COMMIT TRANSACTION;
SELECT 'done' AS outcome;`,
    );
    this.claimed = partitions;
    return this.select(pool, mine);
  }

  private async select(pool: Pool, mine: string): Promise<Offsets> {
    const { table } = this;
    const rows = (await pool.run(
      `SELECT partition_id, CAST(next_offset AS varchar(20)) AS next_offset, format_version FROM ${table} WHERE ${mine};`,
    )) as [partition: number, offset: string | null, format: number][];
    const newer = rows.find(([, , format]) => format > OFFSETS_FORMAT);
    if (newer) {
      const reason = `${table} has format ${newer[2]}, and this release reads up to ${OFFSETS_FORMAT}. Upgrade Tailrace.`;
      throw new TailraceError('SYNAPSE_OFFSETS_FORMAT', reason);
    }
    return new Map(
      rows.flatMap(([partition, offset]) => (offset === null ? [] : [[partition, Number(offset)]])),
    );
  }

  /** Runs `work` and moves the offsets in one transaction, provided that they are still this sink's and unmoved. */
  async advance(pool: Pool, { from, to }: Pick<Batch, 'from' | 'to'>, work: string): Promise<void> {
    const { table, scope, owner } = this;
    const batch = quoteText(randomUUID());
    const partitions = to.size > 0 ? [...to.keys()] : this.claimed;
    const expected = partitions.map((partition) => {
      const held = from.has(partition) ? `= ${from.get(partition)}` : 'IS NULL';
      return `(partition_id = ${partition}${to.has(partition) ? ` AND next_offset ${held}` : ''})`;
    });
    const moves = [...to].map(([partition, offset]) => `WHEN ${partition} THEN ${offset}`).join(' ');
    const outcome = await transact(
      pool,
      `UPDATE ${table} SET batch_id = ${batch}${moves && `, next_offset = CASE partition_id ${moves} END`}
WHERE ${scope} AND owner_id = ${owner} AND (${expected.join(' OR ')});
IF (SELECT COUNT(DISTINCT partition_id) FROM ${table} WHERE batch_id = ${batch}) = ${partitions.length}
BEGIN
${work}
COMMIT TRANSACTION;
SELECT 'done' AS outcome;
END
ELSE
BEGIN
ROLLBACK TRANSACTION;
SELECT 'fenced' AS outcome;
END;`,
    );
    if (outcome === 'done') return;
    const reason = `Another worker has taken these partitions or moved their offsets in ${table}.`;
    throw new TailraceError(SINK_FENCED, reason, { action: 'retry' });
  }

  async remove(pool: Pool): Promise<void> {
    const [[id] = []] = await pool.run(`SELECT ${objectId(this.name)} AS id;`);
    if (id) await pool.run(`DELETE FROM ${this.table} WHERE ${this.scope};`);
  }

  async otherWriters(pool: Pool): Promise<Writer[]> {
    const rows = (await pool.run(
      `SELECT pipeline, sink, stream, CAST(SUM(next_offset) AS varchar(20)) AS progress FROM ${this.table}
WHERE NOT (${this.scope}) AND partition_id >= 0 AND next_offset IS NOT NULL GROUP BY pipeline, sink, stream;`,
    )) as [pipeline: string, sink: string, stream: string, progress: string][];
    return rows.map(([pipeline, sink, stream, progress]) => ({
      pipeline,
      sink,
      stream,
      progress: Number(progress),
    }));
  }
}
