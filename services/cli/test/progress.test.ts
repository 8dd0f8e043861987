import { jest } from '@jest/globals';
import { atMost } from '../src/progress/progress-text.js';
import { progressOfRun } from '../src/progress/run-progress.js';
import { TimeLeft } from '../src/progress/time-left.js';
import { Display } from '../src/run/display.js';

/** What a display writes while work goes at 100 rows a second. */
async function written(seconds, stream) {
  const writes = [];
  const display = new Display({ ...stream, write: (text) => writes.push(text) });
  jest.useFakeTimers();
  await display.withProgress(async (onProgress) => {
    for (let tenth = 1; tenth <= seconds * 10; tenth++) {
      onProgress({ label: 'customers → app', done: tenth * 10, total: 10_000, note: 'comparing' });
      jest.advanceTimersByTime(100);
    }
  });
  jest.useRealTimers();
  return writes.filter(Boolean);
}
const level = process.env.TAILRACE_LOG_LEVEL;
beforeAll(() => void (process.env.TAILRACE_LOG_LEVEL = 'info'));
afterAll(() => (level ? (process.env.TAILRACE_LOG_LEVEL = level) : delete process.env.TAILRACE_LOG_LEVEL));

test('a terminal gets a bar with the total and the time left, which is cleared at the end', async () => {
  const writes = await written(25, { isTTY: true, columns: 100 });
  expect(writes.at(-3)).toBe(
    'customers → app █████░░░░░░░░░░░░░░░ 2,500 of 10,000 rows, 1m 15s left, comparing\n',
  );
  expect(writes.slice(-2)).toEqual(['\x1b[1A', '\x1b[0J']);
});

test('anywhere else there is a line of JSON now and then', async () => {
  const lines = (await written(26, {})).map((line) => JSON.parse(line));
  expect(lines.map(({ progress }) => progress.done)).toEqual([500, 1500, 2500]);
  expect(lines[0].msg).toBe('customers → app: 500 of 10,000 rows, 1m 35s left, comparing');
});

test('short work shows nothing', async () => {
  expect(await written(4, {})).toEqual([]);
  expect(await written(0.5, { isTTY: true })).toEqual([]);
});

test('there is no time left before work moves, and a second pass is timed by itself', () => {
  const timeLeft = new TimeLeft();
  const at = (second, done) => timeLeft.secondsFor({ label: 'p', done, total: 100 }, second * 1000);
  expect([at(0, 0), at(20, 0), at(21, 50), at(22, 10), at(23, 20)]).toEqual([
    ...[undefined, undefined, 1],
    ...[undefined, 8],
  ]);
});

test('a run has a total only once its source has counted the rows of its step', () => {
  const counts = { written: 10, deleted: 0, backlog: 0, parked: 0, rowsPerSecond: 0 };
  const source = (more) => ({ pipeline: 'p', role: 'source', state: 'running', ...counts, ...more });
  const sink = source({ role: 'sink', sink: 'app', written: 4, backlog: 6 });
  const totals = (more) => [[source(more)], [source(more), sink]].map((all) => progressOfRun(all)[0].total);
  expect(totals({ step: {} })).toEqual([undefined, undefined]);
  expect(totals({ state: 'resync' })).toEqual([undefined, undefined]);
  expect(totals({ step: { left: 90 } })).toEqual([100, 100]);
  expect(totals({ state: 'snapshot', backlog: 40 })).toEqual([50, 50]);
  expect(totals({})).toEqual([undefined, 10]);
});

test('more work than there are lines is summed, and what is done makes room', () => {
  const all = [10, 10, 3, 4].map((done, i) => ({ label: `p${i}`, done, total: 10 }));
  expect(atMost(2, all)).toEqual([{ label: 'all', done: 27, total: 40, note: '2 of 4 done' }, all[2]]);
});
