// Finding and linking 1,600 modules would be most of a short run, so the build also joins them into one file.
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import module from 'node:module';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

export const ROOT = join(import.meta.dirname, '../../../../..');
export const BUNDLE = join(ROOT, 'dist/bundle/tailrace.js');
export const BUNDLE_INPUTS = join(ROOT, 'dist/bundle/inputs.json');

/** Our own files that a bundle was made from, relative to {@link ROOT}. */
export interface BundleInputs {
  files: string[];
  digest: string;
}

export function digestOf(files: readonly string[]): string {
  const hash = createHash('sha256');
  for (const file of files) hash.update(readFileSync(`${ROOT}/${file}`));
  return hash.digest('hex');
}

/** False if there is none, or if a module has been written since, as by the Nest CLI. */
export function isBundleCurrent(): boolean {
  try {
    const { files, digest } = JSON.parse(readFileSync(BUNDLE_INPUTS, 'utf8')) as BundleInputs;
    return digestOf(files) === digest;
  } catch {
    return false;
  }
}

/** From the bundle, or else from the separate modules. A process must not mix the two: each has classes of its own. */
export function loadPrograms(): Promise<typeof import('./programs.js')> {
  // From Node.js 22.8 on. It serves only what is imported after it.
  (module as { enableCompileCache?(): unknown }).enableCompileCache?.();
  return isBundleCurrent() ? import(pathToFileURL(BUNDLE).href) : import('./programs.js');
}
