import { messageOf, type Finding } from '#libs/core/errors';

export interface CheckGroup {
  /** `broker`, `P source` or `P → SINK`. */
  name: string;
  /** Absent for the broker. `stage` is `source` or the sink's name. */
  place?: { pipeline: string; stage: string };
  findings: Finding[];
}

export class Checklist implements CheckGroup {
  readonly findings: Finding[] = [];

  constructor(
    readonly name: string,
    readonly place?: CheckGroup['place'],
  ) {}

  get failed(): boolean {
    return this.findings.some(({ outcome }) => outcome === 'failed');
  }

  /** A text is a pass, and a thrown error a failure. */
  async test(subject: string, attempt: () => Promise<string | Finding[]>): Promise<void> {
    const result = await attempt().catch((error: unknown): Finding[] => [
      { subject, outcome: 'failed', detail: messageOf(error) },
    ]);
    this.findings.push(
      ...(typeof result === 'string' ? [{ subject, outcome: 'ok' as const, detail: result }] : result),
    );
  }
}
