// Many pipelines that share a database or a catalog share its faults too, and each fault is one thing to fix.
import type { Finding } from '#libs/core/errors';
import type { TableWarning } from '#libs/engine/pipeline';

/** Beyond this many pipelines, commands and the console sum up. */
export const FEW_PIPELINES = 5;

export interface PipelineFinding extends Finding {
  pipeline: string;
  /** `source`, `compactor`, or a sink's name. */
  stage: string;
}

export interface SharedFinding extends Finding {
  /** Where it was found. `detail` is that of the first, and the others' differ from it only by their own names. */
  places: { pipeline: string; stage: string }[];
}

/** The failures and then the warnings, each once. */
export function shareFindings(findings: readonly PipelineFinding[]): SharedFinding[] {
  const shared = new Map<string, SharedFinding>();
  for (const { pipeline, stage, subject, outcome, detail } of findings) {
    if (outcome === 'ok') continue;
    // A pipeline's name may also be an ordinary word of a text that names none.
    const keys = [detail, withoutName(detail, pipeline)].map((text) =>
      JSON.stringify([subject, outcome, text]),
    );
    const finding = shared.get(keys[0]!) ?? shared.get(keys[1]!) ?? { subject, outcome, detail, places: [] };
    for (const key of keys) if (!shared.has(key)) shared.set(key, finding);
    finding.places.push({ pipeline, stage });
  }
  const isFailure = ({ outcome }: Finding): number => Number(outcome === 'failed');
  return [...new Set(shared.values())].sort((a, b) => isFailure(b) - isFailure(a));
}

/** Where many tables are passed over for one reason, that is said of the first, and the others are named. */
export function shareTableWarnings(warnings: readonly TableWarning[]): TableWarning[] {
  const alike = new Map<string, TableWarning[]>();
  for (const warning of warnings) {
    const { entry, table, message } = warning;
    const key = `${entry} ${table === undefined ? message : withoutName(message, `${entry}.${table}`)}`;
    alike.set(key, [...(alike.get(key) ?? []), warning]);
  }
  return [...alike.values()].flatMap((all) => {
    const [first, ...others] = all as [TableWarning, ...TableWarning[]];
    if (all.length <= FEW_PIPELINES) return all;
    return {
      ...first,
      message: `${first.message} Likewise: ${others.map(({ table }) => table).join(', ')}.`,
    };
  });
}

/** A table of a `*` entry is also named without the entry. */
function withoutName(text: string, pipeline: string): string {
  const names = [pipeline, pipeline.slice(pipeline.indexOf('.') + 1)];
  const either = names.map((name) => name.replace(/\W/g, '\\$&')).join('|');
  return text.replace(new RegExp(`(?<![a-z0-9])(?:${either})(?![a-z0-9])`, 'gi'), '\0');
}
