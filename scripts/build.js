// Compiles what changed under the src folders of libs/ and services/ into dist/, copies the other files there, and
// bundles the command. Types are checked apart, by `npm run typecheck`.
import { transformFileSync } from '@swc/core';
import * as fs from 'node:fs';
import { dirname, join, relative, sep } from 'node:path';

const root = join(import.meta.dirname, '..');
const filesUnder = (folder) =>
  fs.existsSync(folder)
    ? fs
        .readdirSync(folder, { recursive: true, withFileTypes: true })
        .filter((entry) => entry.isFile())
        .map((entry) => join(entry.parentPath, entry.name))
    : [];

const sources = ['libs', 'services']
  .flatMap((group) => filesUnder(join(root, group)))
  .filter((file) => relative(root, file).split(sep).includes('src') && !file.endsWith('.d.ts'));

const configFile = join(root, '.swcrc');
const configuredAt = fs.statSync(configFile).ctimeMs;
const outputs = new Set();
for (const source of sources) {
  const output = join(root, 'dist', relative(root, source)).replace(/\.ts$/, '.js');
  outputs.add(output);
  const changedAt = Math.max(configuredAt, fs.statSync(source).ctimeMs);
  if (fs.statSync(output, { throwIfNoEntry: false })?.mtimeMs > changedAt) continue;
  const content = source.endsWith('.ts')
    ? transformFileSync(source, { configFile }).code
    : fs.readFileSync(source);
  fs.mkdirSync(dirname(output), { recursive: true });
  const draft = join(root, 'dist', `${process.pid}.draft`);
  fs.writeFileSync(draft, content);
  fs.renameSync(draft, output);
}
for (const file of ['libs', 'services'].flatMap((group) => filesUnder(join(root, 'dist', group)))) {
  if (!outputs.has(file) && !file.endsWith('.d.ts')) fs.rmSync(file, { force: true });
}

const { BUNDLE, isBundleCurrent } = await import('../dist/services/cli/src/start/bundle.js');
const bundledAt = fs.statSync(BUNDLE, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const isNewer = (file) => fs.statSync(join(root, file), { throwIfNoEntry: false })?.mtimeMs > bundledAt;
if (!isBundleCurrent() || ['scripts/bundle.js', 'node_modules/.package-lock.json'].some(isNewer))
  await import('./bundle.js');
