import type pg from 'pg';
import type { PostgresOptions } from '../options.js';

/** With a second replica that is idle, or a command beside it, a database sees no more than ten. */
const MOST_CONNECTIONS = 8;
/** All idle connections but one are closed after this long. */
const IDLE_MS = 10_000;
const GOODBYE_MS = 1000;

const shared = new Map<string, Pool>();

/**
 * Lends connections, one transaction at a time and in the order of asking. It makes none itself: a borrower that is
 * given no connection has the right to open one, with the password or token of that moment.
 */
export class Pool {
  private readonly idle: { client: pg.Client; timer: NodeJS.Timeout; forget(): void }[] = [];
  private readonly waiting = new Set<() => void>();
  private readonly closing = new Set<Promise<void>>();
  private lent = 0;
  private members = 0;

  private constructor(private readonly key?: string) {}

  /** Sinks that are to share have one pool in a process if they sign in alike. Each must {@link leave}. */
  static join({ url, auth, tls }: PostgresOptions, folder: string, isShared: boolean): Pool {
    const key = isShared ? JSON.stringify([url, auth, tls, folder]) : undefined;
    const pool = (key && shared.get(key)) || new Pool(key);
    if (key) shared.set(key, pool);
    pool.members++;
    return pool;
  }

  /** More than half of it is lent, so one more long wait would be at the others' cost. */
  get isCrowded(): boolean {
    return this.lent > MOST_CONNECTIONS / 2;
  }

  /** Unless it rejects, which it does when the signal aborts, {@link release} must follow. */
  borrow(signal: AbortSignal): Promise<pg.Client | undefined> {
    return new Promise((resolve, reject) => {
      const serve = (): void => {
        this.waiting.delete(serve);
        signal.removeEventListener('abort', giveUp);
        this.lent++;
        resolve(this.takeIdle(this.idle.length - 1));
      };
      const giveUp = (): void => {
        this.waiting.delete(serve);
        reject(new Error('no connection became free'));
      };
      if (this.lent < MOST_CONNECTIONS) return serve();
      this.waiting.add(serve);
      signal.addEventListener('abort', giveUp);
    });
  }

  /** `client` is outside any transaction, or undefined if it was lost. */
  release(client: pg.Client | undefined): void {
    this.lent--;
    if (client) this.keep(client);
    const [next] = this.waiting;
    next?.();
  }

  /** For when the server may no longer be the one to write to. */
  closeIdle(): void {
    while (this.idle.length > 0) this.close(this.takeIdle(0)!);
  }

  async leave(): Promise<void> {
    if (--this.members > 0) return;
    if (this.key) shared.delete(this.key);
    this.closeIdle();
    await Promise.all(this.closing);
  }

  private keep(client: pg.Client): void {
    const remove = (): unknown => this.takeIdle(this.idle.findIndex((each) => each.client === client));
    const forget = (): void => void (remove() && client.connection.stream.destroy());
    const expire = (): void => void (this.idle.length > 1 && remove() && this.close(client));
    client.on('error', forget);
    this.idle.push({ client, timer: setTimeout(expire, IDLE_MS).unref(), forget });
  }

  private takeIdle(index: number): pg.Client | undefined {
    const [taken] = index < 0 ? [] : this.idle.splice(index, 1);
    clearTimeout(taken?.timer);
    return taken?.client.off('error', taken.forget);
  }

  private close(client: pg.Client): void {
    const closed = new Promise<void>((done) => {
      const timer = setTimeout(done, GOODBYE_MS);
      const end = (): void => (clearTimeout(timer), done());
      client.end().then(end, end);
    }).then(() => {
      client.connection.stream.destroy();
      this.closing.delete(closed);
    });
    this.closing.add(closed);
  }
}
