// Reads a source, for its columns and its key.
import { deltaSource, type DeltaSourceOptions } from '#libs/connectors/delta/source';
import type { FilesOptions } from '#libs/connectors/files';
import { Transforms, type Source, type SourcePlugin, type Step } from '#libs/contracts/source';
import { concurrently, type OnProgress } from '#libs/core/async';
import { findColumn } from '#libs/core/change';
import type { Config, PipelineConfig, WildcardEntry } from '#libs/core/config';
import { asTailraceError, counted, hasCode, silentLogger, TailraceError } from '#libs/core/errors';
import { proposeKey } from '#libs/engine/operations';
import type { Engine } from '#libs/platform/duckdb';
import { openStore } from '#libs/platform/storage';
import { plugins } from '../plugins.js';
import type { Study } from './template.js';

const TABLES_AT_ONCE = 4;
const MOST_FILES_LOOKED_AT = 10_000;
const NOT_FOUND = ['DELTA_TABLE_NOT_FOUND', 'FILES_NOT_FOUND'];

export interface Studying {
  engine: Engine;
  givenKey: string[] | undefined;
  /** Whether the config has a pipeline for this table of an entry already. */
  isFollowed(table: string): boolean;
  onProgress: OnProgress;
}

const { signal } = new AbortController();

/** Of the one pipeline or entry of a config that has no more than its source. */
export function study(config: Config, studying: Studying): Promise<Study> {
  const [entry] = config.wildcards;
  return entry
    ? studyEntry(entry, config.folder, studying)
    : studyOne(config.pipelines[0]!, config.folder, studying);
}

export function isNotFound(error: unknown): boolean {
  return hasCode(error, ...NOT_FOUND);
}

function pluginOf({ source }: PipelineConfig): SourcePlugin {
  return plugins.sources.find(({ type }) => type === source.type)!;
}

async function studyOne(
  pipeline: PipelineConfig,
  folder: string,
  { engine, givenKey }: Studying,
): Promise<Study> {
  const { type } = pipeline.source;
  let options = pipeline.source.options();
  if (type === 'files') {
    await refuseTablesBelow(options as FilesOptions, folder);
    options = { ...(options as FilesOptions), settle: 0 };
  }
  const name = pipeline.entry?.table ?? pipeline.name;
  const context = {
    pipeline: pipeline.name,
    keyed: true,
    folder,
    engine,
    log: silentLogger,
    signal,
    entries: new Map(),
  };
  const source = await pluginOf(pipeline).open(options, context);
  let step: Step | undefined;
  try {
    // Rows are read only to find a key, and a container's would cost request units.
    if (type === 'files' || !(givenKey ?? source.defaultKey)) step = await source.snapshot(undefined);
    const columns = step?.columns ?? (await source.columns());
    if (!givenKey) return { columns, ...(await findKey(engine, source, step, name)) };
    await engine.use((session) => Transforms.compile(session, { name, key: givenKey }, columns));
    return {
      columns,
      key: givenKey.map((each) => columns[findColumn(columns, each)]!.name),
      keyNote: 'as given',
    };
  } finally {
    await step?.release?.();
    await source.close();
  }
}

async function findKey(
  engine: Engine,
  { defaultKey }: Source,
  step: Step | undefined,
  name: string,
): Promise<Pick<Study, 'key' | 'keyNote'>> {
  if (!step) return { keyNote: `the source's own: ${defaultKey!.join(', ')}` };
  const columns = step.columns.filter((column) => !defaultKey?.includes(column.name));
  const { key, rowsRead, whole, isNamedAsKey } = await engine.use((session) =>
    proposeKey(session, { columns, parts: (each) => step.parts(each) }, name),
  );
  // Among files a later row replaces an earlier one of its key, so a column that only happens to be unique would lose rows.
  if (defaultKey && !isNamedAsKey)
    return { keyNote: "each row's file and place, and no row replaces another" };
  if (key.length === 0) {
    throw new TailraceError(
      'USAGE_NO_KEY',
      `No column or small set of columns is unique and never null. Name the key with --key, and set winnerBy if it repeats. There are: ${columns.map((column) => column.name).join(', ')}.`,
    );
  }
  const keyNote =
    rowsRead === 0
      ? 'a guess from its name, as the table is empty'
      : `unique and never null in ${whole ? 'all' : 'the first'} ${counted(rowsRead, 'row')}`;
  return { key, keyNote };
}

/** A Delta table's files also hold its deleted rows. */
async function refuseTablesBelow({ path, storage }: FilesOptions, folder: string): Promise<void> {
  if (path.includes('*')) return;
  const store = await openStore(path, storage, { folder, signal });
  if (await store.stat('')) return;
  let seen = 0;
  for await (const file of store.list('', { recursive: true })) {
    const [, table] = /^(.*?)\/?_delta_log\//.exec(file.path) ?? [];
    if (table === '') throw new TailraceError('FILES_NOT_FOUND', `${store.describe('')} is a Delta table.`);
    if (table) {
      const reason = `${store.describe('')} has Delta tables further down, such as ${table}. Name a table, or the folder just above some.`;
      throw new TailraceError('USAGE_SOURCE', reason);
    }
    if (++seen === MOST_FILES_LOOKED_AT) return;
  }
}

type Studied = NonNullable<Study['tables']>[number] & { error?: unknown };

async function studyEntry(entry: WildcardEntry, folder: string, studying: Studying): Promise<Study> {
  const options = entry.source.options() as DeltaSourceOptions;
  const all = await deltaSource.listTables(options, { folder, signal, known: new Set() });
  const listed = all.filter(({ name }) => entry.admits(name)).sort((a, b) => (a.name < b.name ? -1 : 1));
  if (listed.length === 0)
    throw new TailraceError(
      'DELTA_TABLE_NOT_FOUND',
      `No Delta table matches ${deltaSource.describe(options)}. Check it.`,
    );

  const studyTable = async ({ name, unfit }: (typeof listed)[number]): Promise<Studied> => {
    if (studying.isFollowed(name)) return { name, leftOut: 'another pipeline has it' };
    if (unfit) return { name, leftOut: unfit };
    try {
      return { name, key: (await studyOne(entry.pipelineFor(name, entry.name), folder, studying)).key };
    } catch (error) {
      // An outage says nothing of the table.
      if (asTailraceError(error).action === 'retry') throw error;
      const leftOut = hasCode(error, 'USAGE_NO_KEY') ? 'no key was found' : asTailraceError(error).message;
      return { name, leftOut, error };
    }
  };
  const tables: Studied[] = [];
  for await (const table of concurrently(listed, TABLES_AT_ONCE, studyTable))
    studying.onProgress({
      label: entry.name,
      done: tables.push(table),
      total: listed.length,
      unit: 'tables',
    });
  if (tables.every(({ leftOut }) => leftOut)) {
    const [{ name, leftOut }] = tables as [Studied];
    throw (
      tables.find(({ error }) => error)?.error ??
      new TailraceError(
        'USAGE_SOURCE',
        `No table of ${deltaSource.describe(options)} can be added. For ${name}: ${leftOut}`,
      )
    );
  }
  return withCommonKey(tables, studying.givenKey);
}

/** A key that most tables have is the entry's, and so that of tables to come. It must not displace a primary key. */
function withCommonKey(tables: Studied[], givenKey: string[] | undefined): Study {
  const keys = tables.filter(({ leftOut }) => !leftOut).map(({ key }) => JSON.stringify(key ?? null));
  const usual = keys.find((key) => keys.filter((other) => other === key).length * 2 > keys.length);
  const common = usual && !keys.includes('null') ? (JSON.parse(usual) as string[]) : undefined;
  return {
    columns: [],
    key: common,
    keyNote: !common
      ? "each table's primary key, or the one under overrides"
      : givenKey
        ? 'as given'
        : 'for each table that overrides does not name, new ones too',
    tables: tables.map(({ name, key, leftOut }) => ({
      name,
      key: common && JSON.stringify(key) === usual ? undefined : key,
      leftOut,
    })),
  };
}
