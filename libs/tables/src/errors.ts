import { TailraceError } from '#libs/core';

export function scratchFull(detail: string, cause?: unknown): TailraceError {
  const reason = `The scratch folder is full (${detail}). Free its disk, or raise limits.scratch.`;
  return new TailraceError('SCRATCH_FULL', reason, { action: 'retry', cause });
}
