// Which tables each wildcard entry has. Sources find that out, and store it for the services that cannot.
import { Bell } from '#libs/core/async';
import {
  isWildcard,
  pipelineNamesFor,
  type Config,
  type PipelineConfig,
  type WildcardEntry,
} from '#libs/core/config';
import { asTailraceError } from '#libs/core/errors';
import type { Producer } from '#libs/platform/kafka';
import type { TopicTable } from './topic-table.js';

/** The record `ENTRY/table/PIPELINE` of the checkpoints topic. */
export interface TableRecord {
  table: string;
  /** Only a table that is followed has a pipeline at work. */
  state: 'followed' | 'skipped' | 'unreadable' | 'gone' | 'excluded';
  /** Why it is skipped or unreadable. */
  reason?: string;
  /** It is skipped, but it is still a table and has had a pipeline, whose targets fall behind it. */
  isBehind?: true;
  /** When it was first seen. */
  since: number;
}

/** The record `ENTRY/listing`: the outcome of the last listing. */
export interface ListingRecord {
  error?: { code: string; reason: string };
}

/** All that is known of an entry. `tables` is by the name of the pipeline. */
export interface TableList {
  tables: Map<string, TableRecord>;
  /** Absent until the entry was first listed. */
  listing?: ListingRecord;
}

const TABLE_KEY = 'table/';
const LISTING_KEY = 'listing';

/** Keeps `config.pipelines` in step with the stored lists, as of the checkpoints' last sync. */
export class TableLists {
  /** Rings when a list has changed. */
  readonly changed = new Bell();
  private readonly lists = new Map<string, TableList>();
  private readonly assumed = new Map<string, TableList>();
  /** A pipeline stays the same object, so that whoever runs it can tell that it is not new. */
  private readonly made = new Map<string, PipelineConfig>();
  private isStale = false;

  constructor(
    private readonly table: TopicTable,
    private readonly config: Config,
  ) {
    const { signal } = new AbortController();
    const bells = config.wildcards.flatMap(({ name }) => [table.changes(name), table.replaced]);
    for (const bell of new Set(bells)) bell.listen(() => this.refreshSoon(), signal);
  }

  of(entry: string): TableList {
    return this.assumed.get(entry) ?? this.lists.get(entry) ?? { tables: new Map() };
  }

  /** The selection, with each wildcard entry replaced by the pipelines of its tables, the oldest first. */
  expand(selection: readonly PipelineConfig[]): PipelineConfig[] {
    return selection.flatMap((each) => {
      if (!isWildcard(each)) return each;
      const sinks = new Set(each.sinks.map(({ name }) => name));
      return this.followed(each).map((pipeline) =>
        sinks.size === pipeline.sinks.length
          ? pipeline
          : { ...pipeline, sinks: pipeline.sinks.filter(({ name }) => sinks.has(name)) },
      );
    });
  }

  /** A name for a table that `list` lacks, whose topics Kafka cannot confuse with any others. */
  nameFor(entry: WildcardEntry, table: string, list: TableList): string {
    const topicsOf = (name: string, { sinks }: PipelineConfig): string[] =>
      [`${name} `, ...sinks.map((sink) => `${name}.${sink.name}`)].map((text) =>
        text.toLowerCase().replaceAll('.', '_'),
      );
    const taken = new Set([
      ...this.config.pipelines.flatMap((pipeline) => topicsOf(pipeline.name, pipeline)),
      ...[...list.tables.keys()].flatMap((name) => topicsOf(name, entry)),
    ]);
    const hasRun = (name: string): boolean => this.table.text(name, 'definition') !== undefined;
    const isFree = (name: string): boolean =>
      hasRun(name) ||
      (!hasRun(name.replace('.', '_')) && topicsOf(name, entry).every((topic) => !taken.has(topic)));
    const names = pipelineNamesFor(entry.name, table).filter((name) => !list.tables.has(name));
    return names.find(isFree) ?? names.at(-1)!;
  }

  /** Adds to the producer's batch what has changed from `before` to `after`. Returns whether anything has. */
  write(producer: Producer, entry: string, before: TableList, after: TableList): boolean {
    const [was, is] = [before, after].map(
      ({ tables, listing }) =>
        new Map<string, object | undefined>([
          ...[...tables].map(([name, record]) => [TABLE_KEY + name, record] as const),
          [LISTING_KEY, listing],
        ]),
    ) as [Map<string, object | undefined>, Map<string, object | undefined>];
    const text = (record: object | undefined): string | undefined =>
      record && JSON.stringify({ ...record, format: undefined });
    const changed = [...new Set([...was.keys(), ...is.keys()])].filter(
      (key) => text(was.get(key)) !== text(is.get(key)),
    );
    for (const key of changed) this.table.write(producer, entry, key, is.get(key) ?? null);
    return changed.length > 0;
  }

  /** Lets a command go by a listing of its own, which it does not store, until a stored list changes. */
  assume(entry: string, list: TableList): void {
    this.assumed.set(entry, list);
    this.refresh();
  }

  /** Removes what is stored of a pipeline's table, if it belongs to an entry. */
  async forget(pipeline: string): Promise<void> {
    const [entry, key] = [pipeline.split('.')[0]!, TABLE_KEY + pipeline];
    await this.table.sync();
    if (this.table.text(entry, key) !== undefined) await this.table.put(entry, key, null);
  }

  private followed(entry: WildcardEntry): PipelineConfig[] {
    return [...this.of(entry.name).tables]
      .filter(([name, { table, state }]) => state === 'followed' && entry.selects(table, name))
      .filter(([, { table }]) => entry.admits(table))
      .sort(([a, { since }], [b, other]) => since - other.since || (a < b ? -1 : 1))
      .map(([name, { table }]) => {
        if (this.made.get(name)?.entry?.table !== table) this.made.set(name, entry.pipelineFor(table, name));
        return this.made.get(name)!;
      });
  }

  /** Once for all the records of a fetch, and before anyone who waits for a sync goes on. */
  private refreshSoon(): void {
    this.assumed.clear();
    if (!this.isStale) queueMicrotask(() => this.refresh());
    this.isStale = true;
  }

  private refresh(): void {
    const { config } = this;
    this.isStale = false;
    for (const { name } of config.wildcards) this.lists.set(name, this.read(name));
    config.pipelines = [...config.pipelines.filter(({ entry }) => !entry), ...this.expand(config.wildcards)];
    this.changed.ring();
  }

  private read(entry: string): TableList {
    try {
      return { tables: this.table.under(entry, TABLE_KEY), listing: this.table.get(entry, LISTING_KEY) };
    } catch (error) {
      const { code, reason } = asTailraceError(error);
      return { tables: this.of(entry).tables, listing: { error: { code, reason } } };
    }
  }
}
