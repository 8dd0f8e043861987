import type { ZodType } from 'zod';

/** What the config needs to know of a kind of source or sink. */
export interface ConfigurablePlugin<Options = unknown> {
  /** The value of `type:` that selects it. */
  type: string;
  /** Its keys, as a strict object, without `type` and without the keys that all sinks share. */
  options: ZodType<Options>;
  /**
   * For wildcard entries: the keys that name a table, and how each takes in the name of one, which may be any text. Two
   * tables must give two valid names. If left out, `{table}` is replaced as it stands in each top-level key.
   */
  tableKeys?: Record<string, (written: string, table: string) => string>;
  /** The key that names something in the catalog. Where it is given, the options get the config's `catalog` too. */
  catalogKey?: string;
  /** For a source: its versions are commits, each a whole state of it. */
  readonly hasCommits?: boolean;
  /** For a sink that can have `consistency: commit`: true, or why it cannot with these options. */
  wholeCommits?(options: Options): true | string;
}

export interface PluginCatalog {
  sources: readonly ConfigurablePlugin[];
  sinks: readonly ConfigurablePlugin[];
  /** The lists that lack the types of other services. A block of such a type is accepted unread. */
  partial?: readonly ('sources' | 'sinks')[];
}
