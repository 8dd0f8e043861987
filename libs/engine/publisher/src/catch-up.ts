import type { Source } from '#libs/contracts/source';
import { asTailraceError } from '#libs/core/errors';
import type { Publisher } from './publisher.js';
import type { Requests } from './requests.js';

/** The polls from one end of a source to the next. Once they are over, all that it held when they began is published. */
export class CatchUp {
  /** Those that were open when it began. Undefined between two. */
  private asked: string[] | undefined;

  constructor(
    private readonly publisher: Publisher,
    private readonly source: Source,
    private readonly requests: Requests,
  ) {}

  /** Call it before each poll. */
  begin(): void {
    if (this.asked) return;
    this.asked = this.requests.catchUps();
    this.publisher.lookedAt = Date.now();
  }

  /** Marks what is published, unless its last step did, and tells those who wait for it. */
  async finish(): Promise<void> {
    const asked = this.asked ?? [];
    this.asked = undefined;
    await this.mark(asked);
  }

  /** A checkpoint has no mark if an earlier release wrote it, or after an audit's repairs. */
  async mark(requests: string[] = []): Promise<void> {
    const { publisher } = this;
    const { checkpoint } = publisher;
    if (checkpoint?.version === undefined || checkpoint.pending || checkpoint.resync) return;
    const isMarked = publisher.marks.covers(checkpoint);
    if (isMarked && requests.length === 0) return;
    const whole = isMarked ? undefined : { time: await this.timeOfCheckpoint() };
    await publisher.commit(checkpoint, { whole, requests });
    this.requests.fulfil(requests);
  }

  /** A resync may follow a table that was replaced or restored, whose versions are not those that targets hold. */
  async beginResync(): Promise<void> {
    const { source, publisher } = this;
    if (source.commitAt && publisher.checkpoint && !(await this.commitOfCheckpoint()))
      publisher.marks.startOver();
  }

  private async timeOfCheckpoint(): Promise<number | undefined> {
    return this.source.commitAt ? (await this.commitOfCheckpoint())?.time : this.publisher.lookedAt;
  }

  private async commitOfCheckpoint(): Promise<{ time: number | undefined } | undefined> {
    const { position } = this.publisher.checkpoint!;
    try {
      return position === undefined ? undefined : await this.source.commitAt!(position);
    } catch (error) {
      // Reading the source meets a stop too, and knows the ways past it.
      if (asTailraceError(error).action === 'retry') throw error;
      return undefined;
    }
  }
}
