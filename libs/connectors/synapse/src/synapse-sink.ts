import type { Batch, Offsets, Sink, SinkContext, TargetPlan, Writer } from '#libs/contracts/sink';
import { Lazy } from '#libs/core/async';
import type { PipelineSchema, Row } from '#libs/core/change';
import { addFinding, hasCode, messageOf, TailraceError, type Finding } from '#libs/core/errors';
import { ROW_REFUSED } from './connection/pool-errors.js';
import { create, type Pool } from './connection/pool.js';
import { quoteTable } from './connection/t-sql.js';
import { rehearse } from './connection/transaction.js';
import type { SynapseOptions } from './options.js';
import { findOversized } from './staging/oversized-rows.js';
import { pageBytes } from './staging/stages.js';
import { checkStaging } from './staging/staging-check.js';
import { Staging } from './staging/staging.js';
import type { TargetColumn } from './table/column-types.js';
import { OffsetTable } from './table/offset-table.js';
import { OwnColumns } from './table/own-columns.js';
import { checkNames, misfitTable, TableMapping, type StagedChange } from './table/table-mapping.js';
import * as statements from './table/table-statements.js';
import { copyTable, planTypeChanges } from './table/type-changes.js';

const DEDICATED_POOL = 6;
const SCAN_ROWS = 2000;
const LOOKUP_KEYS = 200;

export class SynapseSink implements Sink {
  /** Looking rows up takes a pool far longer than loading them. */
  readonly rewritesEqualRows = true;
  private readonly offsets: OffsetTable;
  private readonly session = new Lazy(() => this.connect());
  private mapping: TableMapping | undefined;

  private constructor(
    private readonly options: SynapseOptions,
    private readonly context: SinkContext,
    private readonly connect: () => Promise<Pool>,
    private readonly staging: Staging,
  ) {
    this.offsets = new OffsetTable(options.table, context);
  }

  static async open(
    options: SynapseOptions,
    context: SinkContext,
    connect: () => Promise<Pool>,
  ): Promise<SynapseSink> {
    return new SynapseSink(options, context, connect, await Staging.open(options, context));
  }

  async prepare(given: PipelineSchema): Promise<void> {
    const { options } = this;
    const { pool, targets, own, schema } = await this.inspect(given);
    const found = this.mappingOf(schema, await this.followTypes(schema, targets));
    if (!found || found.missing.length > 0) this.mayCreate(found);
    if (!found && (await pool.run(statements.findSchema(options.table))).length === 0) {
      await create(pool, statements.createSchema(options.table));
    }
    await this.offsets.create(pool);
    if (!found) await create(pool, statements.createTable(schema, options, this.offsets.name));
    for (const column of found?.missing ?? []) await create(pool, statements.addColumn(column, options));
    const mapping = found?.missing.length === 0 ? found : await this.describe(schema);
    if (!mapping || mapping.missing.length > 0) {
      throw misfitTable(`${this.table} exists, but this user cannot see its columns. Grant SELECT on it.`);
    }
    mapping.checkInsertable();
    await own.add(mapping.columns.map(({ target }) => target));
    this.mapping = mapping;
  }

  async plan(given: PipelineSchema): Promise<TargetPlan> {
    const { options } = this;
    const { pool, targets, schema } = await this.inspect(given);
    const changes = options.create ? planTypeChanges(schema, targets, options) : [];
    const found = this.mappingOf(schema, options.create ? targets : await this.followTypes(schema, targets));
    if (!found || found.missing.length > 0) this.mayCreate(found);
    found?.checkInsertable();
    const lacksSchema = !found && (await pool.run(statements.findSchema(options.table))).length === 0;
    const offsets = await this.offsets.read(pool);
    return {
      statements: [
        ...changes.flatMap((change) => change.statements),
        ...(lacksSchema ? [statements.createSchema(options.table)] : []),
        ...(offsets ? [] : [this.offsets.creation]),
        ...(found ? [] : [statements.createTable(schema, options, this.offsets.name)]),
        ...(found?.missing ?? []).map((column) => statements.addColumn(column, options)),
      ],
      offsets: (found && offsets) ?? new Map(),
    };
  }

  async claim(partitions: number[]): Promise<Offsets> {
    const offsets = await this.offsets.claim(await this.pool(), partitions);
    await this.staging.clean(partitions);
    return offsets;
  }

  async apply(batch: Batch): Promise<void> {
    const pool = await this.pool();
    let staged = this.mapping!.stage(batch.changes);
    if (staged.refusals.length > 0) {
      // The column may have been widened since, to let these very rows in.
      await this.prepare(this.mapping!.schema);
      staged = this.mapping!.stage(batch.changes);
    }
    const { rows, refusals } = staged;
    if (refusals.length > 0) await batch.park(refusals);
    try {
      await this.offsets.advance(pool, batch, await this.load(rows));
    } catch (error) {
      if (!hasCode(error, ROW_REFUSED) || rows.length === 0) throw error;
      await this.offsets.advance(pool, batch, await this.load(await this.parkOversized(rows, batch)));
    }
  }

  async *scan(schema: PipelineSchema): AsyncGenerator<Row[]> {
    const mapping = await this.describe(schema);
    if (!mapping) return;
    // A session of its own, so that `lookup` can run while the scan is being read.
    const pool = await this.connect();
    try {
      const rows: Row[] = [];
      for await (const selected of pool.stream(statements.selectRows(mapping))) {
        if (rows.push(mapping.read(selected)) === SCAN_ROWS) yield rows.splice(0);
      }
      if (rows.length > 0) yield rows;
    } finally {
      await pool.close();
    }
  }

  async lookup(schema: PipelineSchema, keys: Row[]): Promise<Row[]> {
    const mapping = await this.describe(schema);
    if (!mapping) return [];
    const pool = await this.pool();
    const staged = keys.map((key) => mapping.stageKey(key)).filter((key) => key !== undefined);
    const rows: Row[] = [];
    for (let start = 0; start < staged.length; start += LOOKUP_KEYS) {
      const found = await pool.run(statements.selectRows(mapping, staged.slice(start, start + LOOKUP_KEYS)));
      rows.push(...found.map((selected) => mapping.read(selected)));
    }
    return rows;
  }

  async otherWriters(): Promise<Writer[]> {
    return this.offsets.otherWriters(await this.pool());
  }

  async check(schema: PipelineSchema): Promise<Finding[]> {
    const findings: Finding[] = [];
    if (!(await addFinding(findings, 'connection', () => this.checkEdition()))) return findings;
    const pool = await this.pool();
    let mapping: TableMapping | undefined;
    await addFinding(findings, 'type fit', async () => {
      const { targets } = await this.inspect(schema);
      const changes = this.options.create ? planTypeChanges(schema, targets, this.options) : [];
      if (changes.length > 0)
        return `The sink will run:\n${changes.flatMap((change) => change.statements).join('\n')}`;
      mapping = this.mappingOf(schema, targets);
      mapping?.checkInsertable();
      if (mapping?.missing.length === 0) return `${this.table} has a column for each of the pipeline's.`;
      this.mayCreate(mapping);
      if (mapping) return `${mapping.missing.length} columns will be added to ${this.table}.`;
      return `${this.table} will be created with distribution ${statements.distributionOf(schema, this.options)}.`;
    });
    if (mapping && mapping.others.length > 0) {
      const names = mapping.others.map(({ name }) => name).join(', ');
      const detail = `A changed row is deleted and inserted, which resets ${names}. Keep such columns in another table.`;
      findings.push({ subject: 'other columns', outcome: 'warning', detail });
    }
    findings.push(await checkStaging(pool, this.staging, schema, mapping, this.options));
    if (mapping) {
      await addFinding(findings, 'permission to write', async () => {
        await pool.run(statements.writeNothing(mapping!));
        return `This user may delete from and insert into ${this.table}.`;
      });
    }
    return findings;
  }

  async close(): Promise<void> {
    try {
      await (await this.session.ifOpen())?.close();
    } finally {
      await this.staging.close();
    }
  }

  private get table(): string {
    return quoteTable(this.options.table);
  }

  private pool(): Promise<Pool> {
    return this.session.get();
  }

  /** Reads the table's columns, and throws if the pipeline's cannot be among them. It writes nothing. */
  private async inspect(
    given: PipelineSchema,
  ): Promise<{ pool: Pool; targets: TargetColumn[]; own: OwnColumns; schema: PipelineSchema }> {
    checkNames(given);
    const pool = await this.pool();
    const targets = await this.targets();
    const own = await OwnColumns.load(pool, this.offsets.name, targets);
    return { pool, targets, own, schema: await own.keepClear(this.options.table, given) };
  }

  /** Stages these rows, and gives the statements that apply them. */
  private async load(staged: StagedChange[]): Promise<string> {
    if (staged.length === 0) return '';
    const mapping = this.mapping!;
    const rows = staged.map(({ row }) => row);
    const stages = await this.staging.load(
      await this.pool(),
      mapping.kinds,
      rows,
      staged[0]!.change.partition,
    );
    return statements.replaceRows(mapping, stages);
  }

  /** Returns the others. The trials commit nothing, so the batch still arrives together with its offsets. */
  private async parkOversized(staged: StagedChange[], batch: Batch): Promise<StagedChange[]> {
    const oversized = await findOversized(
      staged,
      ({ row }) => pageBytes(this.mapping!.kinds, row),
      async (some) => rehearse(await this.pool(), await this.load(some)),
    );
    const refusals = [...oversized].map(([{ change }, reason]) => ({ change, code: ROW_REFUSED, reason }));
    if (refusals.length > 0) await batch.park(refusals);
    return staged.filter((row) => !oversized.has(row));
  }

  private async checkEdition(): Promise<string> {
    const { server, database } = this.options;
    const edition = (await (await this.pool()).run(statements.ENGINE_EDITION))[0]?.[0];
    if (edition === DEDICATED_POOL) return `${database} on ${server} is a dedicated SQL pool.`;
    const reason = `${database} on ${server} is not a dedicated SQL pool. Name one in server and database. For Microsoft Fabric, write to OneLake with a delta sink.`;
    throw new TailraceError('SYNAPSE_NOT_DEDICATED', reason);
  }

  private mayCreate(found: TableMapping | undefined): void {
    if (this.options.create) return;
    const lack = found
      ? `lacks ${found.missing.map(({ name }) => `"${name}"`).join(', ')}`
      : 'does not exist';
    throw misfitTable(`${this.table} ${lack}. Make it fit the pipeline, or set create: true.`);
  }

  /** Alters the columns whose type the pipeline has changed. Returns the table's columns as they are then. */
  private async followTypes(schema: PipelineSchema, targets: TargetColumn[]): Promise<TargetColumn[]> {
    const { options } = this;
    const changes = planTypeChanges(schema, targets, options);
    if (changes.length === 0) return targets;
    const alterations = changes.flatMap((change) => change.statements);
    let obstacle = `The sink has create: false. Run:\n${alterations.join('\n')}\nIf the pool refuses that, stop the sink and run:`;
    if (options.create) {
      try {
        for (const statement of alterations) await (await this.pool()).run(statement);
        return await this.targets();
      } catch (error) {
        obstacle = `Altering it failed (${messageOf(error)}) If that lasts, stop the sink and run:`;
      }
    }
    const types = changes.map(({ target, type }) => `"${target.name}" to ${type}`).join(', ');
    const reason = `${this.table} must change ${types}. ${obstacle}\n${copyTable(schema, targets, changes, options)}`;
    if (changes.some(({ isNeeded }) => isNeeded)) throw misfitTable(reason);
    this.context.log.warn({ code: 'SYNAPSE_TABLE_MISFIT' }, `Rows that do not fit will be parked. ${reason}`);
    return this.targets();
  }

  /** Undefined if there is no such table. */
  private async describe(schema: PipelineSchema): Promise<TableMapping | undefined> {
    return this.mappingOf(schema, await this.targets());
  }

  private mappingOf(schema: PipelineSchema, targets: TargetColumn[]): TableMapping | undefined {
    return targets.length > 0 ? new TableMapping(this.options.table, schema, targets) : undefined;
  }

  private async targets(): Promise<TargetColumn[]> {
    const { table } = this.options;
    const rows = await (await this.pool()).run(statements.describeColumns(table));
    return rows.map(([name, type, length, precision, scale, collation, nullable, identity, fallback]) => {
      const filled = Boolean(identity) || Boolean(fallback);
      return { name, type, length, precision, scale, collation, nullable, filled } as TargetColumn;
    });
  }
}
