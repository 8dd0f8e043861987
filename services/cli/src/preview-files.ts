import type { Rows } from '#libs/connectors/delta/scan';
import { filesSource } from '#libs/connectors/files';
import { META, type Step } from '#libs/contracts/source';
import { createLogger } from '#libs/core/errors';
import type { Json } from '#libs/core/text';
import { printable } from '#libs/engine/host/process';
import type { Engine } from '#libs/platform/duckdb';
import type { StorageOptions } from '#libs/platform/storage';

const REJECTS_SHOWN = 5;

/** The rows that a new pipeline with no key and no options would take from some files. `tell` hears of each doubt and reject. */
export async function* fileRows(
  path: string,
  storage: StorageOptions | undefined,
  engine: Engine,
  tell: (line: string) => void,
): AsyncGenerator<Rows> {
  const entries = new Map<string, Json>();
  const source = await filesSource.open(
    { ...filesSource.options.parse({ path, settle: '0s' }), storage },
    {
      pipeline: 'preview',
      keyed: false,
      folder: process.cwd(),
      engine,
      entries,
      signal: new AbortController().signal,
      log: createLogger('warn', {
        write: (line: string) => tell(`Warning: ${printable((JSON.parse(line) as { msg: string }).msg)}`),
      }),
    },
  );
  for (
    let step = await source.next(undefined);
    step;
    step = step.caughtUp ? undefined : await source.next(step.position)
  ) {
    try {
      await tellRejects(step, tell);
      yield* rowsOf(step, engine);
    } finally {
      await step.release?.();
    }
    for (const [name, entry] of step.entries ?? []) entries.set(name, entry);
  }
}

async function tellRejects(step: Step, tell: (line: string) => void): Promise<void> {
  let count = 0;
  for await (const { origin, reason } of step.rejects?.() ?? [])
    if (++count <= REJECTS_SHOWN) tell(printable(`Rejected: ${origin}: ${reason}`));
  if (count > REJECTS_SHOWN) tell('More input is rejected than is shown.');
}

async function* rowsOf(step: Step, engine: Engine): AsyncGenerator<Rows> {
  const { columns } = step;
  const session = await engine.session();
  try {
    for await (const { sql } of step.parts(session))
      for await (const rows of session.rows(`FROM (${sql}) ORDER BY ${META.rank}`, columns))
        yield { columns, rows };
  } finally {
    session.close();
  }
}
