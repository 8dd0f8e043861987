import {
  CosmosConnection,
  finding,
  type ConnectionContext,
  type ContainerFacts,
  type CosmosDocument,
} from '#libs/connectors/cosmos/client';
import type {
  Batch,
  Change,
  DifferenceKind,
  Refusal,
  Sink,
  SinkContext,
  TargetPlan,
} from '#libs/contracts/sink';
import { stableDigest, type Order, type PipelineSchema, type Row } from '#libs/core/change';
import type { Finding } from '#libs/core/errors';
import { BATCH_SECONDS, BatchSize } from './batch-size.js';
import { createContainer, partitionKeyFor } from './container-setup.js';
import { DocumentWriter, isRefusal } from './document-writer.js';
import { deleteOf, formerKeySchemas } from './former-keys.js';
import { Layout } from './layout.js';
import { containerGone } from './operations.js';
import type { CosmosSinkOptions } from './options.js';
import { Reviser, type Write } from './revision.js';
import { typeFit } from './type-fit.js';
import { freePaths } from './unique-keys.js';
import { UNIQUE_KEY } from './write-attempt.js';

const MOST_BATCH_ROWS = 5000;
/** How often a batch's rows are tried again while unique values pass between them. The parked rows' retries go on from there. */
const MOST_UNIQUE_PASSES = 8;
/** A stamp's time is rounded down, and so is the server's clock that it comes from. */
const STAMP_TIME_ERROR_SECONDS = 2;
const SCAN_PAGE_ROWS = 1000;

type Context = ConnectionContext & Pick<SinkContext, 'pipeline' | 'isFormerPipeline'>;

interface Target {
  layout: Layout;
  reviser: Reviser;
}

/** Keeps a container in step with a pipeline. It stores no offsets: each document's stamp holds its order. */
export class CosmosSink implements Sink {
  /** Only a document with a stamp is safe from an older write. */
  readonly rewritesEqualRows = true;
  readonly namesColumnsInRows = true;
  private readonly writer: DocumentWriter;
  private readonly batchSize = new BatchSize();
  private facts: ContainerFacts | undefined;
  private prepared: Target | undefined;

  static async open(options: CosmosSinkOptions, context: Context): Promise<CosmosSink> {
    return new CosmosSink(await CosmosConnection.open(options, context), options, context);
  }

  private constructor(
    private readonly connection: CosmosConnection,
    private readonly options: CosmosSinkOptions,
    private readonly context: Context,
  ) {
    this.writer = new DocumentWriter(connection, context.signal);
  }

  async prepare(schema: PipelineSchema): Promise<void> {
    this.prepared = await this.targetFor(schema);
    if (!this.facts) {
      await createContainer(this.connection, partitionKeyFor(undefined, this.options), this.options);
      this.prepared = await this.targetFor(schema);
    }
    await this.connection.attempt('read', () => this.connection.ranges.keepFresh());
    await this.connection.refreshBudget();
    await this.deleteFormerKeys(this.prepared);
  }

  async plan(schema: PipelineSchema): Promise<TargetPlan> {
    await this.targetFor(schema);
    const { database, container } = this.options;
    // A document that will expire is written all the same.
    const leaves = this.tolerates().filter((kind) => kind !== 'missing');
    if (this.facts) return { statements: [], leaves };
    const paths = partitionKeyFor(undefined, this.options).join(', ');
    return {
      statements: [`CREATE CONTAINER "${database}"."${container}" PARTITION KEY (${paths})`],
      offsets: new Map(),
      leaves,
    };
  }

  claim(): Promise<undefined> {
    return Promise.resolve(undefined);
  }

  /** A restore keeps a container's resource id, and so may a restore into another account. */
  async identity(): Promise<string> {
    const facts = await this.connection.describe();
    if (!facts) throw containerGone(this.connection);
    return stableDigest(
      JSON.stringify([new URL(this.options.endpoint).hostname, facts.rid, facts.instance]),
      12,
    );
  }

  async apply(batch: Batch): Promise<void> {
    await this.connection.refreshBudget();
    const begun = performance.now();
    const refusals = await this.writeInPasses(batch.changes);
    this.batchSize.observe(batch.changes.length, (performance.now() - begun) / 1000);
    if (refusals.length > 0) await batch.park(refusals);
  }

  batchRows(): number {
    const affordable = Math.ceil(this.writer.writesPerSecond * BATCH_SECONDS);
    return Math.min(affordable, this.batchSize.rows, MOST_BATCH_ROWS);
  }

  /** That of the busiest physical partition, which is what holds the sink back. */
  throttleUse(): number {
    const { budget, ranges } = this.connection;
    return Math.max(budget.use(), ...ranges.all.map((range) => range.budget.use()));
  }

  async *scan(schema: PipelineSchema): AsyncIterable<Row[]> {
    const { layout, reviser } = await this.targetFor(schema);
    if (!this.facts) return;
    let strangers = 0;
    for await (const documents of this.documents()) {
      const rows: Row[] = [];
      for (const document of documents) {
        const key = layout.addressing.keyOf(document);
        const row = key && reviser.rowIn(document, key);
        if (row) rows.push(row);
        if (!key) strangers++;
      }
      if (documents.length > 0) yield rows;
    }
    if (strangers > 0) {
      this.context.log.warn(
        `${strangers} documents of ${this.connection.name} have an id that no key gives. They were not compared.`,
      );
    }
  }

  async lookup(schema: PipelineSchema, keys: Row[]): Promise<Row[]> {
    const { layout, reviser } = await this.targetFor(schema);
    if (!this.facts) return [];
    const rows: Row[] = [];
    await this.readKeys(layout, keys, (document, at) => {
      const row = reviser.rowIn(document, keys[at]!);
      if (row) rows.push(row);
    });
    return rows;
  }

  async normalize(schema: PipelineSchema, rows: Row[]): Promise<Row[]> {
    const { layout } = await this.targetFor(schema);
    return rows.map((row) => {
      try {
        return layout.rowOf(layout.keyOfRow(row), layout.fieldsOf(row, ''));
      } catch (error) {
        if (isRefusal(error)) return row;
        throw error;
      }
    });
  }

  tolerates(): DifferenceKind[] {
    const { facts, prepared } = this;
    const hasTtl = prepared?.layout.valueFields.includes('ttl');
    const expires = facts?.expiresAll || (facts?.expiresItems && hasTtl);
    return [
      ...(expires ? (['missing'] as const) : []),
      ...(this.options.strategy === 'createOnly' ? (['different', 'extra'] as const) : []),
    ];
  }

  async wasRestored(lost: Change[]): Promise<boolean> {
    const { layout, reviser } = this.prepared!;
    let isOlder = false;
    const keys = lost.map(({ key }) => key);
    await this.readKeys(layout, keys, (document, at) => {
      isOlder ||= reviser.predates(document, lost[at]!.stamp.order);
    });
    return isOlder;
  }

  async ordersWritten(keys: Row[], since: number): Promise<(Order | undefined)[]> {
    const { layout, reviser } = this.prepared!;
    const orders: (Order | undefined)[] = keys.map(() => undefined);
    await this.readKeys(layout, keys, (document, at) => {
      orders[at] = reviser.orderSince(document, since / 1000 - STAMP_TIME_ERROR_SECONDS);
    });
    return orders;
  }

  async check(schema: PipelineSchema): Promise<Finding[]> {
    const { connection, options } = this;
    const reached = await finding('connection', async () => {
      this.facts = await connection.describe();
      return `Reached ${new URL(options.endpoint).host}.`;
    });
    if (reached.outcome === 'failed') return [reached];
    const fit = await finding('container and partition key', async () => {
      await this.targetFor(schema);
      const partitioned = `partitioned by [${partitionKeyFor(this.facts, options).join(', ')}], which the key covers`;
      if (this.facts) return `The container is ${partitioned}.`;
      return options.auth.type === 'key'
        ? `The container will be created, ${partitioned}.`
        : {
            warning:
              'The container does not exist, and no data-plane role can create it. Create it beforehand.',
          };
    });
    const findings = [reached, fit, typeFit(schema)];
    if (!this.facts) return findings;
    const levels = this.facts.partitionKey.length;
    const writable = await finding('permission to write', async () => {
      await this.writer.probe(levels);
      return 'A conditional delete of no document was allowed.';
    });
    return [...findings, writable, await connection.checkBudget()];
  }

  close(): Promise<void> {
    this.connection.close();
    return Promise.resolve();
  }

  private async targetFor(schema: PipelineSchema): Promise<Target> {
    this.facts ??= await this.connection.describe();
    const layout = new Layout(schema, partitionKeyFor(this.facts, this.options), this.options);
    const { pipeline, isFormerPipeline } = this.context;
    const uniquePaths = this.facts && freePaths(this.facts.uniqueKeys, this.facts.partitionKey);
    return { layout, reviser: new Reviser(pipeline, layout, this.options, isFormerPipeline, uniquePaths) };
  }

  /** Calls `found` with the document of each key that has one, and the key's position. */
  private async readKeys(
    { addressing }: Layout,
    keys: Row[],
    found: (document: CosmosDocument, at: number) => void,
  ): Promise<void> {
    await this.connection.refreshBudget();
    const wanted = keys
      .map((key, at) => ({ at, address: addressing.addressOf(key) }))
      .filter(({ address }) => !addressing.flawOf(address));
    await this.writer.read(wanted, (document, { at }) => found(document, at));
  }

  private async *documents(): AsyncGenerator<CosmosDocument[]> {
    const pages = this.connection.container.items.readAll<CosmosDocument>({ maxItemCount: SCAN_PAGE_ROWS });
    while (pages.hasMoreResults()) {
      await this.connection.refreshBudget();
      const page = await this.connection.attempt('read', () => pages.fetchNext());
      yield (page.resources as CosmosDocument[] | undefined) ?? [];
    }
  }

  /** Deletes this pipeline's rows at addresses that only a former type of the key gives. */
  private async deleteFormerKeys({ layout: present }: Target): Promise<void> {
    const schemas = formerKeySchemas(present.schema, partitionKeyFor(this.facts, this.options));
    if (schemas.length === 0) return;
    const formers = await Promise.all(schemas.map((schema) => this.targetFor(schema)));
    for await (const documents of this.documents()) {
      let strangers = documents.filter((document) => !present.addressing.keyOf(document));
      for (const { layout, reviser } of formers) {
        const deletes = strangers.map((it) => deleteOf(it, layout.addressing, this.context.pipeline));
        strangers = strangers.filter((_, at) => !deletes[at]);
        const writes = deletes.filter((write) => write !== undefined);
        const [refusal] = (await this.writer.write(writes, reviser)).values();
        if (refusal) throw refusal;
      }
    }
  }

  /** A unique value may pass from one row of the batch to another, so clashing rows are tried again while others get through. */
  private async writeInPasses(changes: Change[]): Promise<Refusal[]> {
    const final: Refusal[] = [];
    for (let pass = 1; ; pass++) {
      const refusals = await this.writeAll(changes);
      const clashes = refusals.filter(({ code }) => code === UNIQUE_KEY);
      if (clashes.length === 0 || pass === MOST_UNIQUE_PASSES) return [...final, ...refusals];
      const isStuck = refusals.length === changes.length;
      changes = clashes.map(({ change }) => change);
      // The next pass finds the rows of a swap written.
      const swapped = (isStuck || pass === MOST_UNIQUE_PASSES - 1) && (await this.swap(changes));
      if (isStuck && !swapped) return [...final, ...refusals];
      final.push(...refusals.filter(({ code }) => code !== UNIQUE_KEY));
    }
  }

  private swap(changes: Change[]): Promise<boolean> {
    const writes = changes.flatMap((change) => this.writeOf(change) ?? []);
    return this.writer.swap(writes, this.prepared!.reviser);
  }

  private async writeAll(changes: Change[]): Promise<Refusal[]> {
    const refusals: Refusal[] = [];
    const writes = new Map<Write, Change>();
    for (const change of changes) {
      try {
        const write = this.writeOf(change);
        if (write) writes.set(write, change);
      } catch (error) {
        if (!isRefusal(error)) throw error;
        refusals.push({ change, code: error.code, reason: error.reason });
      }
    }
    for (const [write, { code, reason }] of await this.writer.write(
      [...writes.keys()],
      this.prepared!.reviser,
    ))
      refusals.push({ change: writes.get(write)!, code, reason });
    return refusals;
  }

  /** Undefined for a delete that has nothing to do. */
  private writeOf({ key, row, stamp }: Change): Write | undefined {
    const { layout } = this.prepared!;
    const address = layout.addressing.addressOf(key);
    const flaw = layout.addressing.flawOf(address);
    if (!row && (flaw || this.options.strategy === 'createOnly')) return undefined;
    if (flaw) throw flaw;
    return { key, address, order: stamp.order, fields: row ? layout.fieldsOf(row, address.id) : undefined };
  }
}
