// Text for a terminal that several commands share.
import { counted, someOf } from '#libs/core/errors';
import type { SharedFinding } from '#libs/engine/operations';

const LINE_LENGTH = 110;
const MOST_FINDINGS = 20;

/** Columns from `firstNumeric` on are aligned to the right. */
export function tableLines(headings: string[], rows: string[][], firstNumeric: number): string[] {
  const widths = headings.map((heading, i) => Math.max(heading.length, ...rows.map((row) => row[i]!.length)));
  return [headings, ...rows].map((row) =>
    row.map((cell, i) => (i < firstNumeric ? cell.padEnd(widths[i]!) : cell.padStart(widths[i]!))).join('  '),
  );
}

/** A list on as few indented lines as hold it. */
export function nameLines(names: readonly string[]): string[] {
  const lines: string[] = [];
  for (const name of names) {
    if (lines.length > 0 && lines.at(-1)!.length + name.length < LINE_LENGTH)
      lines[lines.length - 1] += ` ${name}`;
    else lines.push(`  ${name}`);
  }
  return lines;
}

/** Every failure, and as many warnings as can still be read. */
export function findingLines(
  findings: readonly SharedFinding[],
  title: (finding: SharedFinding) => string,
): string[] {
  const shown = findings.filter(({ outcome }, i) => outcome === 'failed' || i < MOST_FINDINGS);
  const rest = findings.slice(shown.length).flatMap(({ places }) => places.map(({ pipeline }) => pipeline));
  return [
    ...shown.flatMap((finding) => [
      `${title(finding)}, in ${someOf(finding.places.map(placeText), 3)}:`,
      finding.detail.replace(/^/gm, '  '),
    ]),
    ...(rest.length > 0
      ? [`${counted(rest.length, 'more warning')}, in ${someOf([...new Set(rest)], 3)}.`]
      : []),
  ];
}

function placeText({ pipeline, stage }: SharedFinding['places'][number]): string {
  return ['source', 'compactor'].includes(stage) ? `${pipeline} ${stage}` : `${pipeline} → ${stage}`;
}
