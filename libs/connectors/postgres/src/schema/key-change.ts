// When the pipeline's key gains a column, the index on the old key would refuse every second row of an old key.
import type { TargetTable, UniqueIndex } from '../catalog/catalog.js';
import type { Layout } from '../catalog/layout.js';
import { identifier, qualified } from '../names.js';
import type { Binding } from '../state/bindings.js';

/** A unique index on a part of the key, if there is one. */
export function narrowerIndex(table: TargetTable, key: (string | undefined)[]): UniqueIndex | undefined {
  return table.uniqueIndexes.find(
    ({ plain, columns }) =>
      plain && columns.length < key.length && columns.every((column) => key.includes(column)),
  );
}

/** That index, if it is the primary key that the sink gave the table, and nothing has come to depend on it. */
export function ownNarrowerKey(
  table: TargetTable,
  key: (string | undefined)[],
  bindings: Binding[],
): UniqueIndex | undefined {
  const index = narrowerIndex(table, key);
  const made = bindings.filter(({ madeKey }) => madeKey).map(({ column }) => column);
  const isOwn =
    index?.primary && index.columns.length === made.length && made.every((it) => index.columns.includes(it));
  return isOwn && !index.referenced ? index : undefined;
}

export function replacePrimaryKey(table: string, old: UniqueIndex, key: string[]): string {
  return `ALTER TABLE ${table} DROP CONSTRAINT ${identifier(old.name)}, ADD PRIMARY KEY (${key.join(', ')})`;
}

/** What the user is to do for the table to take the whole key; undefined if it does. */
export function keyAdvice({ table, place, key }: Layout, hasIndex: boolean): string | undefined {
  const names = key.map(({ present }) => present?.name);
  const columns = key.map(({ sql }) => sql);
  const narrower = narrowerIndex(table!, names);
  if (hasIndex && !narrower) return undefined;
  if (!table!.partitionColumns.every((column) => column !== null && names.includes(column))) {
    return 'Postgres allows one only if the key has every column that the table is partitioned by. Add those to the key, or partition the table otherwise.';
  }
  const create = hasIndex ? [] : [`CREATE UNIQUE INDEX ON ${place.table} (${columns.join(', ')});`];
  if (!narrower) return `Change the key, or remove any rows that share one and run: ${create[0]}`;
  const limit = `${identifier(narrower.name)} lets no two rows share (${narrower.columns.map(identifier).join(', ')}), which is only a part of the key.`;
  if (narrower.referenced) {
    return `${limit} Foreign keys depend on it, so such rows are refused until those refer to the whole key and it is dropped.${create.map((it) => ` For the others, run: ${it}`).join('')}`;
  }
  const drop = narrower.constraint
    ? `ALTER TABLE ${place.table} DROP CONSTRAINT ${identifier(narrower.name)};`
    : `DROP INDEX ${qualified(place.schema, narrower.name)};`;
  const statements = narrower.primary
    ? [`${replacePrimaryKey(place.table, narrower, columns)};`]
    : [...create, drop];
  return `${limit} To let them, run: ${statements.join(' ')}`;
}
