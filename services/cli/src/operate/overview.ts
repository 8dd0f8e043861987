// `tailrace status` for many pipelines.
import { count, counted } from '#libs/core/errors';
import type { Overview, PipelineSummary } from '#libs/engine/operations';
import { findingLines, nameLines, tableLines } from './layout.js';

const MOST_ROWS = 15;
const HEADINGS = ['PIPELINE', 'STATE', 'VERSION', 'LAG ROWS', 'LAG', 'ROWS/S', 'PARKED'];
const FIRST_NUMERIC_COLUMN = 2;

/** The counts, the findings, a row for each of the most pressing pipelines, and the names of the rest. */
export function overviewLines({ pipelines, findings }: Overview): string[] {
  const counts = byCondition(pipelines).map(([condition, names]) => `${count(names.length)} ${condition}`);
  const rows = pipelines
    .slice(0, MOST_ROWS)
    .map((each) => [
      ...[each.name, each.condition, String(each.version ?? '-'), count(each.lagRows)],
      ...[`${each.lagSeconds}s`, count(each.rowsPerSecond), count(each.parkedRows)],
    ]);
  const rest = byCondition(pipelines.slice(MOST_ROWS)).flatMap(([condition, names]) => [
    `${count(names.length)} more ${condition}:`,
    ...nameLines(names),
  ]);
  const parts = [
    [`${counted(pipelines.length, 'pipeline')}: ${counts.join(', ')}.`],
    findingLines(findings, ({ subject, outcome }) =>
      outcome === 'failed' ? subject.toUpperCase() : 'Warning',
    ),
    tableLines(HEADINGS, rows, FIRST_NUMERIC_COLUMN),
    rest,
    ['For each stage of a pipeline, add --pipeline NAME. A * in the name stands for any text.'],
  ];
  return parts.filter((lines) => lines.length > 0).flatMap((lines, i) => (i === 0 ? lines : ['', ...lines]));
}

function byCondition(pipelines: readonly PipelineSummary[]): [condition: string, names: string[]][] {
  return [...new Set(pipelines.map(({ condition }) => condition))].map((condition) => [
    condition,
    pipelines.filter((each) => each.condition === condition).map(({ name }) => name),
  ]);
}
