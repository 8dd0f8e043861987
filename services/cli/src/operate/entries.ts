// What the commands say of wildcard entries themselves, beside what they say of their tables' pipelines.
import { isWildcard } from '#libs/core/config';
import { counted, type Finding } from '#libs/core/errors';
import { entryWarnings, shareTableWarnings, type CheckGroup } from '#libs/engine/operations';
import type { TableWarning } from '#libs/engine/pipeline';
import type { Operation } from './session.js';

const MOST_SHOWN = 20;

export function entryChecks({ kafka, selection }: Operation): CheckGroup[] {
  return selection.filter(isWildcard).map((entry) => {
    const problems = shareTableWarnings(entryWarnings(kafka, [entry])).map(
      ({ isFailure, message }): Finding => ({
        subject: 'tables',
        outcome: isFailure ? 'failed' : 'warning',
        detail: message,
      }),
    );
    const detail = `${counted(kafka.tables.expand([entry]).length, 'table')} to follow`;
    return { name: entry.name, findings: [...problems, { subject: 'tables', outcome: 'ok', detail }] };
  });
}

/** Failures first. */
export function warningLines(warnings: readonly TableWarning[]): string[] {
  const lines = shareTableWarnings(warnings)
    .toSorted((a, b) => Number(b.isFailure) - Number(a.isFailure))
    .map(({ entry, isFailure, message }) => `${isFailure ? 'FAILED' : 'Warning'} for ${entry}: ${message}`);
  const rest = lines.splice(MOST_SHOWN).length;
  if (rest > 0) lines.push(`"tailrace check" names ${counted(rest, 'more table')}.`);
  return lines.length > 0 ? ['', ...lines] : [];
}
