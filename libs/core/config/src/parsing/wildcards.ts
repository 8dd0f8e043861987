// What the text of a pipeline says about many tables. Every service reads this much, whichever connectors it has.
import { existsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { z, type ZodType } from 'zod';
import type { ConfigurablePlugin } from '../plugin.js';
import { fillTable, matchesPattern, TABLE } from '../table-names.js';
import { entriesOf, find, without, type Tree } from './tree.js';
import { substitute, type Lookup } from './variables.js';

export const WILDCARD_KEYS = ['exclude', 'overrides'];

/** Stands for the value of a variable that this service lacks. */
const UNKNOWN = '\0';
/** The parts of a name in a catalog. What is in backticks is plain text. */
const NAME_PARTS = /(?:`[^`]*`|[^.`])+/g;

/** The end of a Delta source's `table` or `path`. */
export interface SourceName {
  key: 'table' | 'path';
  /** The table's name, or the pattern. Undefined if it comes from a variable that is unset here. */
  last: string | undefined;
  isPattern: boolean;
  /** What comes before it. */
  parent: string;
}

export function sourceNameOf(pipeline: Tree, lookup: Lookup, folder: string): SourceName | undefined {
  const textAt = (key: string): string | undefined => textOf(find(pipeline, ['source', key]).node, lookup);
  const [table, path] = [textAt('table'), textAt('path')?.replace(/\/+$/, '')];
  if (textAt('type') !== 'delta' || (table ?? path) === undefined) return undefined;
  const parts = table === undefined ? path!.split('/') : [...(table.match(NAME_PARTS) ?? [''])];
  const written = parts.pop()!;
  if (table !== undefined) {
    const name = written.replace(/`((?:[^`]|``)*)`/g, (_, text: string) => text.replaceAll('``', '`'));
    const last = written.includes(UNKNOWN) ? undefined : name.toLowerCase();
    return { key: 'table', last, isPattern: hasWildcard(table), parent: parts.join('.') };
  }
  // A folder may have a star in its name.
  const isPattern = written.includes('*') && !existsSync(join(resolve(folder, path!), '_delta_log'));
  const last = written.includes(UNKNOWN) ? undefined : written;
  return { key: 'path', last, isPattern, parent: parts.join('/') };
}

function hasWildcard(catalogName: string): boolean {
  return catalogName.replace(/`[^`]*`/g, '').includes('*');
}

/** Whether any of a pipeline's sinks has `{table}` in a setting. */
export function usesTableName(pipeline: Tree): boolean {
  return [...entriesOf(entriesOf(pipeline).get('sinks')).values()].some((sink) =>
    [...entriesOf(sink).values()].some(({ value }) => typeof value === 'string' && value.includes(TABLE)),
  );
}

/** Why this sink will not do for many tables, if it will not. */
export function faultOfSink(sink: Tree, plugin: ConfigurablePlugin, lookup: Lookup): string | undefined {
  const keys = Object.keys(plugin.tableKeys ?? Object.fromEntries(entriesOf(sink)));
  const texts = keys.map((key) => textOf(entriesOf(sink).get(key), lookup) ?? '');
  if (texts.some((text) => text.includes(TABLE) || text.includes(UNKNOWN))) return undefined;
  const where = plugin.tableKeys ? keys.join(' or ') : "the target's name";
  return `every table of this entry would be written to one target. Put ${TABLE} in ${where}, in quotes`;
}

/** Whether a sink's folders would be found by the source's own pattern, and be copied again and again. */
export function feedsItself(
  source: SourceName,
  sink: Tree,
  { lookup, folder, exclude }: { lookup: Lookup; folder: string; exclude: string[] },
): boolean {
  const template = textOf(entriesOf(sink).get('path'), lookup);
  if (source.key !== 'path' || !source.last || !template || template.includes(UNKNOWN)) return false;
  const target = resolve(folder, fillTable(template, source.last));
  const name = target.slice(dirname(target).length + 1);
  return (
    dirname(target) === resolve(folder, source.parent) &&
    matchesPattern(source.last, name) &&
    !exclude.some((pattern) => matchesPattern(pattern, name))
  );
}

/** The pipeline of one table. Each key of its override replaces the entry's, and a blank one removes it. */
export function withOverride(entry: Tree, override: Tree | undefined): Tree {
  const merge = (base: Tree, changes: Tree | undefined, depth: number): Tree => {
    const keys = new Map(entriesOf(base));
    for (const [key, change] of entriesOf(changes)) {
      const isNested = depth === 1 || (depth === 0 && key === 'sinks');
      if (isNested && keys.has(key)) keys.set(key, merge(keys.get(key)!, change, depth + 1));
      else if (change.value === null) keys.delete(key);
      else keys.set(key, change);
    }
    return { ...base, value: keys };
  };
  return merge(without(entry, ...WILDCARD_KEYS), override, 0);
}

/** A plug-in's schema, for settings in which a table's name is still to be filled in. */
export function optionsForTable({ options, tableKeys }: ConfigurablePlugin, table: string): ZodType {
  const fill = ([key, value]: [string, unknown]): [string, unknown] => {
    const fillIn = tableKeys ? Object.hasOwn(tableKeys, key) && tableKeys[key] : fillTable;
    return [key, fillIn && typeof value === 'string' ? fillIn(value, table) : value];
  };
  return z.preprocess((written) => Object.fromEntries(Object.entries(written as object).map(fill)), options);
}

/** A value's text, as far as this service has the variables for it. */
export function textOf(tree: Tree | undefined, lookup: Lookup): string | undefined {
  if (typeof tree?.value !== 'string') return undefined;
  const known = substitute(tree.value, lookup);
  return known?.unset.length ? substitute(tree.value, (name) => lookup(name) ?? UNKNOWN)?.text : known?.text;
}
