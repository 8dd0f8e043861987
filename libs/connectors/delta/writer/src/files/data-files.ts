import type { AddFile, DeltaTable, FileAction, PartitionValues } from '#libs/connectors/delta/log';
import { quoteName, quotePath, quoteText, type Session } from '#libs/platform/duckdb';
import { randomUUID } from 'node:crypto';
import { readdir, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { anyOf, holdsNegativeZero } from '../rows/negative-zero.js';
import { COLUMN_ID, PHYSICAL_NAME, type SchemaField, type SchemaType } from '../schema/table-schema.js';
import type { TableShape } from '../schema/table-shape.js';
import { partitionFolder } from './partitions.js';
import { measure, type Leaf } from './statistics.js';

export interface FileLimits {
  /** The size at which a file is closed. */
  fileBytes: number;
  /** The engine's memory, of which a row group takes a part while it is written. */
  memoryBytes: number;
}

const ROW_GROUPS_IN_MEMORY = 16;
const CODECS = new Set(['uncompressed', 'snappy', 'gzip', 'lz4_raw', 'zstd']);
/** Without this note, Spark 3 refuses dates before 1582 and times before 1900, not knowing their calendar. */
const PROLEPTIC_CALENDAR = `KV_METADATA {'org.apache.spark.version': '3.0.0'}`;

/** Writes the files of one commit into the table's folder. They count for nothing until that commit lands. */
export class DataFiles {
  readonly adds: AddFile[] = [];
  readonly cdc: FileAction[] = [];
  /** Each file's path in the store, by its path in the log. */
  private readonly stored = new Map<string, string>();

  constructor(
    private readonly table: DeltaTable,
    private readonly session: Session,
    private readonly shape: TableShape,
    private readonly leaves: readonly Leaf[],
    readonly limits: FileLimits,
  ) {}

  /** Writes rows of one partition, which `sql` gives in the shape's columns. */
  async writeRows(sql: string, partitionValues: PartitionValues): Promise<void> {
    await this.copy(sql, [], async (local, size) => {
      const source = `read_parquet(${quotePath(local)}, hive_partitioning = false)`;
      const { numRecords, stats } = await measure(this.session, source, this.leaves);
      if (numRecords === 0) return;
      const path = await this.store(local, `${partitionFolder(this.shape, partitionValues)}part`);
      this.adds.push({
        path,
        partitionValues,
        size,
        modificationTime: Date.now(),
        dataChange: true,
        stats,
        numRecords,
      });
    });
  }

  /** As `writeRows`, for rows of the change feed, which have a `_change_type` too. */
  async writeChanges(sql: string, partitionValues: PartitionValues): Promise<void> {
    await this.copy(sql, ['_change_type'], async (local, size) => {
      const path = await this.store(local, `_change_data/${partitionFolder(this.shape, partitionValues)}cdc`);
      this.cdc.push({ path, partitionValues, size, dataChange: false });
    });
  }

  /**
   * Deletes its files, or those of them that are `among` these, once it is certain that no commit names them. What cannot be
   * deleted is left to VACUUM.
   */
  async discard(among?: readonly AddFile[]): Promise<void> {
    for (const name of among?.map(({ path }) => path) ?? [...this.stored.keys()]) {
      const path = this.stored.get(name);
      if (this.stored.delete(name)) await this.table.store.delete(path!).catch(() => undefined);
    }
  }

  private async store(local: string, prefix: string): Promise<string> {
    const path = `${prefix}-${randomUUID()}.parquet`;
    const name = path.replaceAll('%', '%25');
    this.stored.set(name, path);
    await this.table.store.upload(path, local);
    return name;
  }

  private async copy(
    sql: string,
    extra: string[],
    take: (local: string, size: number) => Promise<void>,
  ): Promise<void> {
    const { layout, schema, metadata } = this.shape;
    const { fileBytes, memoryBytes } = this.limits;
    const list = layout.fields
      .filter((field) => !field.isPartition)
      .map((field) => `${quoteName(field.name)} AS ${quoteName(field.physicalName!)}`);
    const codec = metadata.configuration['delta.parquet.compression.codec']?.toLowerCase() ?? '';
    const options = [
      `COMPRESSION ${quoteText(CODECS.has(codec) ? codec : 'zstd')}`,
      `FILE_SIZE_BYTES ${fileBytes}`,
      `ROW_GROUP_SIZE_BYTES ${Math.floor(Math.min(fileBytes, memoryBytes / ROW_GROUPS_IN_MEMORY))}`,
      PROLEPTIC_CALENDAR,
      // Removes the files of an attempt that ran out of memory.
      'OVERWRITE',
    ];
    if (layout.mapping !== 'none') {
      options.push(`FIELD_IDS {${fieldIds(schema.fields.filter((_, i) => !layout.fields[i]!.isPartition))}}`);
    }
    // DuckDB's dictionary takes 0.0 and -0.0 for one value.
    if (await this.hasNegativeZero(sql)) options.push('DICTIONARY_SIZE_LIMIT 0');
    const folder = join(this.table.engine.scratchFolder, randomUUID());
    try {
      await this.session.run(`COPY (SELECT ${[...list, ...extra].join(', ')} FROM (${sql}))
        TO ${quoteText(folder)} (FORMAT parquet, ${options.join(', ')})`);
      for (const name of await readdir(folder))
        await take(join(folder, name), (await stat(join(folder, name))).size);
    } finally {
      await rm(folder, { recursive: true, force: true });
    }
  }

  private async hasNegativeZero(sql: string): Promise<boolean> {
    const found = anyOf(this.shape.columns.map(({ name, type }) => holdsNegativeZero(quoteName(name), type)));
    return !!found && (await this.session.all(`SELECT 1 FROM (${sql}) WHERE ${found} LIMIT 1`)).length > 0;
  }
}

function fieldIds(fields: readonly SchemaField[]): string {
  const entries = fields.map(({ name, type, metadata }) => {
    const members = [`__duckdb_field_id: ${Number(metadata[COLUMN_ID])}`, innerIds(type)].filter(Boolean);
    return `${quoteName(String(metadata[PHYSICAL_NAME] ?? name))}: {${members.join(', ')}}`;
  });
  return entries.join(', ');
}

function innerIds(type: SchemaType): string {
  if (typeof type === 'string') return '';
  if (type.type === 'struct') return fieldIds(type.fields);
  const inner =
    type.type === 'array' ? { element: type.elementType } : { key: type.keyType, value: type.valueType };
  return Object.entries(inner)
    .map(([name, each]) => [name, innerIds(each)])
    .flatMap(([name, ids]) => (ids ? [`"${name}": {${ids}}`] : []))
    .join(', ');
}
