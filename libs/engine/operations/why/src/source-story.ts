import { shapeStep, type Source, type Step } from '#libs/contracts/source';
import { keyColumnsOf, type PipelineSchema, type Row } from '#libs/core/change';
import type { PipelineConfig } from '#libs/core/config';
import { counted, hasCode, messageOf, type TailraceError } from '#libs/core/errors';
import { parseKey, type OperationContext } from '#libs/engine/operations';
import type { Definition } from '#libs/engine/pipeline';
import type { Session } from '#libs/platform/duckdb';
import { historyOf, type KeyHistory } from './key-history.js';
import { KeyRows, type KeyRow } from './key-rows.js';
import type { Fate, SourceStory } from './story.js';

const MOST_SHOWN = 10;

export interface SourceFinding {
  story: SourceStory;
  /** What the config's transforms give, if the source could tell. */
  schema?: PipelineSchema;
  /** What the targets should hold. Undefined if that is not known. */
  row?: Row | null;
  /** For a source with history: no later version has changed the key. */
  changedBy?: number;
  /** The published versions are not those of this table: it was replaced, or the history in between is gone. */
  isCutOff?: boolean;
  /** Why its columns call for a resync, if they do. */
  resyncReason?: string;
  /** The stop that its key or types lead to. */
  refusal?: TailraceError;
}

/** Reads the key's rows from the source itself. Only a key that is none of the pipeline's makes it throw. */
export async function askSource(
  context: OperationContext,
  pipeline: PipelineConfig,
  keyText: string,
  signal: AbortSignal,
): Promise<SourceFinding> {
  const { checkpoints } = context.kafka;
  const { name } = pipeline;
  try {
    pipeline.source.options();
  } catch (error) {
    return unread("Not read, because this process lacks the source's secrets.", error);
  }
  const definition = checkpoints.definition(name);
  const position =
    definition?.sourceType === pipeline.source.type ? checkpoints.checkpoint(name)?.position : undefined;
  let schema: PipelineSchema | undefined;
  try {
    return await context.withSource(pipeline, checkpoints.entries(name), signal, async (source) => {
      const step = await source.snapshot(position);
      const work = (await context.engine()).use(async (session) => {
        const { transforms, evolved, refusal } = await shapeOf(session, pipeline, source, step, definition);
        schema = transforms.schema;
        const keyRows = await KeyRows.open(
          session,
          step,
          transforms,
          parseKey(keyText, keyColumnsOf(schema)),
        );
        const { rows, count } = await keyRows.in(step.parts(session), step.kind);
        const contenders = contendersAmong(rows, step, pipeline);
        const history = await historyOf(step, keyRows, schema.columns, contenders);
        const isCutOff =
          position !== undefined && source.commitAt !== undefined && !(await source.commitAt(position));
        const ahead = { isCutOff, resyncReason: evolved.resyncReason, refusal };
        return { ...judge(pipeline, step, { rows, count, contenders, history }), schema, ...ahead };
      }, signal);
      return work.finally(() => step.release?.());
    });
  } catch (error) {
    if (signal.aborted || hasCode(error, 'USAGE_BAD_KEY')) throw error;
    return { ...unread('It could not be read.', error), schema };
  }
}

/** A key or a type that the pipeline would refuse is taken all the same, so that the row can be shown. */
async function shapeOf(
  session: Session,
  pipeline: PipelineConfig,
  source: Source,
  step: Step,
  definition: Definition | undefined,
): Promise<Awaited<ReturnType<typeof shapeStep>> & { refusal?: TailraceError }> {
  // The step is narrowed later, by the key and not by `where`.
  const whole = { ...step, narrow: undefined };
  try {
    return await shapeStep(session, pipeline, source, whole, definition);
  } catch (refusal) {
    if (!hasCode(refusal, 'KEY_CHANGED', 'SCHEMA_INCOMPATIBLE')) throw refusal;
    return { ...(await shapeStep(session, pipeline, source, whole, definition, true)), refusal };
  }
}

function unread(why: string, cause: unknown): SourceFinding {
  const error = messageOf(cause);
  const nothing = { version: null, row: null, rowCount: 0, rows: [], lastChange: null };
  return { story: { state: 'unknown', explanation: `${why} ${error}`, ...nothing, error } };
}

/** The rows among which only history can pick. */
function contendersAmong(rows: KeyRow[], { kind }: Step, { winnerBy }: PipelineConfig): KeyRow[] {
  const kept = rows.filter((row) => row.kept && !row.removed);
  return kind === 'snapshot' && winnerBy === undefined && kept.length > 1 ? kept : [];
}

interface Found {
  rows: KeyRow[];
  count: number;
  contenders: KeyRow[];
  history: KeyHistory;
}

function judge(pipeline: PipelineConfig, step: Step, found: Found): SourceFinding {
  const { rows, count, contenders, history } = found;
  const newest = contenders.length > 0 ? (history.newest?.rows ?? contenders) : rows.slice(0, 1);
  const isTie = new Set(newest.map(({ identity }) => identity)).size > 1;
  const first = isTie ? undefined : newest[0];
  const fateOf = (row: KeyRow): Fate => {
    if (row.removed) return 'deleted';
    if (!row.kept) return 'where';
    if (row !== first) return isTie && newest.includes(row) ? 'ties' : 'loses';
    return row.deleted ? 'deleteWhen' : 'wins';
  };
  const STATES = { wins: 'present', where: 'where', deleteWhen: 'deleteWhen' } as Partial<
    Record<Fate, SourceStory['state']>
  >;
  const state = isTie ? 'tie' : ((first && STATES[fateOf(first)]) ?? 'absent');
  const winner = state === 'present' ? first! : undefined;
  const version = step.kind === 'snapshot' ? step.version : null;
  const sentences = [
    finding(state, first, pipeline, version === null ? 'The source' : `Version ${version}`),
    rows.filter((row) => row.kept || step.kind === 'upserts').length > 1 &&
      whyFirst(pipeline, step, found, isTie),
    step.history && lastChangeText(history, count),
  ];
  return {
    changedBy: step.history && (history.lastChange?.version ?? history.oldest - 1),
    row: isTie ? undefined : (winner?.values ?? null),
    story: {
      state,
      explanation: sentences.filter(Boolean).join(' '),
      ...{ version, row: winner?.json ?? null, rowCount: count },
      rows: [...newest, ...rows.filter((row) => !newest.includes(row))]
        .slice(0, MOST_SHOWN)
        .map((row) => ({ fate: fateOf(row), row: row.json, winnerBy: row.winnerBy })),
      lastChange: history.lastChange,
      error: null,
    },
  };
}

function finding(
  state: SourceStory['state'],
  first: KeyRow | undefined,
  { where, deleteWhen }: PipelineConfig,
  subject: string,
): string {
  if (state === 'where')
    return `${subject} has the row, and "where" leaves it out: ${where!.trim()} is ${String(first!.kept)} for it.`;
  if (state === 'deleteWhen')
    return `${subject} has the row, and "deleteWhen" deletes it: ${deleteWhen!.trim()} holds for it.`;
  if (state !== 'absent') return `${subject} has the row.`;
  return first ? `${subject} marks the row as deleted.` : `${subject} has no row with this key.`;
}

function whyFirst(
  { winnerBy }: PipelineConfig,
  { kind }: Step,
  { rows, count, history }: Found,
  isTie: boolean,
): string {
  const duplicates = `It has ${counted(count, 'duplicate row')} for the key`;
  if (isTie) {
    const why = history.newest
      ? `version ${history.newest.version} added several`
      : 'its history no longer shows the newest';
    return `${duplicates}, and none wins, because ${why}. Name a column that picks one in winnerBy.`;
  }
  if (kind === 'upserts')
    return `${duplicates}, and the last one wins${winnerBy ? `, by "${winnerBy}" among those that came together` : ''}.`;
  if (winnerBy === undefined)
    return `${duplicates}, and the newest wins${history.newest ? `, which version ${history.newest.version} added` : ''}.`;
  const byValues =
    rows[0]!.winnerBy === rows[1]!.winnerBy ? ' Several have that value, so their other columns decide.' : '';
  return `${duplicates}, and the one with the highest "${winnerBy}" wins: ${rows[0]!.winnerBy!.slice(0, 80)}.${byValues}`;
}

function lastChangeText({ lastChange, oldest }: KeyHistory, rowCount: number): string {
  if (!lastChange) {
    if (oldest === 0 && rowCount === 0) return 'No version of this table has had it.';
    return `No commit from version ${oldest} on has changed it, and earlier ones were not read.`;
  }
  const { version, at, operation, columns } = lastChange;
  const what = {
    insert: rowCount > 1 ? 'added to its rows' : 'inserted it',
    update: `updated ${columns.join(', ') || 'it'}${rowCount > 1 && columns.length > 0 ? ' in one of its rows' : ''}`,
    delete: rowCount > 0 ? 'deleted one of its rows' : 'deleted it',
  };
  return `The last commit to change it is version ${version}, at ${at}, which ${what[operation]}.`;
}
