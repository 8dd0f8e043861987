import { parseConfig, variableLookup } from '#libs/core/config';
import { counted, hasCode, someOf, TailraceError } from '#libs/core/errors';
import { DEFAULT_CONFIG } from '#libs/engine/host/process';
import { Engine } from '#libs/platform/duckdb';
import { existsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { parse } from 'yaml';
import { say } from '../operate/session.js';
import { plugins } from '../plugins.js';
import { Display } from '../run/display.js';
import { followerOf, freeName } from './clashes.js';
import { ConfigFile, requireValid, writeWhole, type Block, type Written } from './config-file.js';
import { keepUrl } from './database-variable.js';
import { EDITOR_SCHEMA_FILE, editorSchema } from './editor-schema.js';
import { candidatesFor, catalogLines, type Candidate } from './sources.js';
import { isNotFound, study } from './study.js';
import { targetIn, targetOf } from './targets.js';
import { literal, pipelineLines, renderConfig, type Study } from './template.js';

export interface InitFlags {
  key?: string[];
  output: string;
  force?: boolean;
}

/** Writes a config, or adds to the one that is there. With no target, that one's database is meant. */
export async function init(
  sourceText: string,
  targetText: string | undefined,
  flags: InitFlags,
): Promise<void> {
  const file = resolve(flags.output);
  const folder = dirname(file);
  const existing = existsSync(file) && !flags.force ? ConfigFile.read(file) : undefined;
  const written = existing?.written ?? {};
  const candidates = candidatesFor(sourceText, folder);
  const [{ name: wanted, isInCatalog }] = candidates as [Candidate];
  const inherited = existing && targetText === undefined ? targetIn(existing) : undefined;
  const target = inherited ?? targetOf(targetText ?? 'postgres', folder, wanted);
  const lookup = variableLookup(process.env, join(folder, '.env'), {});
  const catalog = isInCatalog && !written.catalog ? catalogLines(sourceText, lookup) : [];

  const withCatalog = { ...written, ...(parse(catalog.join('\n')) as Written | null) };
  const { source, found } = await identify(candidates, withCatalog, flags);
  const free = freeName(written, wanted, target, source.kind === 'tables');
  if (!free) throw taken(flags, 'a sink that writes to this target. Name another target');
  const { name, place } = free;
  const sink = { name: target.name, lines: target.lines(`${place.key}: ${literal(place.value)}`) };
  const pipeline = pipelineLines({ ...found, name, source: source.lines, sink }, { hints: !existing });

  if (existing) {
    existing.add('pipelines', pipeline);
    if (catalog.length > 0) existing.add(undefined, catalog);
    existing.save();
  } else {
    const text = renderConfig(pipeline, catalog);
    requireValid(() => parseConfig(text, file, plugins));
    writeWhole(file, text);
    writeWhole(join(folder, EDITOR_SCHEMA_FILE), editorSchema());
  }

  say(`${existing ? `Added ${name} to` : 'Wrote'} ${flags.output}. ${describe(found)}`);
  if (name !== wanted) say(`The name ${wanted} is taken, by a pipeline or by the table of a sink.`);
  if (target.secret) say(keepUrl(target.secret.url, folder, target.secret.variable));
  if (target.note) say(target.note);
  const argument = flags.output === DEFAULT_CONFIG ? '' : ` ${flags.output}`;
  say(
    existing
      ? `Next: "tailrace check${argument} --pipeline ${name}", and then start or restart "tailrace run${argument}".`
      : `Next: "tailrace check${argument}", and then "tailrace run${argument}".`,
  );
}

/** Reads the candidates in turn, until one is there. */
async function identify(
  candidates: Candidate[],
  written: Written,
  flags: InitFlags,
): Promise<{ source: Candidate; found: Study }> {
  const file = resolve(flags.output);
  const engine = await Engine.open();
  let firstMiss: unknown;
  try {
    for (const source of candidates) {
      const block = parse(source.lines.join('\n')) as Block;
      const follower = (table?: string): string | undefined =>
        followerOf(written, dirname(file), block, table);
      // It counts only once the source is found, since an entry's pattern also matches a folder that is no table.
      const refusal =
        follower() && taken(flags, `this source, in ${follower()}. For a second target, add a sink there`);
      const catalog = source.isInCatalog ? written.catalog : undefined;
      const config = parseConfig(
        JSON.stringify({ catalog, pipelines: { [source.name]: { source: block } } }),
        file,
        plugins,
      );
      try {
        const found = await new Display().withProgress((onProgress) =>
          study(config, {
            engine,
            givenKey: flags.key,
            isFollowed: (table) => !!follower(table),
            onProgress,
          }),
        );
        if (refusal) throw refusal;
        return { source, found };
      } catch (error) {
        if (refusal && !isNotFound(error)) throw refusal;
        if (hasCode(error, 'CONFIG_UNSET_VARIABLE')) throw unsetVariable(error);
        if (!isNotFound(error)) throw error;
        firstMiss ??= error;
      }
    }
    throw firstMiss;
  } finally {
    await engine.close();
  }
}

function describe({ key, keyNote, tables }: Study): string {
  if (!tables) return `The key is ${key ? `${key.join(', ')}: ` : ''}${keyNote}.`;
  const leftOut = tables.filter((table) => table.leftOut).map(({ name }) => name);
  const followed = `It follows ${counted(tables.length - leftOut.length, 'table')}; look over their keys.`;
  return leftOut.length > 0 ? `${followed} Excluded, each with its reason: ${someOf(leftOut)}.` : followed;
}

function taken({ output }: InitFlags, what: string): TailraceError {
  return new TailraceError(
    'USAGE_FILE_EXISTS',
    `${output} already has ${what}. Or choose another file with --output, or replace this one with --force.`,
  );
}

/** The loader's lines are those of a text that was never written. */
function unsetVariable({ code, reason }: TailraceError): TailraceError {
  const fixes = reason.match(/the (variable|file) .*/g) ?? [];
  return new TailraceError(code, `The source cannot be read: ${fixes.join(' Also, ')}`);
}
