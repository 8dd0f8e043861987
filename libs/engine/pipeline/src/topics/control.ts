import type { Producer } from '#libs/platform/kafka';
import { randomUUID } from 'node:crypto';
import type { TopicTable } from './topic-table.js';

/** Work for a pipeline's source. It stays in the topic until the transaction that completes it. */
export type Request =
  | {
      type: 'resync';
      reason: string;
      /** An operator's resync also follows a replaced source, a changed key and deleted topics. */
      byOperator?: boolean;
      /** A worker asked for it, so it waits if such resyncs keep coming. */
      automatic?: boolean;
      allowDeletes?: boolean;
      /** Keys to publish even if unchanged, as base64 of their Avro form without the wire prefix. */
      repair?: string[];
      /** Publishes every row, changed or not. */
      everyRow?: boolean;
    }
  | { type: 'allow-deletes'; hold: string }
  /** It is complete once all that the source holds now has been published and marked. */
  | { type: 'catch-up' };

export interface AuditRequest {
  mark: string;
  at: number;
  /** How many extra rows that one comparison may prune before the guard counts. */
  allowedDeletes: number;
}

/** What operators ask of the services, through the control topic, so that it reaches every replica and lasts. */
export class Control {
  constructor(readonly table: TopicTable) {}

  /** A paused pipeline pauses its sinks too. */
  isPaused(pipeline: string, sink?: string): boolean {
    return Boolean(
      this.table.get(pipeline, 'pause') ?? (sink !== undefined && this.table.get(pipeline, `pause/${sink}`)),
    );
  }

  /** Resuming also makes a stopped worker try again at once. */
  setPaused(pipeline: string, sink: string | undefined, paused: boolean): Promise<void> {
    return this.table.put(
      pipeline,
      sink === undefined ? 'pause' : `pause/${sink}`,
      paused ? { at: Date.now() } : null,
    );
  }

  /** The open requests, by id. */
  requests(pipeline: string): Map<string, Request> {
    return this.table.under(pipeline, 'request/');
  }

  /** Returns the request's id. */
  async request(pipeline: string, request: Request): Promise<string> {
    const id = randomUUID();
    await this.table.put(pipeline, `request/${id}`, request);
    return id;
  }

  withdraw(pipeline: string, id: string): Promise<void> {
    return this.table.put(pipeline, `request/${id}`, null);
  }

  /** Adds a request, or with null its completion, to a producer's transaction. */
  writeRequest(
    producer: Producer,
    pipeline: string,
    request: Request | null,
    id: string = randomUUID(),
  ): void {
    this.table.write(producer, pipeline, `request/${id}`, request);
  }

  /** Changes each time a sink is asked to look at its parked rows again. */
  retryMark(pipeline: string, sink: string): string | undefined {
    return this.table.get<{ mark: string }>(pipeline, `retry/${sink}`)?.mark;
  }

  askRetry(pipeline: string, sink: string): Promise<void> {
    return this.table.put(pipeline, `retry/${sink}`, { mark: randomUUID() });
  }

  /** Rises each time the pipeline's sinks are asked to look at their targets and parked rows. Zero if they never were. */
  lookTicket(pipeline: string): number {
    return this.table.get<{ ticket: number }>(pipeline, 'look')?.ticket ?? 0;
  }

  /** Returns the ticket. Like every command, it also makes stopped workers try again. */
  async askLook(pipelines: readonly string[]): Promise<number> {
    await this.table.sync();
    const ticket = Math.max(Date.now(), ...pipelines.map((pipeline) => this.lookTicket(pipeline) + 1));
    await this.table.putAll(pipelines, 'look', { ticket });
    return ticket;
  }

  /** The last request that a sink, or else the source, compare its side again. */
  auditRequest(pipeline: string, sink?: string): AuditRequest | undefined {
    return this.table.get(pipeline, sink === undefined ? 'audit' : `audit/${sink}`);
  }

  askAudit(pipeline: string, sink: string | undefined, allowedDeletes: number = 0): Promise<void> {
    const request: AuditRequest = { mark: randomUUID(), at: Date.now(), allowedDeletes };
    return this.table.put(pipeline, sink === undefined ? 'audit' : `audit/${sink}`, request);
  }

  /** The offset below which the operator has accepted that this sink missed records. */
  acceptedGap(pipeline: string, sink: string, stream: string, partition: number): number | undefined {
    const gap = this.table.get<{ stream: string; below: number[] }>(pipeline, `gap/${sink}`);
    return gap?.stream === stream ? gap.below[partition] : undefined;
  }

  /** Changes each time the operator accepts a gap. */
  gapMark(pipeline: string, sink: string): string | undefined {
    return this.table.get<{ mark: string }>(pipeline, `gap/${sink}`)?.mark;
  }

  acceptGap(pipeline: string, sink: string, stream: string, below: number[]): Promise<void> {
    return this.table.put(pipeline, `gap/${sink}`, { stream, below, mark: randomUUID() });
  }
}
