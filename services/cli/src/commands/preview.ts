import type { DeltaTable } from '#libs/connectors/delta/log';
import type { Rows } from '#libs/connectors/delta/scan';
import { isTimeZone, openNamedTable, parseTime } from '#libs/connectors/delta/source';
import { rowToJson } from '#libs/core/change';
import { hasCode, TailraceError } from '#libs/core/errors';
import type { Engine } from '#libs/platform/duckdb';
import { openStore, storageOptions, type StorageOptions } from '#libs/platform/storage';
import type { Command } from 'commander';
import type { Writable } from 'node:stream';
import { examples } from '../examples.js';
import { accessTo, isTableName } from '../catalog-access.js';

export interface PreviewFlags {
  version?: string;
  timestamp?: string;
  changes?: string;
  limit?: string;
  timeZone?: string;
  config?: string;
}

interface Request {
  version: number | undefined;
  time: number | undefined;
  changes: [from: number, to: number] | undefined;
  limit: number;
}

export function register(program: Command): void {
  program
    .command('preview')
    .description("print a Delta table's rows or changes, or the rows of files, as JSON Lines, with no Kafka")
    .argument('<table>', 'a folder, an abfss://, wasbs://, az:// or s3:// location, or a name in a catalog')
    .option('--version <n>', 'the rows at this version, instead of the latest')
    .option('--timestamp <time>', 'the rows at this time, such as 2026-01-31T08:00:00Z')
    .option('--changes <a..b>', 'the changes of versions a to b, or from a.. to the latest')
    .option('--limit <n>', 'stop after this many lines')
    .option('--time-zone <zone>', "the writer's zone, for partition timestamps that have none (default: UTC)")
    .option('--config <file>', 'the config whose catalog knows the name (default: tailrace.yaml)')
    .addHelpText(
      'after',
      examples(
        ['The first five rows', 'preview ./lake/customers --limit 5'],
        ['The rows at version 3', 'preview ./lake/customers --version 3'],
        ['A table in Unity Catalog', 'preview main.gold.customers --limit 5'],
        ['What the file source reads in a folder', 'preview ./landing/orders --limit 5'],
        ['What versions 4 to 7 changed', 'preview s3://lake/customers --changes 4..7'],
      ),
    )
    .action((table: string, flags: PreviewFlags) => preview(table, flags, process.stdout));
}

export async function preview(
  location: string,
  flags: PreviewFlags,
  out: Writable,
  env: NodeJS.ProcessEnv = process.env,
  tell: (line: string) => void = (line) => void process.stderr.write(`${line}\n`),
): Promise<void> {
  const { version, time, changes, limit } = requestOf(flags);
  const { versionAt } = await import('#libs/connectors/delta/log');
  const { changeRows, snapshotRows } = await import('#libs/connectors/delta/scan');
  const { Engine } = await import('#libs/platform/duckdb');
  const engine = await Engine.open({ memoryBytes: 512 * 2 ** 20 });
  try {
    const table = await openTable(location, flags, env, engine);
    const at = time === undefined ? version : await versionAt(table, time);
    await print(changes ? changeRows(table, ...changes) : snapshotRows(table, at, limit), limit, out);
  } catch (noTable) {
    if (
      !hasCode(noTable, 'DELTA_TABLE_NOT_FOUND') ||
      namesOneTable(location) ||
      (version ?? time ?? changes) !== undefined
    )
      throw noTable;
    const { fileRows } = await import('../preview-files.js');
    await print(fileRows(location, storageFrom(env, location), engine, tell), limit, out).catch(
      (error: unknown) => {
        const isNoFile = ['FILES_NOT_FOUND', 'CONFIG_FILES_DELTA_TABLE'].some((code) => hasCode(error, code));
        throw isNoFile ? noTable : error;
      },
    );
  } finally {
    await engine.close();
  }
}

/** With a `*`, as in `sales.*.csv`, it is a pattern of files. */
function namesOneTable(location: string): boolean {
  return isTableName(location) && !location.includes('*');
}

async function openTable(
  location: string,
  { config, timeZone = 'UTC' }: PreviewFlags,
  env: NodeJS.ProcessEnv,
  engine: Engine,
): Promise<DeltaTable> {
  const folder = process.cwd();
  if (namesOneTable(location)) {
    const options = { ...accessTo(location, config, env), table: location, timeZone };
    return (await openNamedTable(options, { folder, engine })).asItStands();
  }
  const { DeltaTable } = await import('#libs/connectors/delta/log');
  return new DeltaTable(await openStore(location, storageFrom(env, location), { folder }), engine, {
    timeZone,
  });
}

/** It reads no faster than `out` takes the lines, and ends quietly when the reader has had enough. */
async function print(batches: AsyncIterable<Rows>, limit: number, out: Writable): Promise<void> {
  // A failed write is reported to its callback and then again as an event, which would end the process.
  out.on('error', () => undefined);
  let left = limit;
  for await (const { columns, rows } of batches) {
    const lines = rows.slice(0, left).map((row) => `${rowToJson(row, columns)}\n`);
    const failure = await new Promise<NodeJS.ErrnoException | null | undefined>((done) =>
      out.write(lines.join(''), done),
    );
    if (failure && failure.code !== 'EPIPE') throw failure;
    left -= lines.length;
    if (failure || left === 0) return;
  }
}

function requestOf({ version, timestamp, changes, limit, timeZone }: PreviewFlags): Request {
  const refuse = (fix: string): never => {
    throw new TailraceError('USAGE_PREVIEW', fix);
  };
  const count = (flag: string, text: string): number =>
    /^\d{1,15}$/.test(text) ? Number(text) : refuse(`${flag} takes a whole number from 0, not "${text}".`);
  const range = (text: string): [number, number] => {
    const [, from, to] = /^(\d{1,15})\.\.(\d{0,15})$/.exec(text) ?? [];
    if (from === undefined || (to && Number(to) < Number(from))) {
      refuse(`--changes takes versions in rising order, such as 3..7 or 3.., not "${text}".`);
    }
    return [Number(from), to ? Number(to) : Infinity];
  };
  if ([version, timestamp, changes].filter((flag) => flag !== undefined).length > 1) {
    refuse('Give only one of --version, --timestamp and --changes.');
  }
  if (timeZone !== undefined && !isTimeZone(timeZone)) {
    refuse(`--time-zone takes a zone such as Europe/Berlin, not "${timeZone}".`);
  }
  return {
    version: version === undefined ? undefined : count('--version', version),
    time:
      timestamp === undefined
        ? undefined
        : (parseTime(timestamp) ??
          refuse(`--timestamp takes a time such as 2026-01-31T08:00:00Z, not "${timestamp}".`)),
    changes: changes === undefined ? undefined : range(changes),
    limit: limit === undefined ? Infinity : count('--limit', limit),
  };
}

/** The AWS SDK reads its variables by itself. Azure's has none for keys, so these are the ones of the Azure CLI. */
function storageFrom(env: NodeJS.ProcessEnv, location: string): StorageOptions | undefined {
  if (!/^(abfss?|wasbs?|az):/i.test(location)) return undefined;
  const connectionString = env.AZURE_STORAGE_CONNECTION_STRING;
  if (connectionString) return storageOptions.parse({ auth: { type: 'connectionString', connectionString } });
  const key = env.AZURE_STORAGE_KEY || env.AZURE_STORAGE_ACCOUNT_KEY;
  const token = env.AZURE_STORAGE_SAS_TOKEN;
  const account = env.AZURE_STORAGE_ACCOUNT || env.AZURE_STORAGE_ACCOUNT_NAME;
  return storageOptions.parse({
    auth: key ? { type: 'key', key } : token ? { type: 'sas', token } : undefined,
    account: location.includes('@') ? undefined : account || undefined,
  });
}
