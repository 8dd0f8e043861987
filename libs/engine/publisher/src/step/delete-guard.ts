import type { PipelineConfig } from '#libs/core/config';
import { TailraceError } from '#libs/core/errors';
import { exceedsGuard, type Checkpoint } from '#libs/engine/pipeline';

export type Hold = NonNullable<Checkpoint['held']>;

/** The hold that a resync with these counts needs, if any. The guard judges the deletes beyond the allowed ones. */
export function holdOfResync(
  pipeline: PipelineConfig,
  { published, deletes }: { published: number; deletes: number },
  allowedDeletes: number,
): Hold | undefined {
  const isHeld = exceedsGuard(pipeline, deletes - allowedDeletes, published - allowedDeletes);
  return isHeld ? { id: 'resync', deletes, rows: published } : undefined;
}

export function massDeleteHeld(pipeline: string, { id, deletes, rows }: Hold): TailraceError {
  return new TailraceError(
    'MASS_DELETE_HELD',
    `${id === 'resync' ? 'The resync' : `The source's ${id}`} would delete ${deletes} of the ${rows} rows of pipeline ${pipeline}, and is held. ` +
      `If that is meant, run "tailrace resume --allow-deletes --pipeline ${pipeline}". If not, put the rows back in the source, and the pipeline continues from there.`,
  );
}
