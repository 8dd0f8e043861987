import type { SinkContext } from '#libs/contracts/sink';
import type { Column, Row } from '#libs/core/change';
import { hasCode, messageOf, TailraceError } from '#libs/core/errors';
import { Engine, quoteText } from '#libs/platform/duckdb';
import { openStore, type Store } from '#libs/platform/storage';
import { randomUUID } from 'node:crypto';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { ROW_REFUSED } from '../connection/pool-errors.js';
import type { Pool } from '../connection/pool.js';
import type { SynapseOptions } from '../options.js';
import { copyIntoStage, countStaged, createStage, dropStage, stagedName } from '../table/table-statements.js';
import { planStages, type Stage, type StagedKind } from './stages.js';
import { stagingAccess, withoutSecret, type StagingAccess } from './staging-access.js';

const STAGED_FILE = /\/p(\d+)-[0-9a-f-]{36}\.parquet$/;

/** Brings rows into the session's staging tables, by way of Parquet files in the staging folder. */
export class Staging {
  private engine: Engine | undefined;
  private readonly folder: string;

  private constructor(
    private readonly store: Store,
    private readonly access: StagingAccess,
    private readonly context: SinkContext,
  ) {
    this.folder = [context.pipeline, context.sink].map((name) => name.replace(/[^\w-]/g, '-')).join('/');
  }

  static async open({ staging }: SynapseOptions, context: SinkContext): Promise<Staging> {
    const access = stagingAccess(staging);
    return new Staging(await openStore(staging.path, staging.storage, context), access, context);
  }

  /** Files are named after `partition`, so that the partition's next owner removes them if this process dies. */
  async load(pool: Pool, kinds: StagedKind[], rows: Row[], partition: number): Promise<Stage[]> {
    const stages = planStages(kinds, rows);
    for (const stage of stages) {
      const path = `${this.folder}/p${partition}-${randomUUID()}.parquet`;
      await pool.run(dropStage(stage));
      await pool.run(createStage(stage));
      try {
        await this.upload(path, kinds, stage.rows);
        await this.copy(pool, `${this.access.url}/${path}`, stage);
      } finally {
        await this.store.delete(path).catch((error: unknown) => {
          this.context.log.warn(`A staging file is left until the sink next starts: ${messageOf(error)}`);
        });
      }
    }
    return stages;
  }

  /** Deletes what earlier owners of these partitions left. */
  async clean(partitions: number[]): Promise<void> {
    for await (const { path } of this.store.list(this.folder)) {
      if (partitions.includes(Number(STAGED_FILE.exec(path)?.[1]))) await this.store.delete(path);
    }
  }

  async close(): Promise<void> {
    await this.engine?.close();
  }

  private async upload(path: string, kinds: StagedKind[], rows: Row[]): Promise<void> {
    const { limits, signal } = this.context;
    const engine = (this.engine ??= await Engine.open({
      memoryBytes: limits.memory,
      scratchFolder: limits.scratchFolder,
      scratchBytes: limits.scratch,
    }));
    const columns: Column[] = kinds.map((kind, i) => ({
      name: stagedName(i),
      type: { kind: kind === 'text' || kind === 'ascii' ? 'string' : kind },
    }));
    const file = join(engine.scratchFolder, 'batch.parquet');
    try {
      await engine.use(async (session) => {
        const table = await session.createTable(columns);
        await session.append(table, rows);
        await session.run(
          `COPY ${table} TO ${quoteText(file)} (FORMAT parquet, COMPRESSION snappy, PARQUET_VERSION V1)`,
        );
      }, signal);
      await this.store.upload(path, file);
    } finally {
      await rm(file, { force: true });
    }
  }

  private async copy(pool: Pool, url: string, stage: Stage): Promise<void> {
    const { credential } = this.access;
    const failed = (cause: string): TailraceError =>
      new TailraceError(
        'SYNAPSE_COPY_FAILED',
        `COPY INTO from ${url}, as ${credential.identity}, failed. ${cause}`,
        { action: 'retry' },
      );
    try {
      await pool.run(copyIntoStage(stage, url, credential));
    } catch (error) {
      this.context.signal.throwIfAborted();
      const said = withoutSecret(
        error instanceof TailraceError ? error.reason : messageOf(error),
        credential.secret,
      );
      throw hasCode(error, 'SYNAPSE_DENIED', 'SYNAPSE_REFUSED', ROW_REFUSED)
        ? new TailraceError(error.code, said)
        : failed(said);
    }
    // COPY succeeds on a path that matches no file.
    const loaded = Number((await pool.run(countStaged(stage)))[0]?.[0]);
    if (loaded !== stage.rows.length)
      throw failed(
        `It loaded ${loaded} of ${stage.rows.length} rows. Check that the pool can read the file.`,
      );
  }
}
