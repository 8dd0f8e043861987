import type { Logger } from '#libs/core/errors';
import type { DuckDBConnection } from '@duckdb/node-api';
import { totalmem } from 'node:os';

const GROWTH = 1.5;
const MOST_TIMES_THE_LIMIT = 8;
/** Long enough for a worker's next attempt, where a statement cannot be repeated in place. */
const KEPT_MS = 300_000;

/**
 * What an engine does for statements that do not fit its memory even by spilling. At the first level they work in small
 * parts on one thread, since each thread of a merge holds a block of every run. Each further level raises the limit.
 * It goes back to none once the sessions that asked have closed.
 */
export class MemoryLimit {
  level = 0;
  private readonly askers = new Set<DuckDBConnection>();
  private askedAt = 0;

  constructor(
    private readonly bytes: number,
    private readonly threads: number,
    private readonly log: Logger,
  ) {}

  /** For a statement that ran out of memory at `failedLevel`. False if nothing is left to try. */
  async relax(connection: DuckDBConnection, failedLevel: number): Promise<boolean> {
    this.askers.add(connection);
    this.askedAt = Date.now();
    if (this.level > failedLevel) return true;
    const [before, after] = [this.bytesAt(this.level), this.bytesAt(this.level + 1)];
    if (this.level > 0 && after === before) return false;
    this.level++;
    if (this.level === 1) await connection.run('SET GLOBAL threads = 1');
    if (after === before) return true;
    this.log.warn(
      { code: 'MEMORY_LIMIT' },
      `A query does not fit in limits.memory, so DuckDB may use ${Math.round(after / 2 ** 20)} MB for some minutes. If this is frequent, raise limits.memory, or write the source with smaller Parquet pages.`,
    );
    await connection.run(`SET GLOBAL memory_limit = '${after}B'`);
    return true;
  }

  release(connection: DuckDBConnection): void {
    this.askers.delete(connection);
  }

  async restoreIfDue(connection: DuckDBConnection): Promise<void> {
    if (this.level === 0 || this.askers.size > 0 || Date.now() - this.askedAt < KEPT_MS) return;
    const { level } = this;
    this.level = 0;
    // DuckDB refuses while more than that is in use.
    await connection
      .run(`SET GLOBAL memory_limit = '${this.bytes}B'; SET GLOBAL threads = ${this.threads}`)
      .catch(() => {
        this.level = Math.max(this.level, level);
        this.askedAt = Date.now();
      });
  }

  /** It rises to no more than half of the container or machine, since a killed process is worse than a stopped pipeline. */
  private bytesAt(level: number): number {
    const machine = Math.min(totalmem(), process.constrainedMemory() || Infinity);
    const most = Math.min(this.bytes * MOST_TIMES_THE_LIMIT, machine / 2);
    return Math.floor(Math.max(this.bytes, Math.min(most, this.bytes * GROWTH ** (level - 1))));
  }
}
