import { fingerprintOf } from '#libs/contracts/source';
import { keyColumnsOf, rowConverter, rowToJson, type PipelineSchema, type Row } from '#libs/core/change';
import type { PipelineConfig } from '#libs/core/config';
import { count, counted, hasCode, messageOf } from '#libs/core/errors';
import {
  parseKey,
  statusOf,
  type OperationContext,
  type PipelineStatus,
  type StageStatus,
} from '#libs/engine/operations';
import type { Definition } from '#libs/engine/pipeline';
import { lastRecordOf, type LastRecord } from '#libs/engine/publisher';
import type { SourceFinding } from './source-story.js';
import type { Cause, PublishedStory } from './story.js';

const UNKNOWN = { state: 'unknown', row: null, version: null, at: null } as const;

export interface Reason {
  cause: Cause;
  text: string;
}

export interface PublishedFinding {
  story: PublishedStory;
  /** What the topics have for the key. Undefined if they could not be read, or hold nothing yet. */
  row?: Row | null;
  record?: LastRecord;
  status?: PipelineStatus;
}

export interface Question {
  context: OperationContext;
  pipeline: PipelineConfig;
  key: Row;
  /** The one in which the key is given, and all rows are shown and compared. */
  schema: PipelineSchema;
  source: SourceFinding;
  signal: AbortSignal;
}

/** The source, the topics and a target are read one after another, while changes may flow. */
export const MOVING: Reason = {
  cause: 'lag',
  text: 'The row changed while it was being looked up. Ask again.',
};

/** The key in the published columns, which may have other names or narrower types. Undefined if no event can have it. */
export function publishedKeyOf({ context, pipeline, key, schema, source }: Question): Row | undefined {
  const definition = context.kafka.checkpoints.definition(pipeline.name);
  if (!definition || source.refusal?.code === 'KEY_CHANGED') return undefined;
  const published = keyColumnsOf(definition.schema);
  const renamed = keyColumnsOf(schema).map((column, i) => ({
    ...column,
    name: (published[i] ?? column).name,
  }));
  try {
    return parseKey(rowToJson(key, renamed), published);
  } catch (error) {
    if (hasCode(error, 'USAGE_BAD_KEY')) return undefined;
    throw error;
  }
}

/** Finds the key's last event, and why it is not what the source has, if it is not. */
export async function askTopics(question: Question): Promise<PublishedFinding> {
  const { context, pipeline, schema, source, signal } = question;
  const { kafka } = context;
  if (source.refusal?.code === 'KEY_CHANGED') {
    const explanation = `They have their rows under another key. ${source.refusal.message}`;
    return { story: { ...UNKNOWN, cause: 'stopped', explanation, error: null } };
  }
  try {
    const [status] = await statusOf(context, [pipeline]);
    const definition = kafka.checkpoints.definition(pipeline.name);
    const key = publishedKeyOf(question);
    const record = key && (await lastRecordOf(kafka, pipeline.name, definition!, key, signal));
    const row = record?.row ? rowConverter(record.columns, schema.columns)(record.row) : null;
    const json = row && rowToJson(row, schema.columns);
    const state = source.row === undefined ? 'unknown' : json === source.story.row ? 'current' : 'behind';
    const isNewer = state === 'behind' && record !== undefined && (await isAfterSource(question, record));
    const reason = state !== 'behind' ? undefined : isNewer ? MOVING : whyUnpublished(question, status!);
    const at = record ? new Date(record.time).toISOString() : null;
    const what = state === 'behind' && source.row ? `${isNewer ? 'a newer' : 'an older'} row` : 'the row';
    const last = record
      ? `The key's last event is ${row ? what : 'a delete'}, of version ${record.version}, at ${at}.`
      : 'The topics have no event for the key.';
    const explanation = reason ? `${last} ${reason.text}` : last;
    const story = {
      state,
      cause: reason?.cause ?? null,
      explanation,
      row: json,
      version: record?.version ?? null,
      at,
    } as const;
    return { story: { ...story, error: null }, row: definition && row, record, status };
  } catch (cause) {
    signal.throwIfAborted();
    const error = messageOf(cause);
    const explanation = `The topics could not be read. ${error}`;
    return { story: { ...UNKNOWN, cause: null, explanation, error } };
  }
}

/** Whether the event is of a commit made since the source was read. One of a replaced table may have a higher version too. */
async function isAfterSource(
  { context, pipeline, source, signal }: Question,
  record: LastRecord,
): Promise<boolean> {
  const { version } = source.story;
  if (source.isCutOff || version === null || record.version <= version) return false;
  const { checkpoints } = context.kafka;
  await checkpoints.table.sync(signal);
  const { version: published = -1, pending } = checkpoints.checkpoint(pipeline.name) ?? {};
  return published > version || pending !== undefined;
}

function whyUnpublished({ context, pipeline, source }: Question, status: PipelineStatus): Reason {
  const { checkpoints } = context.kafka;
  const { name } = pipeline;
  const [checkpoint, definition] = [checkpoints.checkpoint(name), checkpoints.definition(name)];
  const obstacle = obstacleAt('source', status.source);
  const idle = idleNote('source', status.source);
  const {
    changedBy = Infinity,
    story: { version },
  } = source;
  const startsLate = context.sourcePlugin(pipeline).tolerates?.(pipeline.source.options()).length;
  const resync = checkpoint?.resync?.reason ?? (definition && dueResync(pipeline, definition, source));
  const isPassed = checkpoint?.version !== undefined && checkpoint.version >= changedBy;

  if (isPassed && !resync && !source.refusal) {
    const fix = `"tailrace resync --pipeline ${name}" publishes it.`;
    return startsLate
      ? {
          cause: 'setting',
          text: `The pipeline started after the row's last change, as startFrom says. ${fix}`,
        }
      : {
          cause: 'changed',
          text: `The pipeline has passed the row's last change, and the topics do not show it. ${fix}`,
        };
  }
  if (checkpoint?.held) {
    const { id, deletes, rows } = checkpoint.held;
    const text = `The delete guard holds ${id === 'resync' ? 'a resync' : id}, which would delete ${count(deletes)} of the ${counted(rows, 'row')}, and all that follows. "tailrace plan --pipeline ${name}" shows them.`;
    return { cause: 'held', text };
  }
  if (obstacle) return obstacle;
  if (!checkpoint) return { cause: 'notStarted', text: `The pipeline has published nothing yet.${idle}` };
  if (source.refusal)
    return { cause: 'stopped', text: `The pipeline cannot get there. ${source.refusal.message}` };
  if (resync)
    return { cause: 'resync', text: `The pipeline has yet to finish a resync, because ${resync}.${idle}` };
  if (version === null && startsLate)
    return {
      cause: 'setting',
      text: `The pipeline has not read the change yet, or its source's settings pass over it, as a late start does.${idle}`,
    };
  const reached =
    version === null || checkpoint.version === undefined ? '' : `, and is at version ${checkpoint.version}`;
  return { cause: 'lag', text: `The pipeline has not read the change yet${reached}.${idle}` };
}

/** Why the pipeline will resync, where its checkpoint does not say so yet. */
function dueResync(
  pipeline: PipelineConfig,
  definition: Definition,
  source: SourceFinding,
): string | undefined {
  if (definition.sourceType !== pipeline.source.type) return 'its kind of source changed';
  if (source.isCutOff) return 'its table was replaced, or history that it needs is gone';
  return definition.transforms === fingerprintOf(pipeline)
    ? source.resyncReason
    : 'its key or transforms changed';
}

/** What keeps a stage from moving. A stop outlasts the process that met it. */
export function obstacleAt(stage: string, { state, lastError }: StageStatus): Reason | undefined {
  if (state === 'paused') return { cause: 'paused', text: `The ${stage} is paused.` };
  if (!['stopped', 'held', 'retrying'].includes(state)) return undefined;
  const text = `The ${stage} is ${state === 'retrying' ? 'failing' : state}. ${lastError?.message ?? ''}`;
  return { cause: state === 'held' ? 'held' : 'stopped', text };
}

/** A sentence with a space before it, for a stage that no process runs. */
export function idleNote(stage: string, { replicas, lastError }: StageStatus): string {
  if (replicas > 0) return '';
  return ` No ${stage} is running.${lastError ? ` Its last error, at ${lastError.at}: ${lastError.message}` : ''}`;
}
