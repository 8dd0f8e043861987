import { fingerprintOf } from '#libs/contracts/source';
import { keyColumnsOf, rowConverter, rowToJson, type PipelineSchema, type Row } from '#libs/core/change';
import type { PipelineConfig } from '#libs/core/config';
import { messageOf } from '#libs/core/errors';
import {
  parseKey,
  statusOf,
  type OperationContext,
  type PipelineStatus,
  type StageStatus,
} from '#libs/engine/operations';
import { lastRecordOf, type LastRecord } from '#libs/engine/publisher';
import type { SourceFinding } from './source-story.js';
import type { Cause, PublishedStory } from './story.js';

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
  keyText: string;
  /** The one in which all rows are shown and compared. */
  schema: PipelineSchema;
  source: SourceFinding;
  signal: AbortSignal;
}

/** Finds the key's last event, and why it is not what the source has, if it is not. */
export async function askTopics(question: Question): Promise<PublishedFinding> {
  const { context, pipeline, keyText, schema, source, signal } = question;
  const { kafka } = context;
  try {
    const [status] = await statusOf(context, [pipeline]);
    const definition = kafka.checkpoints.definition(pipeline.name);
    const key = definition && parseKey(keyText, keyColumnsOf(definition.schema));
    const record = definition && (await lastRecordOf(kafka, pipeline.name, definition, key!, signal));
    const row = record?.row ? rowConverter(record.columns, schema.columns)(record.row) : null;
    const json = row && rowToJson(row, schema.columns);
    const state = source.row === undefined ? 'unknown' : json === source.story.row ? 'current' : 'behind';
    const reason = state === 'behind' ? whyUnpublished(question, status!) : undefined;
    const at = record ? new Date(record.time).toISOString() : null;
    const what = state === 'behind' && source.row ? 'an older row' : 'the row';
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
    return {
      story: { state: 'unknown', cause: null, explanation, row: null, version: null, at: null, error },
    };
  }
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
  const isEdited = definition !== undefined && definition.transforms !== fingerprintOf(pipeline);
  const isPassed = checkpoint?.version !== undefined && checkpoint.version >= changedBy && !checkpoint.resync;

  if (isPassed && !isEdited) {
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
    const text = `The delete guard holds ${id === 'resync' ? 'a resync' : id}, which would delete ${deletes} of the ${rows} rows, and all that follows. "tailrace plan --pipeline ${name}" shows them.`;
    return { cause: 'held', text };
  }
  if (obstacle) return obstacle;
  if (!checkpoint) return { cause: 'notStarted', text: `The pipeline has published nothing yet.${idle}` };
  if (isEdited || checkpoint.resync) {
    const why = checkpoint.resync?.reason ?? 'its key or transforms changed';
    return { cause: 'resync', text: `The pipeline has yet to finish a resync, because ${why}.${idle}` };
  }
  if (version === null && startsLate)
    return {
      cause: 'setting',
      text: `The pipeline has not read the change yet, or its source's settings pass over it, as a late start does.${idle}`,
    };
  const reached =
    version === null || checkpoint.version === undefined ? '' : `, and is at version ${checkpoint.version}`;
  return { cause: 'lag', text: `The pipeline has not read the change yet${reached}.${idle}` };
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
