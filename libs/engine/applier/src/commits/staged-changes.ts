import { Change } from '#libs/contracts/sink';
import { inBackground, Lazy } from '#libs/core/async';
import {
  ByteReader,
  ByteWriter,
  keyBytes,
  keyText,
  rowBytes,
  WordViews,
  type EncodedRow,
  type Stamp,
} from '#libs/core/change';
import type { KafkaContext } from '#libs/engine/pipeline';
import type { Engine, KeyedSpill, Session } from '#libs/platform/duckdb';
import { detached } from '../audit/target-rows.js';
import type { ChangeDecoder } from '../change-decoder.js';

/** Up to this part of `limits.batch` stays in memory, so that a small commit touches no disk. */
const MEMORY_SHARE = 1 / 4;
const NO_SCHEMA = -1;

/** A key, and the place of its newest entry in the buffer that the key is a part of. */
interface Newest {
  key: Buffer;
  buffer: Buffer;
  start: number;
  end: number;
}

/**
 * The changes on their way to a target, of which each key's last counts. They keep the schema that they were written in,
 * since that of the version is known only at the end. Nothing here needs to last: the topics hold it all.
 */
export class StagedChanges {
  /** How many were added, with those that others have replaced. */
  count = 0;
  hasDeletes = false;
  private readonly memory = new Map<string, { start: number; keyEnd: number; end: number }>();
  private inMemory = new ByteWriter();
  private spill: KeyedSpill | undefined;
  private readonly views = new WordViews();
  private scratch = new Lazy(() => this.openScratch());
  private closing: Promise<unknown> | undefined;

  constructor(
    private readonly kafka: KafkaContext,
    private readonly signal: AbortSignal,
  ) {}

  /** Copies the change. Call `settle` after every few. */
  add(change: EncodedRow, schemaId: number, { order, time }: Stamp): void {
    const { buffer, keyStart, keyEnd, rowStart, rowEnd } = change;
    const { spill } = this;
    const out = spill?.entry ?? this.inMemory;
    const start = out.length;
    if (!spill) out.copy(this.views.of(buffer), keyStart, keyEnd);
    out.int(rowStart < 0 ? NO_SCHEMA : schemaId);
    out.safeLong(order.epoch);
    out.safeLong(order.version);
    out.safeLong(time);
    if (rowStart >= 0) out.copy(this.views.of(buffer), rowStart, rowEnd);
    if (spill) spill.add(buffer, keyStart, keyEnd);
    else this.memory.set(keyText(change), { start, keyEnd: start + keyEnd - keyStart, end: out.length });
    this.count++;
    this.hasDeletes ||= rowStart < 0;
  }

  /** Moves to the scratch folder once memory holds too much. */
  async settle(): Promise<void> {
    if (this.spill || this.inMemory.length < this.kafka.config.limits.batch * MEMORY_SHARE) return;
    const spill = await this.openSpill();
    for (const { key, buffer, start, end } of this.newestInMemory()) {
      spill.entry.raw(buffer, start, end);
      spill.add(key);
    }
    this.clearMemory();
    this.spill = spill;
  }

  /** Another place to group entries by key. Close it. */
  async openSpill(): Promise<KeyedSpill> {
    const { KeyedSpill } = await import('#libs/platform/duckdb');
    return new KeyedSpill((await this.scratch.get()).session);
  }

  /**
   * As `WholeCommit.batches`, in the decoder's schema. Each batch is read while the caller is busy with the one before. Add
   * nothing during a pass.
   */
  async *batches(decoder: ChangeDecoder, only?: (place: number) => boolean): AsyncGenerator<Change[]> {
    const batches = this.gather(decoder, only);
    try {
      for (let batch = await batches.next(); !batch.done;) {
        const next = inBackground(batches.next());
        yield batch.value;
        batch = await next;
      }
    } finally {
      await batches.return(undefined);
    }
  }

  /** Gives up the scratch folder too, since a process may serve many sinks that seldom need one. */
  clear(): void {
    this.spill?.close();
    this.closing = inBackground(Promise.all([this.closing, this.closeScratch()]).then(() => undefined));
    this.spill = undefined;
    this.clearMemory();
    this.count = 0;
    this.hasDeletes = false;
  }

  async close(): Promise<void> {
    this.clear();
    await this.closing;
  }

  private async closeScratch(): Promise<void> {
    const opened = this.scratch.ifOpen();
    this.scratch = new Lazy(() => this.openScratch());
    const scratch = await opened;
    scratch?.session.close();
    await scratch?.engine.close();
  }

  private async *gather(decoder: ChangeDecoder, only?: (place: number) => boolean): AsyncGenerator<Change[]> {
    const reader = new EntryReader(decoder, this.kafka);
    let [batch, bytes, place]: [Change[], number, number] = [[], 0, -1];
    for await (const group of this.groups()) {
      for (const newest of group) {
        place++;
        if (only && !only(place)) continue;
        // A few changes of each group would keep all groups in memory.
        const change = only ? detached(reader.read(newest)) : reader.read(newest);
        change.offset = place;
        batch.push(change);
        if (only) bytes += change.buffer.length;
      }
      if (!only) bytes += group[0]?.buffer.length ?? 0;
      if (bytes < this.kafka.config.limits.batch) continue;
      yield batch;
      [batch, bytes] = [[], 0];
    }
    if (batch.length > 0) yield batch;
  }

  private async *groups(): AsyncGenerator<Newest[]> {
    if (!this.spill) return yield this.newestInMemory();
    yield* this.spill.grouped(
      (key): Newest => ({ key, buffer: key, start: 0, end: 0 }),
      (newest, { buffer, position, end }) => {
        newest.buffer = buffer;
        newest.start = position;
        newest.end = end;
      },
    );
  }

  private newestInMemory(): Newest[] {
    const buffer = this.inMemory.view();
    return [...this.memory.values()].map(({ start, keyEnd, end }) => ({
      key: buffer.subarray(start, keyEnd),
      buffer,
      start: keyEnd,
      end,
    }));
  }

  private clearMemory(): void {
    this.memory.clear();
    this.inMemory = new ByteWriter();
  }

  private async openScratch(): Promise<{ engine: Engine; session: Session }> {
    const { config, log } = this.kafka;
    const { memory, scratch, scratchFolder } = config.limits;
    const { Engine } = await import('#libs/platform/duckdb');
    const engine = await Engine.open({ memoryBytes: memory, scratchBytes: scratch, scratchFolder, log });
    return { engine, session: await engine.session(this.signal) };
  }
}

/** Makes changes of entries, without a copy where they are in the decoder's schema. */
class EntryReader {
  private readonly input = new ByteReader();
  private stamp: Stamp = { order: { epoch: 0, version: 0 }, time: 0 };

  constructor(
    private readonly decoder: ChangeDecoder,
    private readonly kafka: KafkaContext,
  ) {}

  read({ key, buffer, start, end }: Newest): Change {
    const { decoder, input } = this;
    const schemaId = input.reset(buffer, start, end).int();
    const stamp = this.readStamp();
    const keyStart = key.byteOffset - buffer.byteOffset;
    const rowStart = schemaId === NO_SCHEMA ? -1 : input.position;
    const change = new Change(decoder.codecs, stamp, buffer, keyStart, keyStart + key.length, rowStart, end);
    const { row, envelope } = decoder.definition.schemaIds;
    if (schemaId === envelope || schemaId === row || schemaId === NO_SCHEMA) return change;
    const { codec } = this.kafka.schemas.loaded(schemaId)!;
    return decoder.upgraded(stamp, keyBytes(change), codec, rowBytes(change))!;
  }

  private readStamp(): Stamp {
    const { input, stamp } = this;
    const epoch = input.safeLong();
    const version = input.safeLong();
    const time = input.safeLong();
    const isSame = time === stamp.time && version === stamp.order.version && epoch === stamp.order.epoch;
    return isSame ? stamp : (this.stamp = { order: { epoch, version }, time });
  }
}
