import type { AuditHost } from './host.js';
import type { Journal } from './journal.js';

/** So that rows which were deleted by other means stop being held. */
const COMPARE_AGAIN_MS = 600_000;

/**
 * A target misses the deletes between a drop and its next sink. The extra rows that this one finds cannot be told from
 * another writer's, so they are held, which is a failure, until an operator prunes or accepts them.
 */
export class MissedDeletes {
  private doubtedAt = 0;

  constructor(
    private readonly host: AuditHost,
    private readonly journal: Journal,
  ) {}

  /** Whether the comparison under way is to hold the extra rows that it leaves. */
  get areSuspected(): boolean {
    const { kafka, plugin, options } = this.host;
    const isFirst = this.journal.isOwed('adopted') && kafka.isDroppedTarget(plugin.describe(options));
    return (isFirst || this.areHeld) && !this.areAccepted;
  }

  /** Whether the comparison under way was asked to delete them. */
  get areApproved(): boolean {
    return this.areHeld && this.journal.allowedDeletes > 0;
  }

  /** When to see whether they are still there. */
  get dueAt(): number {
    if (!this.areHeld) return Infinity;
    const { at = 0 } = this.journal.result!;
    return this.areAccepted || at < this.doubtedAt ? 0 : at + COMPARE_AGAIN_MS;
  }

  /** Makes a comparison due, so that a drain does not fail for rows that it has just deleted. */
  doubt(): void {
    this.doubtedAt = Date.now();
  }

  private get areHeld(): boolean {
    return this.journal.result?.isAfterDrop === true;
  }

  private get areAccepted(): boolean {
    const { kafka, pipeline, sinkName } = this.host;
    return kafka.control.gapMark(pipeline.name, sinkName) !== undefined;
  }
}
