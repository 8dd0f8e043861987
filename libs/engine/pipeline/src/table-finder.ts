import type { ListedTable, SourceContext, SourcePlugin, TableLister } from '#libs/contracts/source';
import { inParallel } from '#libs/core/async';
import type { PipelineConfig, WildcardEntry } from '#libs/core/config';
import { asTailraceError } from '#libs/core/errors';
import type { Engine } from '#libs/platform/duckdb';
import type { KafkaContext } from './kafka-context.js';
import type { TableList, TableRecord } from './topics/table-lists.js';

const LOOKS_AT_ONCE = 8;
/** A table that was turned down is opened again this seldom, and more seldom still if the listing would show a change. */
const LOOK_AGAIN_MS = 60_000;
const MARKED_LOOK_AGAIN_MS = 600_000;
/** For so long, the listing need not make sure that the folder of a followed table still holds one. */
const TRUST_MS = 300_000;

type Verdict = Pick<TableRecord, 'state' | 'reason'>;

/** Finds out which tables a wildcard entry has now, and which of them can be followed. It writes nothing. */
export class TableFinder {
  private readonly turnedDown = new Map<string, { until: number; mark: string | undefined }>();
  private trustedUntil = 0;

  constructor(
    private readonly kafka: KafkaContext,
    private readonly entry: WildcardEntry,
    private readonly plugin: SourcePlugin,
    private readonly engine: () => Promise<Engine>,
  ) {}

  /** The list that follows `known`. If the listing fails, that has the same tables, and the error. */
  async find(known: TableList, signal: AbortSignal): Promise<TableList> {
    const next: TableList = { tables: new Map(known.tables), listing: {} };
    let listed: Map<string, ListedTable>;
    try {
      listed = await this.list(known, signal);
    } catch (error) {
      signal.throwIfAborted();
      const { code, reason } = asTailraceError(error);
      return { ...next, listing: { error: { code, reason } } };
    }
    const selected = this.withNewTables(next, [...listed.keys()].sort());
    await inParallel(selected, LOOKS_AT_ONCE, async ([name, { table, since }]) => {
      const verdict = await this.judge(name, table, known.tables.get(name), listed.get(table), signal);
      if (!verdict) return void next.tables.delete(name);
      const { state, reason } = verdict;
      const isBehind = state === 'skipped' && !listed.get(table)?.isView && this.hasRun(name);
      next.tables.set(name, { table, state, reason, isBehind: isBehind || undefined, since });
    });
    signal.throwIfAborted();
    return next;
  }

  private async list(known: TableList, signal: AbortSignal): Promise<Map<string, ListedTable>> {
    const { entry, plugin, kafka } = this;
    const trusts = Date.now() < this.trustedUntil;
    const followed = [...known.tables.values()].filter(({ state }) => trusts && state === 'followed');
    const tables = await (plugin as SourcePlugin & TableLister).listTables(entry.source.options(), {
      folder: kafka.config.folder,
      signal,
      known: new Set(followed.map(({ table }) => table)),
    });
    if (!trusts) this.trustedUntil = Date.now() + TRUST_MS;
    return new Map(tables.filter(({ name }) => entry.admits(name)).map((table) => [table.name, table]));
  }

  /** Names the tables that the list lacks, and returns those of all its records that are to be judged. */
  private withNewTables(list: TableList, tables: string[]): [string, TableRecord][] {
    const { entry, kafka } = this;
    const known = new Set([...list.tables.values()].map(({ table }) => table));
    const since = Date.now();
    for (const table of tables.filter((each) => !known.has(each))) {
      const name = kafka.tables.nameFor(entry, table, list);
      if (entry.selects(table, name)) list.tables.set(name, { table, state: 'skipped', since });
    }
    return [...list.tables].filter(([name, { table }]) => entry.selects(table, name));
  }

  /** Undefined if there is nothing to remember of the table. */
  private async judge(
    name: string,
    table: string,
    before: TableRecord | undefined,
    listed: ListedTable | undefined,
    signal: AbortSignal,
  ): Promise<Verdict | undefined> {
    const { entry, kafka } = this;
    const isFollowed = before?.state === 'followed';
    const hasRun = isFollowed || this.hasRun(name);
    const left = (state: Verdict['state']): Verdict | undefined => (hasRun ? { state } : undefined);
    if (!entry.admits(table)) return left('excluded');
    if (listed?.unfit) return { state: 'skipped', reason: listed.unfit };
    if (!listed && !isFollowed) return left('gone');
    const hasLostKey = listed?.lacksKey && !kafka.config.pipelines.find((each) => each.name === name)?.key;
    if (listed && isFollowed && !hasLostKey) return before;
    const last = this.turnedDown.get(name);
    if (listed && before?.reason && last && last.mark === listed.mark && Date.now() < last.until)
      return before;

    const { verdict, mayPass } = await this.look(entry.pipelineFor(table, name), signal);
    // A listing may miss a table, as when its pages shift. So only the table itself can tell that it is gone.
    if (!listed) return verdict ? before : left('gone');
    const waitMs = listed.mark && verdict?.state === 'skipped' ? MARKED_LOOK_AGAIN_MS : LOOK_AGAIN_MS;
    this.turnedDown.set(name, { until: mayPass ? 0 : Date.now() + waitMs, mark: listed.mark });
    return verdict ?? left('gone');
  }

  private hasRun(pipeline: string): boolean {
    return this.kafka.checkpoints.table.text(pipeline, 'definition') !== undefined;
  }

  /** Opens the table. There is no verdict if it is not there. */
  private async look(
    pipeline: PipelineConfig,
    signal: AbortSignal,
  ): Promise<{ verdict?: Verdict; mayPass?: boolean }> {
    const { config, log } = this.kafka;
    try {
      const context: SourceContext = {
        ...{ pipeline: pipeline.name, keyed: pipeline.key !== undefined, entries: new Map() },
        ...{ folder: config.folder, engine: await this.engine(), log, signal },
      };
      const source = await this.plugin.open(pipeline.source.options(), context);
      const columns = (await source.columns().finally(() => source.close())).map(({ name }) => name);
      const reason = faultOfKey(pipeline, columns, source.defaultKey);
      return { verdict: reason ? { state: 'skipped', reason } : { state: 'followed' } };
    } catch (thrown) {
      const { code, action, message, reason } = asTailraceError(thrown);
      if (['DELTA_TABLE_NOT_FOUND', 'CATALOG_NOT_FOUND'].includes(code)) return {};
      if (code === 'CATALOG_TABLE_UNREADABLE') return { verdict: { state: 'skipped', reason } };
      return { verdict: { state: 'unreadable', reason: message }, mayPass: action === 'retry' };
    }
  }
}

function faultOfKey(
  { key, derive = {}, rename = {} }: PipelineConfig,
  columns: string[],
  defaultKey: string[] | undefined,
): string | undefined {
  const fix = 'Give it a key under overrides, or add it to exclude.';
  if (!key) return defaultKey?.length ? undefined : `It has no primary key. ${fix}`;
  const names = [...columns, ...Object.keys(derive), ...Object.values(rename)];
  const absent = key.find((column) => !names.some((name) => name.toLowerCase() === column.toLowerCase()));
  return absent === undefined ? undefined : `It has no column "${absent}" for the key. ${fix}`;
}
