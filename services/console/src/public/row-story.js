// The answer to a look-up: what `tailrace why` says, and the row in the source beside the row in each sink.
import { count, el, table } from './dom.js';

const LONGEST_VALUE = 200;
const FATES = { where: 'fails where', deleteWhen: 'meets deleteWhen' };

function folded(text = '') {
  if (text.length <= LONGEST_VALUE) return el('code', {}, text);
  const start = el('code', {}, `${text.slice(0, LONGEST_VALUE / 2)}…`);
  const summary = el('summary', {}, start, ` (${count(text.length)} characters)`);
  return el('details', {}, summary, el('code', {}, text));
}

function finding(label, { explanation, error, cause }) {
  return el(error || cause ? 'p.banner.bad' : 'p', {}, el('strong', {}, `${label}: `), explanation);
}

function sidesTable({ sides, sinks }) {
  const rows = sides.map(({ cells }) => cells && new Map(cells));
  const columns = [...new Set(rows.flatMap((row) => [...(row?.keys() ?? [])]))];
  const cell = (row, column, sink) => {
    const differs = ['missing', 'extra'].includes(sink?.state) || Boolean(sink?.columns.includes(column));
    const content = row ? folded(row.get(column)) : row === null ? 'no row' : 'not read';
    return el(differs ? 'td.differs' : 'td', {}, content, differs && el('span.mark', {}, 'differs'));
  };
  const lines = columns.map((column) => [column, ...rows.map((row, i) => cell(row, column, sinks[i - 1]))]);
  return columns.length > 0 && table(['Column', ...sides.map(({ label }) => label)], lines);
}

/** The source's rows for the key, where one of them is not simply the row. */
function sourceTable({ rows }) {
  const lines = rows.map(({ fate, row }) => [FATES[fate] ?? fate, folded(row)]);
  return rows.some(({ fate }) => fate !== 'wins') && table(['Outcome', 'Row in the source'], lines);
}

function rejectedTable({ matches }) {
  const lines = matches.map(({ origin, reason, content }) => [origin, reason, folded(content)]);
  return lines.length > 0 && table(['Rejected at', 'Reason', "Input with the key's values"], lines);
}

export function rowStory(story) {
  const { source, published, sinks, rejected } = story;
  return [
    finding('source', source),
    finding('topics', published),
    ...sinks.map((sink) => finding(sink.name, sink)),
    sidesTable(story),
    sourceTable(source),
    rejectedTable(rejected),
  ].filter(Boolean);
}
