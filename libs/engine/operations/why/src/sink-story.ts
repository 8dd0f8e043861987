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
import { listParked, parseKey, sampleOf } from '#libs/engine/operations';
import { groupOffsets } from '#libs/platform/kafka';
import {
  idleNote,
  obstacleAt,
  type PublishedFinding,
  type Question,
  type Reason,
} from './published-story.js';
import type { SinkStory } from './story.js';

const FINDINGS = {
  equal: 'It has the row.',
  present: 'It has a row.',
  absent: 'It has no row.',
  missing: 'It lacks the row.',
  extra: 'It has a row that it should not.',
};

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
    const reason: Reason | undefined = whyParked
      ? { cause: 'parked', text: whyParked }
      : isWrong
        ? await whyWrong(question, sink, published, tolerated.includes(state))
        : undefined;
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

function read(
  { context, pipeline, keyText, schema, signal }: Question,
  sink: SinkConfig,
  expected: Row | null | undefined,
): Promise<Reading> {
  const stream = context.kafka.checkpoints.definition(pipeline.name)?.stream ?? 'why';
  return context.withSink(pipeline.name, sink, stream, signal, async (target) => {
    const [codecs, reader] = [new SchemaCodecs(schema), await encodedReaderOf(target, schema)];
    const key = encodedRow(codecs.key.encode(parseKey(keyText, codecs.key.columns)), null);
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

async function parkedRow(
  { context, pipeline, keyText }: Question,
  sink: SinkConfig,
): Promise<SinkStory['parked']> {
  const definition = context.kafka.checkpoints.definition(pipeline.name);
  if (!definition) return null;
  const columns = keyColumnsOf(definition.schema);
  const wanted = rowToJson(parseKey(keyText, columns), columns);
  for await (const { key, code, reason, version, parkedAt } of listParked(
    context.kafka,
    pipeline.name,
    sink.name,
  ))
    if (key === wanted) return { code, reason, version, parkedAt };
  return null;
}

/** The first stage that the change has not passed, or else the target itself. */
async function whyWrong(
  question: Question,
  sink: SinkConfig,
  published: PublishedFinding,
  isTolerated: boolean,
): Promise<Reason | undefined> {
  if (isTolerated) return { cause: 'setting', text: "The sink's settings leave it so." };
  const { story, status } = published;
  if (story.cause)
    return {
      cause: story.cause,
      text: `The source's state is not published${story.cause === 'held' ? ', but held' : ''}.`,
    };
  if (!status) return undefined;
  const own = status.sinks.find(({ name }) => name === sink.name)!;
  const waitsFor = await stageInTheWay(question, sink, published);
  const stage = waitsFor === 'compactor' ? status.compactor : own;
  const obstacle = obstacleAt(waitsFor ?? 'sink', stage);
  if (obstacle) return obstacle;
  if (waitsFor)
    return {
      cause: 'lag',
      text: `The change waits for the ${waitsFor}, which has a lag of ${stage.lagRows} rows.${idleNote(waitsFor, stage)}`,
    };
  const scope = `--pipeline ${question.pipeline.name} --sink ${sink.name}`;
  return {
    cause: 'changed',
    text: `Nothing is on its way, so something else has written to the target, or a parked row was discarded. "tailrace verify --repair${published.row ? '' : ' --prune'} ${scope}" fixes it.`,
  };
}

async function stageInTheWay(
  { context, pipeline }: Question,
  sink: SinkConfig,
  { record, status }: PublishedFinding,
): Promise<'compactor' | 'sink' | undefined> {
  if (!record) return undefined;
  const { cluster, names } = context.kafka;
  const { name } = pipeline;
  const feed = await context.feedOf(name, sink);
  if (feed === 'latest' && record.feed === 'changes') return 'compactor';
  // An offset in the latest topic says nothing of the changes topic, so there any lag may be the cause.
  if (feed !== record.feed)
    return status!.sinks.some((own) => own.name === sink.name && own.lagRows > 0) ? 'sink' : undefined;
  const applied = await groupOffsets(cluster, names.sinkGroup(name, sink.name), names[feed](name), [
    record.partition,
  ]);
  return (applied.get(record.partition)?.offset ?? 0) <= record.offset ? 'sink' : undefined;
}
