import { loadConfig, parseConfig } from '#libs/core/config';
import { plugins } from '#services/cli';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('../../..', import.meta.url));
const read = (file) => readFileSync(join(root, file), 'utf8');
const filesUnder = (folder, ending) =>
  readdirSync(join(root, folder), { recursive: true })
    .filter((name) => ending.test(name))
    .map((name) => join(folder, name));
const pages = [
  'README.md',
  ...['docs', 'examples', 'bench'].flatMap((folder) => filesUnder(folder, /\.md$/)),
];

/** A value of the right shape for each variable that a config uses. */
function variablesOf(text) {
  const shapes = [
    [/BROKERS/, 'localhost:9092'],
    [/DATABASE_URL/, 'postgres://localhost/app'],
    [/URL|ENDPOINT/, 'https://localhost'],
    [/CONNECTION_STRING/, 'AccountName=account;AccountKey=c2VjcmV0'],
    [/STAGING|LAKE|PATH/, 'abfss://lake@account.dfs.core.windows.net/folder'],
    [/./, 'c29tZS12YWx1ZQ'.padEnd(32, 'A')],
  ];
  return Object.fromEntries(
    [...text.matchAll(/\$\{(\w+)\}/g)].map(([, name]) => [
      name,
      shapes.find(([pattern]) => pattern.test(name))[1],
    ]),
  );
}

function expectUsable(config) {
  config.console();
  const endpoints = [...config.pipelines, ...config.wildcards].flatMap(({ source, sinks }) => [
    source,
    ...sinks,
  ]);
  expect(endpoints.map((endpoint) => typeof endpoint.options())).toContain('object');
}

const blocks = pages.flatMap((page) =>
  [...read(page).matchAll(/^( *)```yaml\n(.*?)^ *```/gms)]
    .map(([, indent, text], i) => [
      `${page}, block ${i + 1}`,
      text.replace(new RegExp(`^${indent}`, 'gm'), ''),
    ])
    .filter(([, text]) => /^pipelines:/m.test(text)),
);

test.each(blocks)('the config in %s is valid', (_, text) => {
  expectUsable(parseConfig(text, join(root, 'docs/tailrace.yaml'), plugins, { env: variablesOf(text) }));
});

test.each(filesUnder('examples', /\.yaml$/))('%s is valid', (file) => {
  expectUsable(loadConfig(join(root, file), plugins, { env: variablesOf(read(file)) }));
});

test('every link leads to a file and a heading that exist, and the index lists every page', () => {
  const anchorsOf = (file) =>
    [...read(file).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w\- ]/g, '')
        .replaceAll(' ', '-'),
    );
  const links = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].map(([, path, anchor]) => ({
      page,
      file: path ? relative(root, join(root, dirname(page), path)) : page,
      anchor,
    })),
  );
  expect(
    links.filter(
      ({ file, anchor }) => !existsSync(join(root, file)) || (anchor && !anchorsOf(file).includes(anchor)),
    ),
  ).toEqual([]);
  const listed = [
    'docs/README.md',
    ...links.filter(({ page }) => page === 'docs/README.md').map(({ file }) => file),
  ];
  expect(filesUnder('docs', /\.md$/).filter((page) => !listed.includes(page))).toEqual([]);
});

test('every path of the code that a page names exists', () => {
  const paths = pages.flatMap((page) =>
    [...read(page).matchAll(/`((?:libs|services|test|docs|deploy)\/[\w./-]+)`/g)].map(([, path]) => ({
      page,
      path,
    })),
  );
  expect(paths.length).toBeGreaterThan(20);
  expect(paths.filter(({ path }) => !existsSync(join(root, path)))).toEqual([]);
});

test('the list of error codes has a row for every error code, and for no other', () => {
  const code = ['libs', 'services']
    .flatMap((folder) => filesUnder(folder, /\/src\/.*\.ts$/))
    .map(read)
    .join('\n');
  const thrown = [...code.matchAll(/(?:TailraceError|\bstop|\bretry)\(\s*'([A-Z][A-Z_\d]+)'/g)].map(
    ([, name]) => name,
  );
  const documented = [...read('docs/reference/error-codes.md').matchAll(/^\| `([A-Z][A-Z_\d]+)`/gm)].map(
    ([, name]) => name,
  );
  expect(thrown.length).toBeGreaterThan(50);
  expect([...new Set(thrown)].filter((name) => !documented.includes(name))).toEqual([]);
  expect(documented.filter((name) => !code.includes(`'${name}'`))).toEqual([]);
});
