// The real sink and driver, against Azurite and a server that records statements and answers from a script.
import { synapseSink } from '#libs/connectors/synapse';
import { Change, SchemaCodecs, type Batch, type Refusal } from '#libs/contracts/sink';
import type { Column, PipelineSchema, Row } from '#libs/core/change';
import { limitSettings } from '#libs/core/config';
import { createLogger } from '#libs/core/errors';
import type { ObjectStore } from '#test/servers/object-stores';
import { parquetMetadata, parquetReadObjects } from 'hyparquet';
import { uncompressSync } from 'snappy';
import { startTdsServer, type Answer, type Field } from './tds-server.js';

/** A pipeline's column, its type in the table, and what the catalog says of that: length, precision and scale. */
export type Pairing = [
  name: string,
  type: Column['type'],
  target: string,
  sizes?: number[],
  notNull?: boolean,
];

export const EVERY_TYPE: Pairing[] = [
  ['id', { kind: 'long' }, 'bigint', [8, 19, 0], true],
  ['flag', { kind: 'boolean' }, 'bit'],
  ['tiny', { kind: 'byte' }, 'smallint', [2, 5, 0]],
  ['ratio', { kind: 'float' }, 'real'],
  ['score', { kind: 'double' }, 'float'],
  ['price', { kind: 'decimal', precision: 38, scale: 2 }, 'decimal', [17, 38, 2]],
  ['name', { kind: 'string' }, 'nvarchar', [8000]],
  ['bytes', { kind: 'binary' }, 'varbinary', [8000]],
  ['day', { kind: 'date' }, 'date'],
  ['at', { kind: 'timestamp' }, 'datetime2', [8, 26, 6]],
  ['counts', { kind: 'array', element: { kind: 'long' } }, 'nvarchar', [8000]],
];

export function schemaOf(pairings: Pairing[], key = [0]): PipelineSchema {
  return { columns: pairings.map(([name, type]) => ({ name, type })), key };
}

let folders = 0;

export async function scriptedPool(
  azurite: ObjectStore,
  table: Pairing[],
  { managedIdentity = false, ...options } = {},
) {
  const folder = `staging-${++folders}`;
  const store = await azurite.open(folder);
  const script = {
    store,
    statements: [] as string[],
    logs: [] as string[],
    /** How many of the table's columns exist. */
    columns: table.length,
    /** The files that COPY INTO named, as another Parquet reader sees them. */
    copied: [] as { rows: unknown[][]; types: string[] }[],
    /** A function may give nothing, to leave the answer to the script. */
    overrides: [] as [RegExp, Answer | (() => Answer | undefined)][],
  };
  let lengths: Length[] = [];
  const server = await startTdsServer(async (sql): Promise<Answer> => {
    script.statements.push(sql);
    const override = script.overrides.find(([pattern]) => pattern.test(sql))?.[1];
    const answer = typeof override === 'function' ? override() : override;
    if (answer) return answer;
    if (sql.includes('sys.columns')) return table.slice(0, script.columns).map(catalogRow);
    if (sql.includes('EngineEdition')) return [[6]];
    if (sql.startsWith('BEGIN TRY')) return [['done']];
    if (sql.startsWith('SELECT COUNT(*)')) return [[script.copied.at(-1)!.rows.length]];
    if (/^DELETE FROM .*\nCREATE TABLE/m.test(sql)) script.columns = table.length;
    if (sql.startsWith('ALTER TABLE')) script.columns++;
    if (sql.startsWith('CREATE TABLE #tailrace_stage')) lengths = definedLengths(sql);
    if (sql.startsWith('COPY INTO')) {
      const path = new RegExp(`'${azurite.storage.endpoint}/lake/${folder}/(.*?)'`).exec(sql)![1];
      const file = new Uint8Array((await store.read(path))!).buffer;
      const compressors = {
        SNAPPY: (input: Uint8Array) => new Uint8Array(uncompressSync(Buffer.from(input)) as Buffer),
      };
      const rows = await parquetReadObjects({ file, utf8: false, compressors });
      const types = parquetMetadata(file).schema.map(
        ({ type, converted_type }) => `${converted_type ?? type}`,
      );
      script.copied.push({ rows: rows.map(Object.values), types: types.slice(1) });
      return loaderError(lengths, script.copied.at(-1)!) ?? [];
    }
    return [];
  });
  const scope = new AbortController();
  const settings = synapseSink.options.parse({
    server: '127.0.0.1',
    port: server.port,
    database: 'warehouse',
    auth: { type: 'sql', username: 'loader', password: 'a-test-password' },
    table: 'radio.plays',
    staging: { path: azurite.location(folder), storage: azurite.storage, managedIdentity },
    ...options,
  });
  const context = {
    pipeline: 'events',
    sink: 'warehouse',
    stream: 'stream-1',
    share: 1,
    folder: '.',
    limits: limitSettings.parse({}),
    log: createLogger('trace', { write: (line: string) => void script.logs.push(line) }),
    signal: scope.signal,
  };
  const sink = await synapseSink.open(settings, context);
  const stop = async () => {
    await sink.close();
    await server.stop();
  };
  return Object.assign(script, { sink, settings, context, server, scope, stop });
}

/** Rows to write and keys to delete, moving partition 0 from offset 5 and partition 1 from none. */
export function batchOf(
  schema: PipelineSchema,
  rows: Row[],
  deletes: Row[] = [],
): Batch & { parked: Refusal[] } {
  const codecs = new SchemaCodecs(schema);
  const change = (key: Row, row: Row | null) =>
    Change.of(codecs, { order: { epoch: 0, version: 1 }, time: 0 }, key, row);
  const parked: Refusal[] = [];
  return {
    changes: [
      ...rows.map((row) =>
        change(
          schema.key.map((i) => row[i]),
          row,
        ),
      ),
      ...deletes.map((key) => change(key, null)),
    ],
    from: new Map([[0, 5]]),
    to: new Map([
      [0, 9],
      [1, 2],
    ]),
    park: async (refusals) => void parked.push(...refusals),
    parked,
  };
}

type Length = { characters: number; bytes: number };

function definedLengths(create: string): Length[] {
  return [...create.matchAll(/\b(?:marks|c\d+) (\w+)(?:\((\w+)\))?/g)].map(([, type, size]) => {
    if (size === 'max') return { characters: Infinity, bytes: 0 };
    const characters = Number(size ?? 8);
    return { characters, bytes: characters * (type === 'nvarchar' ? 2 : 1) };
  });
}

/** A row may be defined as up to 1 MB, no value is cut to fit, and every byte array is decoded as text. */
function loaderError(lengths: Length[], { rows, types }: { rows: unknown[][]; types: string[] }) {
  if (lengths.reduce((sum, { bytes }) => sum + bytes, 0) > 1_000_000)
    return { number: 105062, message: 'The maximum possible row size exceeds 1 MB.' };
  if (types.includes('BYTE_ARRAY')) return { number: 106000, message: 'MalformedInputException' };
  const isCut = (value: unknown, i: number) =>
    typeof value === 'string' && value.length > lengths[i].characters;
  if (rows.some((row) => row.some(isCut)))
    return { number: 107090, message: 'String or binary data would be truncated.' };
}

function catalogRow([name, , type, [length = 8, precision = 0, scale = 0] = [], notNull]: Pairing): Field[] {
  const collation = type.endsWith('char') ? 'SQL_Latin1_General_CP1_CI_AS' : null;
  return [name, type, length, precision, scale, collation, !notNull, false, 0];
}
