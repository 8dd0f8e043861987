import type { DifferenceKind } from '#libs/contracts/sink';
import {
  allowedDeletesOf,
  combineResults,
  countDifferences,
  NO_DIFFERENCES,
  NO_RESULT,
  type AuditRequest,
  type AuditResult,
  type Differences,
} from '#libs/engine/pipeline';

/** Why a target is to be compared, whatever the config says. */
export type Cause = 'adopted' | 'emptied' | 'restored';

/** How far a comparison has come in a partition. */
interface Progress extends Differences {
  /** The schema of the keys that it began with. */
  keyId: number;
  /** False if it only looks for extra rows. */
  checksRows: boolean;
  /** How many deletes the request that it serves allows. */
  allowedDeletes: number;
  /** The rows below this offset are done. */
  checked: number;
  /** The scan is done up to this key, in base64. */
  scanned?: string;
}

/** One partition's part of the journal. */
export interface AuditNote {
  owed?: Cause;
  /** When the last full comparison began. */
  begunAt?: number;
  /** The mark of the last request that was served. */
  served?: string;
  /** A digest of the pipeline's changes of key and names, as of the last comparison. */
  reshaping?: string;
  progress?: Progress;
  result?: AuditResult;
  /** A digest of how far the target's other writers had come. */
  others?: string;
  /** The ticket of the last request to look at the target that found it as the sink had left it. */
  looked?: number;
}

/** The target is to be compared because of what has happened to it, or a comparison has left some of its rows wrong. */
export function isInDoubt({ owed, result }: AuditNote): boolean {
  return owed !== undefined || (result !== undefined && result.missing + result.different > 0);
}

/**
 * What a sink knows of its comparisons. It is kept by partition, beside the group's offsets, so that it moves with the
 * partitions and a worker that has lost them cannot change it.
 */
export class Journal {
  constructor(private readonly notes: ReadonlyMap<number, AuditNote>) {}

  private get all(): AuditNote[] {
    return [...this.notes.values()];
  }

  get owed(): Cause | undefined {
    return (['restored', 'emptied', 'adopted'] as const).find((cause) => this.isOwed(cause));
  }

  get isUnderWay(): boolean {
    return this.all.some(({ progress }) => progress);
  }

  get checksRows(): boolean {
    return this.all.some(({ progress }) => progress?.checksRows);
  }

  get allowedDeletes(): number {
    return Math.min(...this.all.map(({ progress }) => progress?.allowedDeletes ?? 0));
  }

  get begunAt(): number {
    return Math.min(...this.all.map(({ begunAt = -Infinity }) => begunAt));
  }

  /** Undefined if nothing was ever compared. */
  get result(): AuditResult | undefined {
    const results = this.all.map(({ result }) => result);
    return results.some(Boolean) ? combineResults(results.map((result) => result ?? NO_RESULT)) : undefined;
  }

  /** Partitions that came from different workers have different cursors, and then the scan starts over. */
  get scanned(): string | undefined {
    const [first, ...others] = this.all.map(({ progress }) => progress?.scanned);
    return others.every((other) => other === first) ? first : undefined;
  }

  isOwed(cause: Cause): boolean {
    return this.all.some(({ owed }) => owed === cause);
  }

  hasServed(mark: string): boolean {
    return this.all.every(({ served }) => served === mark);
  }

  hasLooked(ticket: number): boolean {
    return this.all.every(({ looked = 0 }) => looked === ticket);
  }

  looked(ticket: number): void {
    for (const note of this.all) note.looked = ticket || undefined;
  }

  hasCompared(reshaping: string | undefined): boolean {
    return reshaping === undefined || this.all.every((note) => note.reshaping === reshaping);
  }

  /** What was compared so far says nothing of a target that has since been replaced. */
  owe(cause: Cause): void {
    for (const note of this.all) Object.assign(note, { owed: cause, progress: undefined });
  }

  /** Begins a comparison, or takes up the one under way. */
  begin(keyId: number, checksRows: boolean, request: AuditRequest | undefined, reshaping?: string): void {
    for (const note of this.all) {
      if (reshaping !== undefined && reshaping !== note.reshaping)
        Object.assign(note, { reshaping, progress: undefined });
      if (note.progress?.keyId === keyId && (note.progress.checksRows || !checksRows)) continue;
      note.progress = {
        ...NO_DIFFERENCES,
        keyId,
        checksRows,
        allowedDeletes: allowedDeletesOf(request),
        checked: 0,
      };
      note.served = request?.mark ?? note.served;
      if (checksRows) note.begunAt = Date.now();
    }
  }

  progress(partition: number): Progress {
    return this.notes.get(partition)!.progress!;
  }

  repaired(partition: number, kind: DifferenceKind): void {
    const note = this.notes.get(partition)!;
    const { repaired } = note.result ?? NO_RESULT;
    note.result = {
      ...(note.result ?? NO_RESULT),
      repaired: { ...repaired, [kind]: repaired[kind] + 1 },
      repairedAt: Date.now(),
    };
  }

  finish({
    held,
    parked,
    error,
    hasMoreExtra,
    isAfterDrop,
  }: { held: boolean; parked: boolean } & Pick<AuditResult, 'error' | 'hasMoreExtra' | 'isAfterDrop'>): void {
    const at = Date.now();
    const isRight = !parked && !error && this.all.every(({ progress }) => countDifferences(progress!) === 0);
    for (const note of this.all) {
      const { missing, different, extra } = note.progress!;
      const last = note.result ?? NO_RESULT;
      const rightAt = isRight ? at : last.rightAt;
      note.result = {
        ...last,
        missing,
        different,
        extra,
        at,
        rightAt,
        held: held || isAfterDrop ? extra : 0,
        isAfterDrop: (isAfterDrop && extra > 0) || undefined,
        error,
        hasMoreExtra,
      };
      note.owed = note.progress = undefined;
    }
  }

  /** The comparison stays under way. */
  fail(error: string): void {
    for (const note of this.all) note.result = { ...(note.result ?? NO_RESULT), error };
  }

  /** Notes the digest, and returns whether another was noted before. */
  othersMoved(digest: string | undefined): boolean {
    const moved = this.all.some(({ others }) => others !== undefined && others !== digest);
    for (const note of this.all) note.others = digest;
    return moved;
  }
}
