import js from '@eslint/js';
import globals from 'globals';
import { readdirSync } from 'node:fs';
import ts from 'typescript-eslint';

/** Imports run downward only. Each folder, and the folders of libs/ that it may import besides core/. */
const MAY_IMPORT = {
  'libs/core': [],
  'libs/platform': ['platform'],
  'libs/contracts': ['contracts', 'platform/duckdb'],
  'libs/engine': ['engine', 'contracts', 'platform/kafka', 'platform/credentials', 'platform/duckdb'],
  // It loads the local stack for a config that names no Kafka, and at no other time.
  'libs/engine/host/process': ['engine', 'local-stack'],
  ...Object.fromEntries(
    readdirSync(new URL('libs/connectors', import.meta.url)).map((name) => [
      `libs/connectors/${name}`,
      [`connectors/${name}`, 'contracts', 'platform/(?!kafka)[^/]+'],
    ]),
  ),
  'libs/connectors/plugins': ['connectors', 'contracts'],
  'libs/subscriber': ['platform/registry'],
  'libs/local-stack': [],
  services: ['engine', 'connectors', 'contracts', 'platform'],
};

const onlyPlatformKafka = { regex: '^kafkajs(/|$)', message: 'Only libs/platform/kafka imports kafkajs.' };
const onlyCli = { regex: '^#services/', message: 'Only the cli composes services.' };
const throughIndex = { regex: '^(\\.\\./)+([^.].*/)?src/', message: 'Import another folder through #libs/.' };
const downward = (folder, allowed) => ({
  regex: `^#libs/(?!(${['core', ...allowed].join('|')})(/|$))`,
  message: `${folder} may not import this layer. See docs/architecture.md.`,
});

/** The rules for static imports, and the same for `import()`, which `no-restricted-imports` does not see. */
const restrict = (folder, ...patterns) => ({
  files: [`${folder}/**/src/**/*.ts`],
  rules: {
    'no-restricted-imports': ['error', { patterns }],
    'no-restricted-syntax': [
      'error',
      ...patterns.map(({ regex, message }) => ({
        selector: `ImportExpression[source.value=/${regex.replaceAll('/', '\\x2f')}/]`,
        message,
      })),
    ],
  },
});
const layer = (folder, allowed) =>
  restrict(folder, downward(folder, allowed), onlyPlatformKafka, onlyCli, throughIndex);

export default ts.config(
  { ignores: ['**/dist', '.cache', '**/.tailrace'] },
  js.configs.recommended,
  ts.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['{libs,services}/**/src/**/*.ts'],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-floating-promises': 'error',
      '@typescript-eslint/await-thenable': 'error',
    },
  },
  ...Object.entries(MAY_IMPORT).map(([folder, allowed]) => layer(folder, allowed)),
  restrict('libs/platform/kafka', downward('libs/platform/kafka', ['platform']), onlyCli, throughIndex),
  restrict('services/cli', onlyPlatformKafka, throughIndex),
  { files: ['**/{test,bench}/**'], languageOptions: { globals: globals.jest } },
  { files: ['services/console/src/public/**/*.js'], languageOptions: { globals: globals.browser } },
);
