import type { Control, Request } from '#libs/engine/pipeline';

type ResyncRequest = Extract<Request, { type: 'resync' }>;

/** What a pipeline's source has been asked and has not done yet, by the requests' ids. */
export class Requests {
  /** The control table shows a request for a moment after the transaction that fulfilled it. */
  private readonly fulfilled = new Set<string>();

  constructor(
    private readonly control: Control,
    private readonly pipeline: string,
  ) {}

  resyncs(): Map<string, ResyncRequest> {
    return new Map(
      this.open().filter((entry): entry is [string, ResyncRequest] => entry[1].type === 'resync'),
    );
  }

  /** The ids of the holds that they allow. */
  approvals(): Map<string, string> {
    return new Map(
      this.open().flatMap(([id, request]) => (request.type === 'allow-deletes' ? [[id, request.hold]] : [])),
    );
  }

  catchUps(): string[] {
    return this.open().flatMap(([id, { type }]) => (type === 'catch-up' ? [id] : []));
  }

  fulfil(ids: Iterable<string>): void {
    for (const id of ids) this.fulfilled.add(id);
  }

  private open(): [string, Request][] {
    return [...this.control.requests(this.pipeline)].filter(([id]) => !this.fulfilled.has(id));
  }
}
