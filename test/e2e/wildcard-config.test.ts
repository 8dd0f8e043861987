import { matchesPattern, parseConfig, pipelineNamesFor } from '#libs/core/config';
import { plugins, select } from '#services/cli';
import { temporaryFolder } from '#test/project';
import fc from 'fast-check';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';

const postgres = { type: 'postgres', url: 'postgres://localhost/shop', table: 'public.{table}' };
const SINKS = {
  postgres,
  delta: { type: 'delta', path: './out/{table}' },
  cosmos: {
    ...{ type: 'cosmos', endpoint: 'https://localhost', auth: { type: 'key', key: 'c3ludGhldGlj' } },
    ...{ database: 'shop', container: '{table}' },
  },
  synapse: {
    ...{ type: 'synapse', server: 'localhost', database: 'pool', table: 'dbo.{table}' },
    ...{
      auth: { type: 'sql', username: 'loader', password: 'synthetic' },
      staging: { path: 'az://staging' },
    },
  },
};
const ODD_NAMES = [
  ...['orders', 'Orders', 'a.b', 'a_b', 'a b', 'a-b', 'größe', '顧客', '..', 'a/b', '#temp', 'ends ', '$&'],
  ...['x"; DROP TABLE t; --', "it's", 'a]b', '${HOME}', '{table}', 'orders_tailrace', 'tailrace_offsets'],
  ...['x'.repeat(255), `${'x'.repeat(254)}y`, 'é'.repeat(40), `${'é'.repeat(40)}e`],
];

function parse(entry, { catalog = plugins as never, folder = '/no/such' } = {}) {
  const gold = { source: { type: 'delta', path: './lake/*' }, sinks: { app: postgres }, ...entry };
  const text = stringify({ catalog: { type: 'unity', url: 'http://localhost' }, pipelines: { gold } });
  return parseConfig(text, join(folder, 'tailrace.yaml'), catalog, { env: {} });
}
const optionsOf = (endpoint) => endpoint.options();
const entryOf = (settings) => parse(settings).wildcards[0];

describe('a wildcard entry', () => {
  it('gives any table a pipeline and a target of its own, in every type of sink', () => {
    const entry = entryOf({ sinks: SINKS });
    const names = ODD_NAMES.map((table) => pipelineNamesFor('g'.repeat(60), table)[0]);
    for (const name of names) expect(name).toMatch(/^g{60}\.[a-z0-9_-]{1,19}$/);
    expect(new Set(names).size).toBe(ODD_NAMES.length);

    const pipelines = ODD_NAMES.map((table) => entry.pipelineFor(table, 'gold.any'));
    for (const [i, type] of Object.keys(SINKS).entries()) {
      const plugin = plugins.sinks.find((each) => each.type === type);
      const targets = pipelines.map(({ sinks }) => plugin.describe(sinks[i].options()));
      expect(new Set(targets).size).toBe(ODD_NAMES.length);
    }
    for (const { entry: from, sinks } of pipelines) {
      const { table } = optionsOf(sinks[0]);
      expect(table.schema).toBe('public');
      if (Buffer.byteLength(from.table) <= 63 && !/^tailrace_/.test(from.table))
        expect(table.name).toBe(from.table);
      expect(optionsOf(sinks[1]).path).toMatch(/^\.\/out\/(?!\.\.$)[^/]+$/);
    }
  });

  it('keeps the names of pipelines as they were released', () => {
    const names = ['order_items', 'Größe 1', '顧客'].map((table) => pipelineNamesFor('gold', table)[0]);
    expect(names).toEqual(['gold.order_items', 'gold.gro_e_1-3852322f', 'gold.table-40b3e4e1']);
  });

  it('matches names as a regular expression with only stars would', () => {
    const text = (characters) => fc.string({ unit: fc.constantFrom(...characters), maxLength: 6 });
    const property = fc.property(text('ab*'), text('ab'), (pattern, name) => {
      expect(matchesPattern(pattern, name)).toBe(new RegExp(`^${pattern.replaceAll('*', '.*')}$`).test(name));
    });
    fc.assert(property, { seed: 1, numRuns: 500 });
  });

  it("leaves out what is excluded, and lets one table replace or remove the entry's keys", () => {
    const entry = entryOf({
      source: { type: 'delta', table: 'main.gold.dim_*' },
      where: 'active',
      exclude: '*_TMP',
      overrides: { Dim_A: { key: 'a_id', where: null, sinks: { app: { table: 'other.a' } } } },
    });
    expect(['dim_a', 'dim_a_tmp', 'facts'].map(entry.admits)).toEqual([true, false, false]);
    const [a, b] = ['dim_a', 'dim_b.`c'].map((table) => entry.pipelineFor(table, 'gold.any'));
    expect([a.key, a.where, optionsOf(a.sinks[0]).table]).toEqual([
      ['a_id'],
      undefined,
      { schema: 'other', name: 'a' },
    ]);
    expect([b.key, b.where, optionsOf(b.source).table]).toEqual([
      undefined,
      'active',
      'main.gold.`dim_b.``c`',
    ]);
  });

  it.each([
    [{ sinks: { app: { ...postgres, table: 'public.all' } } }, 'Put {table} in table'],
    [{ sinks: { app: { ...SINKS.cosmos, container: 'all' } } }, 'Put {table} in container or database'],
    [{ sinks: { app: { type: 'delta', path: './lake/{table}_copy' } } }, 'would find these tables too'],
    [{ source: { type: 'delta', table: 'main.*.*' } }, 'an entry for each schema'],
    [{ source: { type: 'delta', path: '${TABLES}' } }, 'write the last part out'],
    [{ source: { type: 'delta', path: './lake/a' }, exclude: 'b' }, 'with a * in its table'],
    [{ overrides: { a: { kye: 'id' } } }, 'Did you mean "key"'],
    [{ overrides: { a: { sinks: { web: {} } } } }, "the entry's sinks: app"],
    [{ overrides: { a: { sinks: { app: { throttle: {} } } } } }, "shared by all the entry's tables"],
  ])('refuses %j', (settings, fix) => expect(() => parse(settings)).toThrow(fix));

  it('is known to a service that has no connector and no secrets', () => {
    const catalog = { sources: [], sinks: [], partial: ['sources', 'sinks'] } as never;
    const { wildcards } = parse({ source: { type: 'delta', path: '${LAKE}/*' } }, { catalog });
    expect(wildcards[0].pipelineFor('a', 'gold.a')).toMatchObject({
      name: 'gold.a',
      sinks: [{ name: 'app' }],
    });
  });

  it('is selected whole by its name, and in part by its tables', () => {
    const config = parse({});
    expect(select(config, { pipeline: ['gold', 'gold.a'] })).toEqual(config.wildcards);
    expect(select(config, { pipeline: ['gold.a'] })).toMatchObject([{ name: 'gold', only: ['gold.a'] }]);
    expect(() => select(config, { pipeline: ['silver.a'] })).toThrow('USAGE_UNKNOWN_NAME');
  });
});

describe('a pipeline of one table', () => {
  it('has {table} filled in if it names the table', () => {
    const [pipeline] = parse({ source: { type: 'delta', table: 'main.gold.customers' } }).pipelines;
    expect([pipeline.name, optionsOf(pipeline.sinks[0]).table.name]).toEqual(['gold', 'customers']);
  });

  it('keeps its meaning where a star is a glob of files, or part of the name of a folder', () => {
    const folder = temporaryFolder();
    mkdirSync(join(folder, 'lake/a*/_delta_log'), { recursive: true });
    for (const source of [
      { type: 'files', path: './lake/*' },
      { type: 'delta', path: './lake/a*' },
    ]) {
      const { pipelines, wildcards } = parse({ source, key: 'id' }, { folder });
      expect([optionsOf(pipelines[0].sinks[0]).table.name, wildcards]).toEqual(['{table}', []]);
    }
  });
});
