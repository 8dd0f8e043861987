import { RowThrottle } from '#libs/engine/applier';
import { jest } from '@jest/globals';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

test('workers that share a throttle keep to its rate together, and a small change does not wait for the loads', async () => {
  const [throttle, stopping] = [new RowThrottle(() => 1000, 250), new AbortController()];
  const written = Array(8).fill(0);
  const loads = written.map(async (_, worker) => {
    for (;;) {
      const rows = throttle.batchRows;
      await throttle.admit(rows, stopping.signal);
      written[worker] += rows;
    }
  });
  await jest.advanceTimersByTimeAsync(20_000);
  const total = written.reduce((sum, rows) => sum + rows);
  expect(total).toBeLessThanOrEqual(20_000);
  expect(total).toBeGreaterThan(19_500);
  expect(Math.min(...written)).toBeGreaterThan(1500);

  const admitted = jest.fn();
  void throttle.admit(1, stopping.signal).then(admitted);
  await jest.advanceTimersByTimeAsync(300);
  expect(admitted).toHaveBeenCalled();
  stopping.abort();
  await Promise.allSettled(loads);
});
