// Narrows the working folder's package.json to what the image needs: the dependencies, and the tools to build with.
// `npm ci --omit=optional` would leave out the local stack too, but also DuckDB's native binding.
import { readFileSync, writeFileSync } from 'node:fs';

const manifest = JSON.parse(readFileSync('package.json', 'utf8'));
delete manifest.optionalDependencies;
delete manifest.scripts;
const { '@swc/core': swc, esbuild } = manifest.devDependencies;
manifest.devDependencies = { '@swc/core': swc, esbuild };
writeFileSync('package.json', JSON.stringify(manifest, null, 2));
