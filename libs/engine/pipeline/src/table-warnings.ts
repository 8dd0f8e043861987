import type { WildcardEntry } from '#libs/core/config';
import { someOf, TailraceError, type ErrorAction } from '#libs/core/errors';
import type { TableList, TableRecord } from './topics/table-lists.js';

/** Why a wildcard entry does not keep some table in step. */
export interface TableWarning {
  entry: string;
  table?: string;
  pipeline?: string;
  code: string;
  message: string;
  /** The entry was meant to have it, and cannot. */
  isFailure: boolean;
}

type Note = Omit<TableWarning, 'entry'>;

export function tableWarnings(entry: WildcardEntry, { tables, listing }: TableList): TableWarning[] {
  const ofTables = [...tables]
    .filter(([pipeline, { table }]) => entry.selects(table, pipeline))
    .flatMap(([pipeline, record]) => noteOn(entry, pipeline, record) ?? []);
  const notes: Note[] = listing?.error
    ? [
        {
          code: listing.error.code,
          message: `The tables of ${entry.name} cannot be listed, so new ones are not taken up. ${listing.error.reason}`,
          isFailure: true,
        },
      ]
    : listing
      ? unmatched(entry, tables)
      : [];
  return [...notes, ...ofTables, ...fallingBehind(entry, tables)].map((note) => ({
    entry: entry.name,
    ...note,
    message: `${note.code}: ${note.message}`,
  }));
}

export function errorOf(
  { code, message }: TableWarning,
  action?: ErrorAction,
  more: string = '',
): TailraceError {
  return new TailraceError(code, message.slice(code.length + 2) + more, { action });
}

function noteOn(entry: WildcardEntry, pipeline: string, record: TableRecord): Note | undefined {
  const { table, state, reason } = record;
  const name = JSON.stringify(table);
  const note = (code: string, message: string, isFailure: boolean = false): Note => ({
    ...{ table, pipeline },
    ...{ code, message, isFailure },
  });
  const left = `Its targets keep their rows. "tailrace drop --pipeline ${pipeline}" removes its topics, and this warning.`;
  if (state === 'gone') return note('TABLE_GONE', `Table ${name} is no longer there. ${left}`);
  if (state === 'excluded' || (state === 'followed' && !entry.admits(table)))
    return note('TABLE_GONE', `Table ${name} has left the entry ${entry.name}. ${left}`);
  if (state === 'followed' || !entry.admits(table)) return undefined;
  return state === 'skipped'
    ? note('TABLE_SKIPPED', `Table ${name} is skipped. ${reason}`)
    : note('TABLE_UNREADABLE', `Table ${name} cannot be taken up. ${reason}`, true);
}

/** To skip a table is harmless until it has targets, which would pass for up to date. */
function fallingBehind(entry: WildcardEntry, tables: TableList['tables']): Note[] {
  const pipelines = [...tables]
    .filter(
      ([pipeline, { table, isBehind }]) => isBehind && entry.admits(table) && entry.selects(table, pipeline),
    )
    .map(([pipeline]) => pipeline);
  if (pipelines.length === 0) return [];
  const message =
    `The targets of ${someOf(pipelines)} are not kept in step, since a table that was followed is now skipped. ` +
    'Fix the cause in its warning. To leave its targets as they are, add it to exclude.';
  return [{ code: 'TABLE_SKIPPED', message, isFailure: true }];
}

/** Names in the config or the flags that stand for no table, as after a slip of the hand. */
function unmatched(entry: WildcardEntry, tables: TableList['tables']): Note[] {
  const known = new Set([...tables.values()].map(({ table }) => entry.fold(table)));
  const named = new Set([...tables].flatMap(([pipeline, { table }]) => [pipeline, `${entry.name}.${table}`]));
  const note = (message: string, isFailure: boolean): Note => ({ code: 'TABLE_UNKNOWN', message, isFailure });
  if (entry.only)
    return entry.only.flatMap((name) =>
      named.has(name)
        ? []
        : note(`${name} is none of the tables of ${entry.name}. Check its spelling.`, true),
    );
  if (known.size === 0) return [note(`No table matches the source of ${entry.name} yet.`, false)];
  return entry.overridden
    .filter((table) => !known.has(table) && entry.admits(table))
    .map((table) =>
      note(`${entry.name} has overrides for ${JSON.stringify(table)}, and no such table.`, false),
    );
}
