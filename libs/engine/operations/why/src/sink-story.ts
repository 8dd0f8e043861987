import {
  decodeScanned,
  encodedReaderOf,
  encodeScanned,
  SchemaCodecs,
  type DifferenceKind,
} from '#libs/contracts/sink';
import { encodedRow, keyColumnsOf, rowToJson, sameRow, type Row } from '#libs/core/change';
import type { SinkConfig } from '#libs/core/config';
import { messageOf } from '#libs/core/errors';
import { listParked, sampleOf } from '#libs/engine/operations';
import {
  askTopics,
  MOVING,
  publishedKeyOf,
  type PublishedFinding,
  type Question,
  type Reason,
} from './published-story.js';
import { whyWrong } from './sink-cause.js';
import type { SinkStory } from './story.js';

const FINDINGS = {
  equal: 'It has the row.',
  present: 'It has a row.',
  absent: 'It has no row.',
  missing: 'It lacks the row.',
  extra: 'It has a row that it should not.',
};

const INTENDED: Reason = { cause: 'setting', text: "The sink's settings leave it so." };

type Reading = Pick<SinkStory, 'state' | 'row' | 'columns'> & { tolerated: DifferenceKind[] };

/** Compares a target's row with the source's, or with the published one where the source could not be read. */
export async function askSink(
  question: Question,
  sink: SinkConfig,
  published: PublishedFinding,
): Promise<SinkStory> {
  const { source, signal } = question;
  const parked = published.story.error ? null : await parkedRow(question, sink);
  const whyParked =
    parked && `The change of version ${parked.version} is parked. ${parked.code}: ${parked.reason}`;
  const told = (sentences: (string | null | undefined)[]): string => sentences.filter(Boolean).join(' ');
  try {
    const expected = source.row === undefined ? published.row : source.row;
    const { tolerated, ...reading } = await read(question, sink, expected);
    const { state, columns } = reading;
    const isWrong = state === 'missing' || state === 'different' || state === 'extra';
    let reason: Reason | undefined;
    if (whyParked) reason = { cause: 'parked', text: whyParked };
    else if (isWrong)
      reason = tolerated.includes(state) ? INTENDED : await whyWrong(question, sink, published);
    if (reason?.cause === 'changed' && (await hasMoved(question, sink, reading.row, published)))
      reason = MOVING;
    const explanation = told([
      state === 'different'
        ? `It has other values, in ${columns.join(', ')}.`
        : FINDINGS[state as keyof typeof FINDINGS],
      source.row === undefined && expected !== undefined
        ? 'That is by the topics, and not by the source.'
        : null,
      reason?.text,
    ]);
    return { name: sink.name, ...reading, cause: reason?.cause ?? null, explanation, parked, error: null };
  } catch (cause) {
    signal.throwIfAborted();
    const error = messageOf(cause);
    const explanation = told([`It could not be read. ${error}`, whyParked]);
    const unread = { state: 'unknown', row: null, cause: parked && 'parked' } as const;
    return { name: sink.name, ...unread, columns: [], explanation, parked, error };
  }
}

/** Another writer is blamed only if the target and then the topics still say the same. */
async function hasMoved(
  question: Question,
  sink: SinkConfig,
  row: string | null,
  { story }: PublishedFinding,
): Promise<boolean> {
  if ((await read(question, sink, undefined)).row !== row) return true;
  const again = (await askTopics(question)).story;
  return again.error === null && (again.row !== story.row || again.version !== story.version);
}

function read(
  { context, pipeline, key: values, schema, signal }: Question,
  sink: SinkConfig,
  expected: Row | null | undefined,
): Promise<Reading> {
  const stream = context.kafka.checkpoints.definition(pipeline.name)?.stream ?? 'why';
  return context.withSink(pipeline.name, sink, stream, signal, async (target) => {
    const [codecs, reader] = [new SchemaCodecs(schema), await encodedReaderOf(target, schema)];
    const key = encodedRow(codecs.key.encode(values), null);
    const [held] = await reader.lookup([key]);
    const found = {
      row: held ? rowToJson(decodeScanned(codecs, held), schema.columns) : null,
      columns: [],
      tolerated: target.tolerates?.() ?? [],
    };
    if (!held) return { ...found, state: expected ? 'missing' : 'absent' };
    if (!expected) return { ...found, state: expected === null ? 'extra' : 'present' };
    const [spelled] = await reader.normalize([encodeScanned(codecs, expected)]);
    if (sameRow(spelled!, held)) return { ...found, state: 'equal' };
    const { columns } = sampleOf(codecs, 'different', key, { source: spelled, sink: held });
    return { ...found, state: 'different', columns };
  });
}

async function parkedRow(question: Question, sink: SinkConfig): Promise<SinkStory['parked']> {
  const { context, pipeline } = question;
  const values = publishedKeyOf(question);
  if (!values) return null;
  const wanted = rowToJson(values, keyColumnsOf(context.kafka.checkpoints.definition(pipeline.name)!.schema));
  for await (const { key, code, reason, version, parkedAt } of listParked(
    context.kafka,
    pipeline.name,
    sink.name,
  ))
    if (key === wanted) return { code, reason, version, parkedAt };
  return null;
}
