import { TailraceError } from '#libs/core/errors';
import { count } from '#libs/engine/host/process';
import { tellRow, type Fate, type RowStory } from '#libs/engine/operations/why';
import { folded, foldedRow, valuePairs } from './row-text.js';
import { say, sayJson, withRawMembers, type Operation } from './session.js';

const FATES: Record<Fate, string> = {
  wins: 'wins',
  loses: 'loses',
  ties: 'ties',
  where: 'fails where',
  deleteWhen: 'meets deleteWhen',
  deleted: 'deleted',
};

/** 0 if the whole story could be told, whatever it is. */
export async function why(
  { context, pipelines, signal }: Operation,
  flags: { key: string; json?: boolean },
): Promise<number> {
  if (pipelines.length !== 1) {
    const names = pipelines.slice(0, 20).map(({ name }) => name);
    throw new TailraceError(
      'USAGE_NAME_PIPELINE',
      `Name one pipeline with --pipeline, such as: ${names.join(', ')}.`,
    );
  }
  const story = await tellRow(context, pipelines[0]!, flags.key, signal);
  if (flags.json) await sayJson(asJson(story));
  else say(asText(story).join('\n'));
  return story.complete ? 0 : 1;
}

function asJson(story: RowStory): string {
  const list = (items: string[]): string => `[${items.join(',')}]`;
  const rows = list(story.source.rows.map((row) => withRawMembers(row, ['row', 'winnerBy'])));
  return withRawMembers(
    {
      ...story,
      source: withRawMembers({ ...story.source, rows }, ['row', 'rows']),
      published: withRawMembers(story.published, ['row']),
      sinks: list(story.sinks.map((sink) => withRawMembers(sink, ['row']))),
    },
    ['key', 'source', 'published', 'sinks'],
  );
}

function asText(story: RowStory): string[] {
  const { pipeline, key, source, published, sinks, complete } = story;
  const expected = source.state === 'unknown' || source.state === 'tie' ? published.row : source.row;
  const unshown = source.rowCount - source.rows.length;
  return [
    `${pipeline} ${foldedRow(key)}`,
    `source: ${source.explanation}`,
    ...source.rows.map(
      ({ fate, row }) => `  ${source.rowCount > 1 ? `${FATES[fate]}: ` : ''}${foldedRow(row)}`,
    ),
    ...(unshown > 0 ? [`  and ${count(unshown)} more`] : []),
    ...rejectedText(story),
    `topics: ${published.explanation}`,
    ...(published.row && published.row !== source.row ? [`  ${foldedRow(published.row)}`] : []),
    ...sinks.flatMap(({ name, explanation, state, row, columns }) => [
      `${name}: ${explanation}`,
      ...(state === 'different'
        ? valuePairs(columns, row!, expected!).map(
            ([column, is, due]) => `  ${column} is ${is}, and should be ${due}`,
          )
        : row && state !== 'equal'
          ? [`  ${foldedRow(row)}`]
          : []),
    ]),
    ...(complete ? [] : ['This answer is partial.']),
  ];
}

function rejectedText({ pipeline, source, rejected: { total, matches } }: RowStory): string[] {
  if (matches.length > 0) {
    return [
      "rejected: This input has the key's values, and never became a row.",
      ...matches.flatMap(({ origin, code, reason, content }) => [
        `  ${origin}: ${code}: ${reason}`,
        `    ${folded(content, 0, 200)}`,
      ]),
    ];
  }
  if (total === 0 || source.state !== 'absent') return [];
  return [
    `rejected: ${count(total)} in all, none with the key's values. See "tailrace parked rejected --pipeline ${pipeline}".`,
  ];
}
