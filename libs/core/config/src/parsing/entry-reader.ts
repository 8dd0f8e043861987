// Reads what stands under one name in `pipelines`: a pipeline, or a wildcard entry that makes one for each table.
import type { ZodType } from 'zod';
import type { PipelineConfig, WildcardEntry } from '../config.js';
import type { ConfigurablePlugin } from '../plugin.js';
import { wildcardSettings } from '../settings.js';
import { matchesPattern, TABLE } from '../table-names.js';
import { entriesOf, only, type Path, type Tree } from './tree.js';
import type { Lookup } from './variables.js';
import {
  faultOfSink,
  feedsItself,
  sourceNameOf,
  textOf,
  usesTableName,
  WILDCARD_KEYS,
  withOverride,
  type SourceName,
} from './wildcards.js';

/** The table whose name is filled into the source's settings, and into the sinks'. */
export interface Tables {
  source?: string;
  sinks?: string;
}

/** What the config's reader lends. Paths start at the entry. */
export interface EntryContext {
  lookup: Lookup;
  folder: string;
  sinkPlugins: readonly ConfigurablePlugin[];
  pipeline(tree: Tree, tables: Tables): PipelineConfig;
  settings<T>(path: Path, schema: ZodType<T>, tree: Tree): T | undefined;
  refuse(path: Path, fix: string | undefined): void;
}

/** These are the same for all of an entry's tables. */
const SHARED_SINK_KEYS = ['type', 'throttle'];

export function readEntry(tree: Tree, context: EntryContext): PipelineConfig | WildcardEntry {
  const source = sourceNameOf(tree, context.lookup, context.folder);
  const wildcardKeys = WILDCARD_KEYS.filter((key) => entriesOf(tree).has(key));
  if (source?.isPattern) return readWildcard(tree, source, context);
  if (source && source.last === undefined && (usesTableName(tree) || wildcardKeys.length > 0)) {
    const fix =
      'every service must know which tables this means. Set its variable here too, or write the last part out';
    context.refuse(['source', source.key], fix);
  } else {
    for (const key of wildcardKeys)
      context.refuse(
        [key],
        'this is for a Delta source with a * in its table, or in the last part of its path',
      );
  }
  return context.pipeline(tree, { sinks: source?.key === 'table' ? source.last : undefined });
}

function readWildcard(tree: Tree, source: SourceName, context: EntryContext): WildcardEntry {
  if (source.key === 'table' && source.parent.includes('*'))
    context.refuse(
      ['source', 'table'],
      "only the table's own name can have a *. Write an entry for each schema",
    );
  // A catalog's names ignore case, and those of folders do not.
  const fold = (name: string): string => (source.key === 'table' ? name.toLowerCase() : name);
  const exclude = (context.settings([], wildcardSettings, only(tree, 'exclude'))?.exclude ?? []).map(fold);
  const overrides = new Map([...readOverrides(tree, context)].map(([table, each]) => [fold(table), each]));
  const read = (table: string): PipelineConfig =>
    context.pipeline(withOverride(tree, overrides.get(fold(table))), { source: table, sinks: table });
  checkSinks(tree, source, exclude, context);
  const template = context.pipeline(tree, { sinks: TABLE });
  for (const table of overrides.keys()) read(table);
  return {
    ...template,
    overridden: [...overrides.keys()],
    fold,
    admits: (table) =>
      matchesPattern(source.last ?? '*', fold(table)) &&
      !exclude.some((pattern) => matchesPattern(pattern, fold(table))),
    selects: () => true,
    pipelineFor: (table, name) => ({ ...read(table), name, entry: { name: template.name, table } }),
  };
}

function readOverrides(tree: Tree, { refuse }: EntryContext): Map<string, Tree> {
  const isBlock = (block: Tree | undefined, path: Path, fix: string): void =>
    refuse(path, block && block.value !== null && !(block.value instanceof Map) ? fix : undefined);
  const written = entriesOf(tree).get('overrides');
  const sinks = entriesOf(entriesOf(tree).get('sinks'));
  isBlock(written, ['overrides'], 'write each table under its name, as "orders: { key: order_id }"');
  for (const [table, override] of entriesOf(written)) {
    const [path, keys] = [['overrides', table], entriesOf(override)];
    isBlock(override, path, 'write the keys that differ for this table, as "{ key: order_id }"');
    isBlock(keys.get('sinks'), [...path, 'sinks'], "write each sink's keys under its name");
    for (const key of ['source', ...WILDCARD_KEYS].filter((each) => keys.has(each)))
      refuse([...path, key], 'one table cannot have its own. Exclude the table, and give it a pipeline');
    for (const [name, sink] of entriesOf(keys.get('sinks'))) {
      const at = [...path, 'sinks', name];
      if (!sinks.has(name) || !(sink.value instanceof Map))
        refuse(
          at,
          `write the keys that differ under one of the entry's sinks: ${[...sinks.keys()].join(', ')}`,
        );
      for (const key of SHARED_SINK_KEYS.filter((each) => entriesOf(sink).has(each)))
        refuse([...at, key], "this is shared by all the entry's tables. Take it out");
    }
  }
  return entriesOf(written);
}

function checkSinks(tree: Tree, source: SourceName, exclude: string[], context: EntryContext): void {
  const { lookup, folder, sinkPlugins, refuse } = context;
  for (const [name, sink] of entriesOf(entriesOf(tree).get('sinks'))) {
    const plugin = sinkPlugins.find(({ type }) => type === textOf(entriesOf(sink).get('type'), lookup));
    if (plugin) refuse(['sinks', name], faultOfSink(sink, plugin, lookup));
    if (feedsItself(source, sink, { lookup, folder, exclude })) {
      const fix =
        "the source's pattern would find these tables too. Write to another folder, or exclude them";
      refuse(['sinks', name, 'path'], fix);
    }
  }
}
