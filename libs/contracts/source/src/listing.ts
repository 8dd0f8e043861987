import type { SourceContext } from './source.js';

/** A table that a wildcard entry's pattern matches. */
export interface ListedTable {
  name: string;
  /** Why it cannot be followed, as for a view. */
  unfit?: string;
  /** It has no rows of its own, so a table that had the name is gone. */
  isView?: boolean;
  /** The listing shows that it has no key of its own. */
  lacksKey?: boolean;
  /** Changes when its key or columns may have. */
  mark?: string;
}

export interface ListingContext extends Pick<SourceContext, 'folder' | 'signal'> {
  /** Names that need no proof of being tables. */
  known: ReadonlySet<string>;
}

/** What the plug-in of a source that takes wildcards has besides. */
export interface TableLister<Options = unknown> {
  /** The tables that the options' pattern may match. It throws unless it has read the whole listing. */
  listTables(options: Options, context: ListingContext): Promise<ListedTable[]>;
}
