import type { SinkContext } from '#libs/contracts/sink';
import { inBackground } from '#libs/core/async';
import type pg from 'pg';
import { from as copyFrom } from 'pg-copy-streams';
import type { PostgresOptions } from '../options.js';
import { cancelStatement } from './cancel-request.js';
import { logIn } from './login.js';
import { Pool } from './pool.js';
import { isRowError, stateOf } from './sql-errors.js';

/** How long a statement may still take once the sink has been told to stop waiting. */
const GRACE_MS = 5000;
/** The server ends a transaction whose client has been silent for this long, and frees its locks. */
const IDLE_IN_TRANSACTION = '60s';
/** How long a transaction waits for a lock while the pool is crowded. So blocked tables never hold all of it for long. */
const CROWDED_LOCK_WAIT_MS = 2000;
const READ_ONLY = '25006';

const COPY_HEADER = Buffer.from('PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0', 'latin1');
const COPY_TRAILER = Buffer.from([0xff, 0xff]);

/** Marks the sink's transactions. The session's own name cannot: a pooler passes it on to other clients. */
export const TRANSACTION_NAME = 'tailrace sink';

/** The first half of the keys of the sink's advisory locks: "tail" in ASCII. */
export const LOCK_SPACE = 0x7461696c;

export type Result<R = Record<string, unknown>> = pg.QueryResult<R & pg.QueryResultRow>;

/**
 * A sink's way to its database. All work happens in transactions and leaves nothing in the session, so each may have
 * another connection: from the pool that the tables of wildcard entries share, or from a pooler.
 */
export class Connection {
  private readonly pool: Pool;
  /** Only during a transaction. */
  private client: pg.Client | undefined;
  private queue: Promise<unknown> = Promise.resolve();
  private closed = false;
  /** How many statements wait for their answer. */
  private pending = 0;
  private hangingUp: Promise<void> | undefined;
  private connecting: AbortController | undefined;
  private readonly onError = (): void => this.hangUp();

  constructor(
    private readonly options: PostgresOptions,
    private readonly context: Pick<SinkContext, 'folder' | 'signal' | 'entry'>,
  ) {
    this.pool = Pool.join(options, context.folder, context.entry !== undefined);
  }

  /**
   * Runs `work` in a transaction, after any that is under way, and commits unless it throws. The `opening`
   * statements travel with BEGIN, and `work` is given their results.
   */
  transaction<T>(
    opening: string[],
    work: (opened: Result[]) => Promise<T>,
    mode: string = 'ISOLATION LEVEL READ COMMITTED',
  ): Promise<T> {
    return this.withClient(async () => {
      const result = await work(await this.begin(mode, opening));
      const { command } = await this.query('COMMIT');
      if (command !== 'COMMIT') throw new Error('the server rolled the transaction back');
      return result;
    });
  }

  /** Runs one query as a read-only transaction, in one round trip. */
  read<R>(query: string): Promise<R[]> {
    return this.withClient(async () => (await this.begin('READ ONLY', [query, 'COMMIT']))[0]!.rows as R[]);
  }

  /** A Buffer among the values is sent in binary form. */
  async query<R = Record<string, unknown>>(text: string, values?: unknown[]): Promise<Result<R>> {
    return this.watch(this.live().query(text, values));
  }

  /** As `query`, with each row as an array. `types` parses each value as it arrives, in place of the driver. */
  async queryArrays<R extends unknown[]>(
    text: string,
    values?: unknown[],
    types?: pg.CustomTypesConfig,
  ): Promise<R[]> {
    return (await this.watch(this.live().query<R>({ text, values, types, rowMode: 'array' }))).rows;
  }

  /** As `query`, with no time limit: for what reads or rewrites a whole table. */
  async queryPatiently(text: string): Promise<Result> {
    return this.watch(this.live().query(text), Infinity);
  }

  /** Hands over each row of a query in COPY's binary form, as it arrives. Its bytes are valid only during the call. */
  async copyOut(query: string, take: (row: Buffer) => void): Promise<void> {
    const { connection } = this.live();
    let isFirst = true;
    let failure: Error | undefined;
    // The protocol has a message for each row. The first also holds the header, and the last is the trailer.
    const onData = ({ chunk }: { chunk: Buffer }): void => {
      const row = isFirst ? chunk.subarray(COPY_HEADER.length) : chunk;
      isFirst = false;
      try {
        if (row.length > COPY_TRAILER.length) take(row);
      } catch (error) {
        failure ??= error as Error;
      }
    };
    connection.on('copyData', onData);
    await this.query(`COPY (${query}) TO STDOUT (FORMAT binary)`).finally(() =>
      connection.off('copyData', onData),
    );
    if (failure) throw failure;
  }

  /** Sends each piece of binary rows as it comes, so the server has work while the next is made. Returns how many it stored. */
  async copy(statement: string, rows: AsyncIterable<Buffer>): Promise<number> {
    const stream = this.live().query(copyFrom(statement));
    let failure: Error | undefined;
    const ended = inBackground(
      new Promise((done, fail) => stream.on('finish', done).on('error', (error) => fail((failure = error)))),
    );
    const send = (bytes: Buffer): Promise<unknown> =>
      failure ? ended : this.watch(Promise.race([ended, new Promise((sent) => stream.write(bytes, sent))]));
    await send(COPY_HEADER);
    try {
      for await (const piece of rows) await send(piece);
    } catch (error) {
      // The server still waits for rows, and would not hear a ROLLBACK.
      if (!failure) this.drop();
      throw error;
    }
    if (!failure) stream.end(COPY_TRAILER);
    await this.watch(ended);
    return stream.rowCount;
  }

  /** Runs `work` under a savepoint. If it returns false or a row makes it fail, it is undone and this is false. */
  async attempt(
    work: () => Promise<unknown>,
    isExpected: (error: unknown) => boolean = isRowError,
  ): Promise<boolean> {
    await this.query('SAVEPOINT attempt');
    const kept = await work().then(
      (result) => result !== false,
      (error: unknown) => {
        if (isExpected(error)) return false;
        throw error;
      },
    );
    await this.query(kept ? 'RELEASE attempt' : 'ROLLBACK TO attempt; RELEASE attempt');
    return kept;
  }

  async close(): Promise<void> {
    const wasClosed = this.closed;
    this.closed = true;
    this.drop();
    await Promise.all([this.hangingUp, wasClosed || this.pool.leave()]);
  }

  /** Lends `work` a connection after any transaction that is under way, and rolls back if it throws. */
  private withClient<T>(work: () => Promise<T>): Promise<T> {
    const run = async (): Promise<T> => {
      if (this.closed) throw new Error('the sink is closed');
      const { signal } = (this.connecting = new AbortController());
      await this.borrow(signal);
      try {
        if (!this.client) await this.connect(signal);
        return await work();
      } catch (error) {
        if (this.client) await this.query('ROLLBACK').catch(() => this.drop());
        if (stateOf(error) === READ_ONLY) this.leaveServer();
        throw error;
      } finally {
        this.pool.release(this.client?.off('error', this.onError));
        this.client = undefined;
      }
    };
    const result = this.queue.then(run);
    this.queue = result.catch(() => undefined);
    return result;
  }

  /** Returns the results of the statements, which travel with BEGIN. */
  private async begin(mode: string, statements: string[]): Promise<Result[]> {
    const { timeout } = this.options;
    const own = [
      `BEGIN ${mode}`,
      `SET LOCAL application_name = '${TRANSACTION_NAME}'`,
      `SET LOCAL idle_in_transaction_session_timeout = '${IDLE_IN_TRANSACTION}'`,
      limitStatements(timeout, this.pool.isCrowded ? CROWDED_LOCK_WAIT_MS : timeout),
    ];
    const results = (await this.query([...own, ...statements].join(';\n'))) as unknown as Result[];
    return results.slice(own.length);
  }

  private async borrow(signal: AbortSignal): Promise<void> {
    const client = await this.watch(this.pool.borrow(signal));
    if (client) this.hold(client);
    if (!this.closed) return;
    this.drop();
    this.pool.release(undefined);
    throw new Error('the sink is closed');
  }

  private async connect(signal: AbortSignal): Promise<void> {
    // Without a listener, a server that hangs up on a connection that nobody holds would end the process.
    const track = (client: pg.Client): void => this.hold(client.on('error', () => undefined));
    try {
      await this.watch(logIn(this.options, { folder: this.context.folder, signal, track }));
    } catch (error) {
      this.drop();
      throw error;
    }
  }

  private hold(client: pg.Client): void {
    this.client?.off('error', this.onError);
    this.client = client.on('error', this.onError);
  }

  /** After a failover, only a new connection finds the server that takes writes. */
  private leaveServer(): void {
    this.drop();
    this.pool.closeIdle();
  }

  private live(): pg.Client {
    if (!this.client) throw new Error('the connection was lost');
    return this.client;
  }

  /** Gives up the connection, or the wait for one. */
  private drop(): void {
    this.connecting?.abort();
    this.hangUp();
  }

  /** A pooler passes a cancel request on only while the client is connected, so that goes first. */
  private hangUp(): void {
    const client = this.client?.off('error', this.onError);
    this.client = undefined;
    const hangUp = (): void => void client?.connection.stream.destroy();
    if (client && this.pending > 0) this.hangingUp = cancelStatement(client).then(hangUp);
    else hangUp();
  }

  /** Gives up on the connection if the answer takes too long. */
  private watch<T>(answer: Promise<T>, limitMs: number = this.options.timeout): Promise<T> {
    const { signal } = this.context;
    return new Promise((resolve, reject) => {
      const timers: NodeJS.Timeout[] = [];
      const giveUpAfter = (ms: number): void => {
        const giveUp = (): void => {
          this.drop();
          reject(new Error(`the server gave no answer in ${ms} ms`));
        };
        if (Number.isFinite(ms)) timers.push(setTimeout(giveUp, ms));
      };
      const hurry = (): void => giveUpAfter(GRACE_MS);
      this.pending++;
      giveUpAfter(limitMs);
      if (signal.aborted) hurry();
      else signal.addEventListener('abort', hurry);
      const settle = (): void => {
        this.pending--;
        timers.forEach(clearTimeout);
        signal.removeEventListener('abort', hurry);
      };
      answer.finally(settle).then(resolve, reject);
    });
  }
}

/**
 * Has the server give up on a statement a little before the sink would, and on a lock before that, so that the error
 * says which it was. Lower limits of the role's stay.
 */
function limitStatements(timeoutMs: number, lockWaitMs: number): string {
  const lower = (setting: string, ms: string): string =>
    `least(nullif(extract(epoch FROM current_setting('${setting}')::interval) * 1000, 0), ${ms})::integer`;
  return `SELECT set_config('statement_timeout', ms::text, true),
      set_config('lock_timeout', ${lower('lock_timeout', `ms * 0.8, ${lockWaitMs}`)}::text, true)
    FROM (SELECT ${lower('statement_timeout', String(timeoutMs * 0.9))} AS ms OFFSET 0) limits`;
}
