import type { OnProgress, Progress } from '#libs/core/async';
import { createLogger, type Logger } from '#libs/core/errors';
import { printable } from '#libs/engine/host/process';
import type { Report } from '#libs/engine/pipeline';
import { clearScreenDown, moveCursor } from 'node:readline';
import { atMost, barLines, figuresOf, type Estimated } from '../progress/progress-text.js';
import { progressOfSinks } from '../progress/run-progress.js';
import { TimeLeft } from '../progress/time-left.js';

const REDRAW_MS = 200;
/** Work that ends sooner shows nothing. */
const FIRST_BARS_MS = 600;
const FIRST_LINE_MS = 5000;
const LINE_EVERY_MS = 10_000;
const MOST_LINES = 5;

/** A command's standard error: readable lines above progress bars on a terminal, and JSON lines anywhere else. */
export class Display {
  readonly log: Logger;
  private drawn = 0;
  private timer: NodeJS.Timeout | undefined;
  private shown: Estimated[] = [];

  constructor(private readonly out: NodeJS.WriteStream = process.stderr) {
    this.log = createLogger(undefined, { write: (line: string) => this.line(line.trimEnd()) });
  }

  /** Takes one line of a service's log. */
  readonly line = (json: string): void => {
    if (!this.out.isTTY) return void this.out.write(`${json}\n`);
    this.above(() => this.out.write(`${printable(readable(json))}\n`));
  };

  /** Runs something that prints, with the bars out of its way. */
  above(print: () => void): void {
    this.erase();
    print();
    this.draw();
  }

  /** Shows what `read` gives until `close`. Work that `ends` has a total and a time left, and a line now and then off a terminal. */
  showProgress(read: () => readonly Progress[], { ends }: { ends: boolean }): void {
    const { out, log } = this;
    this.close();
    if (!out.isTTY && !ends) return;
    const timeLeft = new TimeLeft();
    let dueAt = Date.now() + (!out.isTTY ? FIRST_LINE_MS : ends ? FIRST_BARS_MS : 0);
    const look = (): void => {
      const all = atMost(out.isTTY ? Math.max(1, (out.rows || 24) - 2) : MOST_LINES, read()).map((each) =>
        ends ? { ...each, ends, secondsLeft: timeLeft.secondsFor(each) } : each,
      ) as Estimated[];
      if (Date.now() < dueAt) return;
      if (out.isTTY) return this.above(() => (this.shown = all));
      for (const each of all) {
        const { label, done, total, secondsLeft } = each;
        log.info({ progress: { label, done, total, secondsLeft } }, `${label}: ${figuresOf(each)}`);
        dueAt = Date.now() + LINE_EVERY_MS;
      }
    };
    this.timer = setInterval(look, REDRAW_MS).unref();
  }

  /** Shows the progress that some work reports, and clears it when that ends. Print the result afterwards. */
  async withProgress<T>(work: (onProgress: OnProgress) => Promise<T>): Promise<T> {
    let last: Progress[] = [];
    this.showProgress(() => last, { ends: true });
    try {
      return await work((...progress) => void (last = progress));
    } finally {
      this.close();
    }
  }

  close(): void {
    clearInterval(this.timer);
    this.erase();
    this.shown = [];
  }

  private erase(): void {
    if (this.drawn === 0) return;
    moveCursor(this.out, 0, -this.drawn);
    clearScreenDown(this.out);
    this.drawn = 0;
  }

  private draw(): void {
    const columns = (this.out.columns || 80) - 1;
    const lines = barLines(this.shown, columns);
    this.out.write(lines.map((line) => `${printable(line).slice(0, columns)}\n`).join(''));
    this.drawn = lines.length;
  }
}

function readable(json: string): string {
  try {
    const { time, level, pipeline, sink, role, msg } = JSON.parse(json) as Record<string, string | undefined>;
    const who = pipeline ? `${pipeline}/${sink ?? role}: ` : '';
    return `${new Date(time!).toTimeString().slice(0, 8)} ${level === 'info' ? '' : `${level} `}${who}${msg}`;
  } catch {
    return json;
  }
}

/** The bars of a run that has no end. */
export function progressLines(reports: readonly Report[]): string[] {
  return barLines(progressOfSinks(reports));
}
