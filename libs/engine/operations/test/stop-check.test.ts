import { StopCheck } from '../src/wait/stop-check.js';

const stopped = (at) => [{ state: 'stopped', error: { code: 'X', message: 'X: no', at } }];
const judged = (reports) => {
  const check = new StopCheck(() => undefined);
  return reports.map((each) => check.judge(each, 1)?.at);
};

test('a stop stands once the worker has failed again, and not if it has recovered', () => {
  const later = Date.now() + 60_000;
  expect(judged([stopped(900), stopped(900), stopped(later)])).toEqual([undefined, undefined, later]);
  expect(judged([stopped(900), [{ state: 'running', error: { at: 900 } }]])).toEqual([undefined, undefined]);
});

test('a failure from before the wait that is reported late, or by a clock that is behind, counts only with the next', () => {
  expect(judged([stopped(100), stopped(200), stopped(300)])).toEqual([undefined, undefined, 300]);
});

test('a failure of an attempt that may have begun before a fix counts only with the next', () => {
  const check = new StopCheck(() => undefined);
  const later = Date.now() + 60_000;
  const verdicts = [900, later, later + 1].map((at) => check.judge(stopped(at) as never, 1, true)?.at);
  expect(verdicts).toEqual([undefined, undefined, later + 1]);
});
