import type { PipelineConfig } from '#libs/core/config';
import { LosslessNumber, parse, stringify } from 'lossless-json';
import type { OperationContext } from './operation-context.js';

/** A row as JSON text, null if there is none, or why it could not be read. */
export type Found = { row: string | null } | { error: string };

export interface KeyLookup {
  key: string;
  source: Found;
  sinks: ({ name: string } & Found)[];
}

export function foundIn({ row, error }: { row: string | null; error: string | null }): Found {
  return error === null ? { row } : { error };
}

/** One key's row in the source and in each sink: its story without the reasons. */
export async function lookUpKey(
  context: OperationContext,
  pipeline: PipelineConfig,
  keyText: string,
  signal: AbortSignal,
): Promise<KeyLookup> {
  const { tellRow } = await import('#libs/engine/operations/why');
  const { key, source, sinks } = await tellRow(context, pipeline, keyText, signal);
  return {
    key,
    source: foundIn(source),
    sinks: sinks.map((sink) => ({ name: sink.name, ...foundIn(sink) })),
  };
}

/** A row's JSON text as each column's own JSON text, so that a browser never turns a long number into a double. */
export function cellsOf(row: string | null): [column: string, value: string][] | null {
  if (row === null) return null;
  try {
    return Object.entries(parse(row, null, (digits) => new LosslessNumber(digits)) as object).map(
      ([name, value]) => [name, stringify(value)!],
    );
  } catch {
    // The parser refuses a map with a repeated key.
    return [['row', row]];
  }
}
