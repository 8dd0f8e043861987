import { configJsonSchema } from '#libs/core/config';
import { Ajv } from 'ajv';
import { parse as parseYaml } from 'yaml';
import { catalog, failure, MINIMAL, parse } from './catalog.js';

const SHARED = `x-shop: &shop
  type: postgres
  url: \${DATABASE_URL}
  throttle: { rowsPerSecond: 5000 }
x-lake: &lake { type: delta }
x-unused: { anything: ['\${NOT_SET}', '\${not a variable'] }
pipelines:
  a:
    source: { <<: *lake, path: a }
    sinks:
      app: { <<: *shop, table: a }
  b:
    source: { <<: *lake, path: b }
    sinks:
      app: { throttle: { rowsPerSecond: 7 }, <<: *shop, table: b }
`;
const ENV = { DATABASE_URL: 'postgres://db/app' };

test('an x- block counts only where an alias brings it in', () => {
  const sinks = parse(SHARED, ENV).pipelines.map(({ sinks: [app] }) => [app.options(), app.throttle]);
  expect(sinks).toMatchObject([
    [{ url: ENV.DATABASE_URL, table: 'a' }, { rowsPerSecond: 5000 }],
    [{ url: ENV.DATABASE_URL, table: 'b' }, { rowsPerSecond: 7 }],
  ]);
});

test('a mistake in an anchor is reported once, at its own line', () => {
  expect(failure(() => parse(SHARED.replace('  url:', '  creat: true\n  url:'), ENV)).reason).toBe(
    '/no/such/tailrace.yaml:3: pipelines.a.sinks.app.creat (and in 1 more pipeline): unknown key. Did you mean "create"?',
  );
  expect(failure(() => parse(SHARED).pipelines[1].sinks[0].options()).reason).toMatch(
    /:3: pipelines.b.sinks.app.url: the variable DATABASE_URL is not set/,
  );
});

test('anchors under another key are refused, with the place for them', () => {
  expect(failure(() => parse(`defaults: &d { a: 1 }\n${MINIMAL}`)).reason).toMatch(/:1: defaults: .*x-NAME/);
  expect(failure(() => parse(`${MINIMAL}    x-own: 1`)).reason).toContain('x-own: unknown key');
});

test.each([
  ['lists', (n) => `[${Array(9).fill(`*a${n}`)}]`],
  ['merge keys', (n) => `{ a: { <<: *a${n} }, b: { <<: [*a${n}, *a${n}] }, c: *a${n} }`],
])('x- blocks that multiply by %s are refused', (_, next) => {
  const blocks = Array.from({ length: 25 }, (_, n) => `x-${n + 1}: &a${n + 1} ${next(n)}\n`).join('');
  expect(failure(() => parse(`x-0: &a0 { a: 1 }\n${blocks}${MINIMAL}`)).code).toBe('CONFIG_TOO_LARGE');
});

test("the editor's schema accepts x- keys", () => {
  const validate = new Ajv({ strict: false, validateFormats: false }).compile(configJsonSchema(catalog));
  expect(validate(parseYaml(SHARED, { merge: true }))).toBe(true);
  expect(validate(parseYaml(SHARED.replace('x-unused', 'unused'), { merge: true }))).toBe(false);
});
