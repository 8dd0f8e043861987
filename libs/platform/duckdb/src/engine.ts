import { silentLogger, type Logger } from '#libs/core/errors';
import { DuckDBInstance } from '@duckdb/node-api';
import { randomUUID } from 'node:crypto';
import { mkdir, readdir, rm, stat } from 'node:fs/promises';
import { availableParallelism, tmpdir } from 'node:os';
import { join } from 'node:path';
import { MemoryLimit } from './memory-limit.js';
import { Session } from './session.js';
import { BlockFile, Staging } from './staging.js';

export interface EngineOptions {
  /** What DuckDB may hold in memory before it spills. */
  memoryBytes?: number;
  scratchFolder?: string;
  /** The bound on spilled data, again on staged rows, and again on files fetched from object storage. */
  scratchBytes?: number;
  /** Takes the warning that a query is given more than `memoryBytes`. */
  log?: Logger;
}

const MIB = 2 ** 20;
/** Below this much memory for each thread, DuckDB's sorts and joins fail instead of spilling. */
const BYTES_PER_THREAD = 80 * MIB;

/** One in-memory DuckDB with a memory limit and a scratch folder of its own, removed on close. */
export class Engine {
  private readonly staging: Staging;

  private constructor(
    private readonly instance: DuckDBInstance,
    readonly scratchFolder: string,
    readonly scratchBytes: number,
    private readonly memory: MemoryLimit,
  ) {
    this.staging = new Staging(scratchFolder, scratchBytes);
  }

  static async open(options: EngineOptions = {}): Promise<Engine> {
    const { memoryBytes = 192 * MIB, scratchBytes = 10_240 * MIB, log = silentLogger } = options;
    const parent = options.scratchFolder ?? join(tmpdir(), `tailrace-${process.getuid?.() ?? 'scratch'}`);
    const folder = join(parent, `${process.pid}-${randomUUID()}`);
    await mkdir(folder, { recursive: true, mode: 0o700 });
    await removeAbandoned(parent);
    const threads = Math.max(1, Math.min(availableParallelism(), Math.floor(memoryBytes / BYTES_PER_THREAD)));
    const instance = await DuckDBInstance.create(':memory:', {
      memory_limit: `${memoryBytes}B`,
      temp_directory: join(folder, 'spill'),
      threads: String(threads),
      autoinstall_known_extensions: 'false',
      autoload_known_extensions: 'false',
      allow_community_extensions: 'false',
      enable_external_file_cache: 'false',
    });
    const engine = new Engine(instance, folder, scratchBytes, new MemoryLimit(memoryBytes, threads, log));
    // Given among the options above, the bound on spilling is reported as set and is not enforced.
    const settings = [
      `max_temp_directory_size = '${scratchBytes}B'`,
      `TimeZone = 'UTC'`,
      `Calendar = 'gregorian'`,
      // The first would turn a list after IN into a join, which gives a scan's rows in another order each time. The second
      // takes a fifth of a small commit's query, and row groups are skipped without it.
      `disabled_optimizers = 'in_clause,statistics_propagation'`,
    ];
    await engine.use((session) => session.run(settings.map((each) => `SET GLOBAL ${each}`).join('; ')));
    return engine;
  }

  /** A connection. Aborting the signal interrupts its running statement. */
  async session(signal?: AbortSignal): Promise<Session> {
    const connection = await this.instance.connect();
    await this.memory.restoreIfDue(connection);
    return new Session(connection, this.staging, this.memory, signal);
  }

  /** Runs `work` on a session of its own, whose temporary tables go with it. */
  async use<T>(work: (session: Session) => Promise<T>, signal?: AbortSignal): Promise<T> {
    const session = await this.session(signal);
    try {
      return await work(session);
    } finally {
      session.close();
    }
  }

  /** A scratch file that outlasts sessions. Close it. */
  blockFile(): BlockFile {
    return new BlockFile(this.staging, join(this.scratchFolder, `${randomUUID()}.blocks`));
  }

  async close(): Promise<void> {
    this.instance.closeSync();
    await rm(this.scratchFolder, { recursive: true, force: true });
  }
}

const startedHere = Date.now() - process.uptime() * 1000;

/** Removes the folders of killed processes. In a container the next process has the same id as the last. */
async function removeAbandoned(parent: string): Promise<void> {
  for (const name of await readdir(parent)) {
    const pid = Number(/^(\d+)-[0-9a-f-]{36}$/.exec(name)?.[1]);
    const folder = join(parent, name);
    if (!pid) continue;
    const abandoned =
      pid === process.pid
        ? ((await stat(folder).catch(() => undefined))?.mtimeMs ?? Infinity) < startedHere - 1000
        : !isAlive(pid);
    if (abandoned) await rm(folder, { recursive: true, force: true });
  }
}

function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code !== 'ESRCH';
  }
}
