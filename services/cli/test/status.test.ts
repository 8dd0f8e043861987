import { parseConfig } from '#libs/core/config';
import { isBlocked, shareFindings, shareTableWarnings } from '#libs/engine/operations';
import { plugins, select } from '#services/cli';
import { failing, pipelineStatus, twoHundredStatuses } from '#test/statuses';
import { statusLines } from '../src/operate/status.js';

test('200 pipelines fit on a page or two, with problems first and each once', () => {
  const lines = statusLines(twoHundredStatuses());
  expect(lines.slice(0, 8)).toEqual([
    '200 pipelines: 40 stopped, 1 held, 1 warning, 158 running.',
    '',
    'HELD, in gold.t077 source:',
    '  MASS_DELETE_HELD: Version 9 would delete 2,000 rows.',
    'STOPPED, in gold.t160 → app, gold.t161 → app, gold.t162 → app and 37 more:',
    '  POSTGRES_NOT_ALLOWED: Run: GRANT INSERT ON "public"."t160" TO app;',
    'Warning, in gold.t099 source:',
    '  3 values of "price" do not fit <b>its</b> type.',
  ]);
  expect(lines.length).toBeLessThan(60);
  expect(new Set(lines.join(' ').match(/gold\.t\d+/g)).size).toBe(200);
});

test('a few pipelines have a row for each stage, and one with a problem comes first', () => {
  const lines = statusLines([
    pipelineStatus('a'),
    pipelineStatus('b', { sink: failing('retrying', 'X: y') }),
  ]);
  expect(
    lines
      .slice(1, 7)
      .map((line) => line[0])
      .join(''),
  ).toBe('bbbaaa');
});

test.each([
  [true, { sink: failing('stopped', 'X: y') }],
  [true, { sink: { ...failing('stopped', 'X: y'), state: 'down' } }],
  [true, { source: { state: 'down', held: { id: 'resync', deletes: 2000, rows: 2001 } } }],
  [true, { sink: { audit: { held: 2000 } } }],
  [false, { sink: failing('retrying', 'X: y') }],
  [false, { source: { state: 'down' }, sink: { state: 'paused', parkedRows: 3 } }],
])('whether a person is needed is %s for %j', (expected, stages) => {
  expect(isBlocked(pipelineStatus('a', stages))).toBe(expected);
});

test("findings are one if only their pipelines' names differ, even where a name is an ordinary word", () => {
  const found = (pipeline, detail) => ({ pipeline, stage: 'app', subject: 's', outcome: 'failed', detail });
  const shared = shareFindings([
    found('orders', 'The user may not sign in.'),
    found('user', 'The user may not sign in.'),
    found('orders', 'public.orders lacks "a".'),
    found('items', 'public.items lacks "a".'),
    found('user', 'public.user lacks "b".'),
  ]);
  expect(shared.map(({ places }) => places.map(({ pipeline }) => pipeline).join())).toEqual([
    'orders,user',
    'orders,items',
    'user',
  ]);
});

test('many tables that are skipped for one reason make one warning, which names them all', () => {
  const skipped = [...'abcdefg'].map((table) => ({
    entry: 'gold',
    table,
    message: `Table "${table}" has no key.`,
  }));
  expect(shareTableWarnings(skipped).map(({ message }) => message)).toEqual([
    'Table "a" has no key. Likewise: b, c, d, e, f, g.',
  ]);
});

test.each([
  ['order*', ['orders', 'order_lines']],
  ['*s', ['orders', 'order_lines', 'gold.items']],
  ['gold.l*', ['gold.log']],
  ['g*', ['gold.items', 'gold.log']],
])('--pipeline %s selects %j', (name, expected) => {
  const source = (path) => ({ source: { type: 'delta', path } });
  const pipelines = { orders: source('a'), order_lines: source('b'), gold: source('gold/*') };
  const config = parseConfig(JSON.stringify({ pipelines }), '/no/such/tailrace.yaml', plugins);
  const names = select(config, { pipeline: [name] }).flatMap((each) =>
    each.selects
      ? ['items', 'log'].map((it) => `gold.${it}`).filter((it) => each.selects(it.slice(5), it))
      : each.name,
  );
  expect(names).toEqual(expected);
});
