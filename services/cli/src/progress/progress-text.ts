import type { Progress } from '#libs/core/async';
import { count } from '#libs/engine/host/process';

const BAR_WIDTH = 20;
/** What a line needs after its label, up to the time left. */
const FIGURES_WIDTH = 62;
const SHORTEST_LABEL = 16;

/** Work that has an end shows its total, and its time left once that is known. */
export interface Estimated extends Progress {
  ends?: boolean;
  secondsLeft?: number;
}

export function figuresOf({ done, total, unit = 'rows', note, ends, secondsLeft }: Estimated): string {
  const ofTotal = ends && total ? ` of ${count(Math.max(done, total))}` : '';
  const left = secondsLeft === undefined ? undefined : `${duration(secondsLeft)} left`;
  return [`${count(done)}${ofTotal} ${unit}`, left, note].filter(Boolean).join(', ');
}

/** A bar for each. A label gives up its start where the figures would not fit otherwise. */
export function barLines(all: readonly Estimated[], columns: number = Infinity): string[] {
  const longest = Math.max(0, ...all.map(({ label }) => label.length));
  const width = Math.min(longest, Math.max(SHORTEST_LABEL, columns - FIGURES_WIDTH));
  return all.map((progress) => {
    const { label, done, total } = progress;
    const filled = total === undefined ? 0 : Math.floor(BAR_WIDTH * Math.min(1, (done + 1) / (total + 1)));
    const name = label.length > width ? `…${label.slice(1 - width)}` : label.padEnd(width);
    return `${name} ${'█'.repeat(filled).padEnd(BAR_WIDTH, '░')} ${figuresOf(progress)}`;
  });
}

/** At most so many: all of them, or else their sum and the first that are not done. */
export function atMost(most: number, all: readonly Progress[]): readonly Progress[] {
  if (all.length <= most) return all;
  const open = all.filter(({ done, total = Infinity }) => done < total);
  const sum = {
    label: 'all',
    done: all.reduce((so, { done }) => so + done, 0),
    total: all.reduce((so, { done, total = done }) => so + total, 0),
    unit: all[0]!.unit,
    note: `${count(all.length - open.length)} of ${count(all.length)} done`,
  };
  return [sum, ...open.slice(0, most - 1)];
}

function duration(seconds: number): string {
  const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60];
  if (hours > 0) return `${hours}h ${minutes}m`;
  return minutes > 0 ? `${minutes}m ${seconds % 60}s` : `${seconds}s`;
}
