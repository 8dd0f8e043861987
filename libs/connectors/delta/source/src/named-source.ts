import type { DeltaTable } from '#libs/connectors/delta/log';
import { HISTORY_LOST, type Source, type SourceContext, type Step } from '#libs/contracts/source';
import { sleep } from '#libs/core/async';
import type { Column } from '#libs/core/change';
import { addFinding, hasCode, type Finding } from '#libs/core/errors';
import type { Json } from '#libs/core/text';
import { describeLocation } from '#libs/platform/storage';
import { DeltaSource } from './delta-source.js';
import { NamedTable } from './named-table.js';
import type { DeltaSourceOptions } from './options.js';
import { parsePosition } from './position.js';

/** How often an idle source looks its name up. With the renewals of credentials, that is under one call a minute. */
export const NAME_MAX_AGE_MS = 70_000;
/** Each poll of a catalog-managed table is a call to the catalog. */
const MANAGED_POLL_MS = 250;

/**
 * The Delta source of whichever table a name stands for. Its positions are those of a source by path, so a replaced
 * table shows as one with another id, and a pipeline may move between `path` and `table`.
 */
export class NamedSource implements Source, Pick<DeltaSource, keyof DeltaSource> {
  private current: { table: DeltaTable; source: DeltaSource } | undefined;
  private listener: (() => void) | undefined;
  private idleAt = -Infinity;

  static async open(options: DeltaSourceOptions, context: SourceContext): Promise<NamedSource> {
    return new NamedSource(await NamedTable.open(options, context), options, context);
  }

  private constructor(
    private readonly named: NamedTable,
    private readonly options: DeltaSourceOptions,
    private readonly context: SourceContext,
  ) {}

  get defaultKey(): string[] | undefined {
    return this.named.entry.primaryKey;
  }

  columns(): Promise<Column[]> {
    return this.use((source) => source.columns());
  }

  async next(position: Json | undefined): Promise<Step | undefined> {
    const restMs = this.named.isCatalogManaged ? this.idleAt + MANAGED_POLL_MS - performance.now() : 0;
    if (restMs > 0) await sleep(restMs, this.context.signal);
    const step = await this.step(async (source) => {
      const step = await source.next(position);
      if (!step || step.caughtUp) this.named.requireLatest(step?.version ?? parsePosition(position!).version);
      return step;
    });
    if (!step) this.idleAt = performance.now();
    return step;
  }

  replay(plan: Json): Promise<Step> {
    return this.step((source) => source.replay(plan));
  }

  snapshot(previous: Json | undefined, options?: { acceptReplaced?: boolean }): Promise<Step> {
    return this.step(async (source) => {
      const step = await source.snapshot(previous, options);
      this.named.requireLatest(step.version);
      return step;
    });
  }

  laterSnapshot(position: Json, isEnough: (rows: number) => boolean): Promise<Step | undefined> {
    return this.step((source) => source.laterSnapshot(position, isEnough));
  }

  /** Another table or another primary key may put a refusal right, as a commit may. */
  async head(): ReturnType<DeltaSource['head']> {
    const head = await this.use((source) => source.head());
    const { id, primaryKey } = this.named.entry;
    return { ...head, mark: `${head.mark} ${id} ${primaryKey}` };
  }

  commitAt(position: Json): ReturnType<DeltaSource['commitAt']> {
    return this.use((source) => source.commitAt(position)).catch((error: unknown) => {
      if (hasCode(error, HISTORY_LOST)) return undefined;
      throw error;
    });
  }

  onNews(listener: () => void): void {
    this.listener = listener;
    this.current?.source.onNews(listener);
  }

  async check(): Promise<Finding[]> {
    const findings: Finding[] = [];
    const isReadable = await addFinding(findings, 'catalog', async () => {
      await this.columns();
      const { fullName, location, primaryKey } = this.named.entry;
      const kind = this.named.isCatalogManaged ? 'a catalog-managed table' : 'a table';
      const key = primaryKey ? `the primary key ${primaryKey.join(', ')}` : 'no primary key';
      return `${fullName} is ${kind} at ${describeLocation(location!)}, with ${key}.`;
    });
    return isReadable ? [...findings, ...(await this.use((source) => source.check()))] : findings;
  }

  async close(): Promise<void> {
    await this.current?.source.close();
  }

  /** The name is looked up after a step was read, so that no commit to a table that has lost the name gets through. */
  private step<T extends Step | undefined>(read: (source: DeltaSource) => Promise<T>): Promise<T> {
    return this.use(async (source) => {
      const step = await read(source);
      try {
        if (step) await this.named.confirm();
        return step;
      } catch (error) {
        await step?.release?.();
        throw error;
      }
    });
  }

  private use<T>(work: (source: DeltaSource) => Promise<T>): Promise<T> {
    return this.named.read(NAME_MAX_AGE_MS, async (table) => {
      if (this.current?.table !== table) {
        await this.close();
        this.current = { table, source: new DeltaSource(table, this.options, this.context.pipeline) };
        if (this.listener) this.current.source.onNews(this.listener);
      }
      return work(this.current.source);
    });
  }
}
