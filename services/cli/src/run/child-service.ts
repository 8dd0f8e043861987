import { Backoff, Bell, sleep } from '#libs/core/async';
import { TailraceError } from '#libs/core/errors';
import type { Report, Role } from '#libs/engine/pipeline';
import { fork, type ChildProcess } from 'node:child_process';
import { createInterface } from 'node:readline';
import type { ChildOrder, FromChild, ToChild } from './child-protocol.js';
import type { Display } from './display.js';
import type { Part, RunningService } from './services.js';

const COUNTS = ['written', 'deleted', 'rejected', 'failures'] as const;
const MOST_CRASHES_IN_A_DRAIN = 3;

/** A service in a child process, which is started again if it dies. */
export class ChildService implements RunningService {
  readonly name: Role;
  private child!: ChildProcess;
  private current: Report[] = [];
  private drains = { asked: 0, ended: 0 };
  private crashes = 0;
  private readonly news = new Bell();
  private readonly stopping = new AbortController();
  private readonly living: Promise<void>;

  constructor(
    private readonly part: Part,
    private readonly order: ChildOrder,
    private readonly display: Display,
    /** The last reports of the processes before this one, whose counts still belong in the summary. */
    private earlier: Report[] = [],
  ) {
    this.name = part.role;
    this.living = this.keepAlive();
  }

  reports(): Report[] {
    if (this.current.length === 0) return this.earlier;
    const workerOf = ({ pipeline, sink }: Report): string => `${pipeline}/${sink}`;
    const earlier = new Map(this.earlier.map((report) => [workerOf(report), report]));
    return this.current.map((report) => {
      const totals = COUNTS.map((count) => [
        count,
        report[count] + (earlier.get(workerOf(report))?.[count] ?? 0),
      ]);
      return { ...report, ...Object.fromEntries(totals) } as Report;
    });
  }

  async drain(): Promise<void> {
    const number = ++this.drains.asked;
    const crashesBefore = this.crashes;
    this.send({ drain: number });
    while (this.drains.ended < number && !this.stopping.signal.aborted) {
      if (this.crashes - crashesBefore >= MOST_CRASHES_IN_A_DRAIN) {
        throw new TailraceError(
          'SERVICE_CRASHED',
          `The ${this.name} service keeps ending. Its last words are in the log above.`,
        );
      }
      await this.news.wait(Infinity, this.stopping.signal);
    }
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    this.send({ stop: true });
    await this.living;
  }

  kill(): void {
    this.child.kill('SIGKILL');
  }

  private send(message: ToChild): void {
    // A child that has just died gets its orders again when it is restarted.
    if (this.child.connected) this.child.send(message, () => undefined);
  }

  private async keepAlive(): Promise<void> {
    const backoff = new Backoff(200, 10_000);
    while (!this.stopping.signal.aborted) {
      const { service } = this.part;
      this.child = fork(new URL('child.js', import.meta.url), [service], {
        stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
      });
      createInterface({ input: this.child.stderr! }).on('line', this.display.line);
      this.child.on('message', ({ reports, drained }: FromChild) => {
        this.current = reports;
        if (drained === undefined) return;
        this.drains.ended = Math.max(this.drains.ended, drained);
        this.news.ring();
      });
      this.send({ start: this.order });
      if (this.drains.ended < this.drains.asked) this.send({ drain: this.drains.asked });
      const end = await new Promise((ended) =>
        this.child.on('error', ended).on('close', (code, signal) => ended(signal ?? code)),
      );
      if (this.stopping.signal.aborted) return;
      this.display.log.error(
        { code: 'SERVICE_CRASHED' },
        `The ${service} service ended (${String(end)}); starting it again`,
      );
      [this.earlier, this.current] = [this.reports(), []];
      this.crashes++;
      this.news.ring();
      await sleep(backoff.next(), this.stopping.signal);
    }
  }
}
