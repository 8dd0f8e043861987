import type { Step } from '#libs/contracts/source';
import { ByteWriter, type Operation } from '#libs/core/change';
import { WIRE_PREFIX_BYTES, wirePrefix, type Span } from '#libs/platform/kafka';
import type { EventWriter } from '../event-writer.js';
import type { Publisher } from '../publisher.js';
import type { RowCursor } from './row-cursor.js';
import { digest, otherRows, type Progress } from './step-progress.js';

/**
 * Folds rows that are sorted by version and key, removed before added, into one event for each key and version with its
 * net effect. It holds one key at a time, and is for keys that have no other rows.
 */
export class Netting {
  private settled: number;
  private readonly settledKey = new ByteWriter(64);
  /** Rows that the pipeline gains by the events so far. */
  gained = 0;
  /** Changes of keys that this attempt has passed, with an event or without. */
  passed = 0;
  private key = new ByteWriter(64);
  private nextKey = new ByteWriter(64);
  private readonly keySpan: Span = { buffer: this.key.buffer, start: 0, end: 0 };
  private toSkip: number;
  private held = 0;
  private version = 0;
  private time = 0;

  constructor(
    private readonly publisher: Publisher,
    private readonly events: EventWriter,
    private readonly kind: Step['kind'],
    private readonly resumed: Progress | undefined,
  ) {
    for (const writer of [this.key, this.nextKey])
      writer.raw(wirePrefix(publisher.definition!.schemaIds.key));
    this.settled = this.toSkip = resumed?.rows ?? 0;
  }

  take(rows: RowCursor): void {
    const { events } = this;
    for (let row = 0; row < rows.count; row++) {
      const removed = rows.removed.booleanAt(row);
      if (removed && this.kind === 'snapshot') continue;
      this.nextKey.length = WIRE_PREFIX_BYTES;
      if (!rows.writeKey(this.nextKey, row)) {
        if (!removed) this.publisher.reject(rows.nullKey(row));
        continue;
      }
      if (this.toSkip > 0) {
        if (--this.toSkip === 0) this.confirmResumption();
        continue;
      }
      const version = rows.versions.numberAt(row);
      if (this.held === 0 || version !== this.version || !this.key.equals(this.nextKey)) {
        this.flush();
        const spare = this.key;
        this.key = this.nextKey;
        this.nextKey = spare;
        this.version = version;
      }
      if (this.held++ === 0 || this.kind === 'upserts') events.begin();
      this.time = rows.times.numberAt(row);
      if (removed) events.beginBefore();
      else events.beginAfter();
      rows.writeRow(events.value, row);
    }
  }

  /** Ends the key in hand. */
  private flush(): void {
    if (this.held === 0) return;
    const { events, keySpan } = this;
    if (!events.unchanged) {
      const operation = this.operation();
      keySpan.buffer = this.key.buffer;
      keySpan.end = this.key.length;
      events.publish(keySpan, operation, this.version, this.time);
      this.gained += operation === 'd' ? -1 : operation === 'u' ? 0 : 1;
    }
    this.settled += this.held;
    this.passed++;
    this.held = 0;
    this.settledKey.length = 0;
    this.settledKey.copy(this.key.words, 0, this.key.length);
  }

  get progress(): Progress {
    return {
      rows: this.settled,
      lastKey: this.settledKey.length > 0 ? digest(this.settledKey.view()) : this.resumed?.lastKey,
    };
  }

  /** Ends the rows. */
  finish(): void {
    if (this.toSkip > 0) this.confirmResumption();
    this.flush();
  }

  private confirmResumption(): void {
    if (this.toSkip > 0 || digest(this.nextKey.view()) !== this.resumed!.lastKey) throw otherRows();
  }

  private operation(): Operation {
    if (!this.events.hasAfter) return 'd';
    if (this.kind === 'snapshot') return 'r';
    return this.events.hasBefore || this.kind === 'upserts' ? 'u' : 'c';
  }
}
