// Joins the built command, and the packages that an ordinary run loads, into dist/bundle.
import { build } from 'esbuild';
import * as fs from 'node:fs';
import { isBuiltin } from 'node:module';
import { dirname, join, relative, sep } from 'node:path';
import { BUNDLE, BUNDLE_INPUTS, digestOf, ROOT } from '../dist/services/cli/src/start/bundle.js';

/** These go in with their dependencies. The clouds' SDKs, which few runs load, stay in node_modules. */
const BUNDLED =
  /^(@nestjs\/(common|core|microservices|platform-express|terminus)|@duckdb\/node-api|@kafkajs\/.*|commander|kafkajs|lossless-json|pg|pg-copy-streams|pino|reflect-metadata|rxjs|yaml|zod)$/;
/** Native code, and what only a process with an HTTP side loads. */
const NEVER_BUNDLED = /^(@duckdb\/node-bindings|express)$/;

const BANNER = `import { createRequire as createBundleRequire } from 'node:module';
const require = createBundleRequire(import.meta.url);`;

const packageFolderOf = (file) => /^.*node_modules[\\/](@[^\\/]+[\\/])?[^\\/]+/.exec(file)?.[0];
const isOurs = (file) => file.startsWith(join(ROOT, 'dist') + sep);
const manifestOf = (folder) => JSON.parse(fs.readFileSync(join(folder, 'package.json'), 'utf8'));

function isBundled(specifier, importer) {
  const name = /^(@[^/]+\/)?[^/]+/.exec(specifier)[0];
  if (NEVER_BUNDLED.test(name)) return false;
  if (BUNDLED.test(name)) return true;
  return !isOurs(importer) && name in (manifestOf(packageFolderOf(importer)).dependencies ?? {});
}

/** A module keeps its own address, by which it finds its files. esbuild follows a `require` only by that name. */
function relocated(file) {
  const path = JSON.stringify(relative(dirname(BUNDLE), file).replaceAll(sep, '/'));
  return fs
    .readFileSync(file, 'utf8')
    .replace(/\bload(?=\(\s*'kafkajs\/)/g, 'require')
    .replaceAll('import.meta.url', `new URL(${path}, import.meta.url).href`);
}

const plugin = {
  name: 'tailrace',
  setup({ onResolve, onLoad }) {
    onResolve({ filter: /^[@a-z]/ }, ({ path, importer, kind, namespace }) => {
      if (namespace === 'deferred' || isBuiltin(path)) return { external: true };
      if (isBundled(path, importer)) return undefined;
      return isOurs(importer) || kind === 'import-statement'
        ? { path, namespace: 'deferred' }
        : { external: true };
    });
    // An import would move to the top of the bundle, and so load the package in every run.
    onLoad({ filter: /./, namespace: 'deferred' }, ({ path }) => ({
      contents: `module.exports = require(${JSON.stringify(path)});`,
    }));
    // The image has none, and importing it must fail there as it does without a bundle.
    onResolve({ filter: /^#libs\/local-stack$/ }, () =>
      fs.existsSync(join(ROOT, 'dist/libs/local-stack')) ? undefined : { external: true },
    );
    onLoad({ filter: /dist[\\/](libs|services)[\\/]/ }, ({ path }) =>
      isOurs(path) ? { contents: relocated(path) } : undefined,
    );
  },
};

function licenceOf(folder) {
  const { name, version, license } = manifestOf(folder);
  const file = fs.readdirSync(folder).find((each) => /^licen[cs]e/i.test(each));
  return `${name} ${version} (${license})\n\n${file ? fs.readFileSync(join(folder, file), 'utf8') : ''}`;
}

/** V8 keeps the source, at two bytes a character if any needs them. esbuild leaves some in comments and regular expressions. */
function inAscii(code) {
  return code.replace(/[\x80-\uffff]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** A process that starts meanwhile reads the old file or the new. */
function replace(file, content) {
  fs.writeFileSync(`${file}.${process.pid}.draft`, content);
  fs.renameSync(`${file}.${process.pid}.draft`, file);
}

// esbuild is a Go program, whose collector would take much of this short run.
process.env.GOGC ??= '800';
const { outputFiles, metafile } = await build({
  absWorkingDir: ROOT,
  entryPoints: ['./dist/services/cli/src/start/programs.js'],
  outfile: BUNDLE,
  bundle: true,
  platform: 'node',
  format: 'esm',
  // Its `paths` lead to the sources.
  tsconfigRaw: {},
  banner: { js: BANNER },
  plugins: [plugin],
  metafile: true,
  write: false,
  logLevel: 'error',
});
const inputs = Object.keys(metafile.inputs);
const files = ['package.json', ...inputs.filter((file) => file.startsWith('dist/'))];
const packages = new Set(inputs.flatMap((file) => packageFolderOf(file) ?? []));
fs.mkdirSync(dirname(BUNDLE), { recursive: true });
replace(BUNDLE, inAscii(outputFiles[0].text));
replace(
  join(dirname(BUNDLE), 'LICENSES.txt'),
  [...packages].map((folder) => licenceOf(join(ROOT, folder))).join('\n\n'),
);
replace(BUNDLE_INPUTS, JSON.stringify({ files, digest: digestOf(files) }));
