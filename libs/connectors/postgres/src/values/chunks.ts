// Changes as the data of one statement: COPY's rows, or one binary array for each column.
import type { Change, Refusal, Stamp } from '#libs/contracts/sink';
import { inBackground } from '#libs/core/async';
import { BufferPool, ByteReader, ByteWriter, readPresence, readValue, type Value } from '#libs/core/change';
import { messageOf, TailraceError } from '#libs/core/errors';
import { setImmediate } from 'node:timers/promises';
import type { Field } from '../catalog/layout.js';
import { oidOf } from '../schema/type-map.js';
import { writeCell, writeInt16, writeInt32 } from './binary-cells.js';
import { timeStep } from './column-fit.js';
import { fastTranscoder, type Transcoder } from './transcode.js';

/** The most that a chunk holds. */
export interface ChunkSize {
  rows: number;
  bytes: number;
}

export const USUAL_CHUNK: ChunkSize = { rows: 4096, bytes: 2 ** 20 };
/** Saves round trips, where a chunk that fails is not taken row by row. */
export const LARGE_CHUNK: ChunkSize = { rows: 16_384, bytes: 2 ** 22 };

/** Encoding pauses after so many rows, to let the socket and heartbeats have their turn. */
const ROWS_PER_TURN = 1024;
const PRELOADED_ROWS = 64;
const ARRAY_LENGTH_AT = 12;
const LONGEST_REASON = 500;

/** The memory of chunks for COPY. */
export const copyPool = new BufferPool();

export interface Chunk {
  changes: Change[];
  /** One buffer of rows for COPY; otherwise one for each field. */
  data: Buffer[];
  /** The changes that were left out, because a column cannot hold their value. */
  unfit: Refusal[];
}

export class ChunkEncoder {
  /** The fields that a chunk holds, in order. */
  readonly fields: Field[];
  private readonly transcoders: (Transcoder | undefined)[];
  private readonly input = new ByteReader();

  /** `sources` are the fields of a change's row, or of its key; `own` are filled from its stamp. */
  constructor(
    private readonly part: 'row' | 'key',
    private readonly form: 'copy' | 'arrays',
    private readonly sources: Field[],
    private readonly own: Field[],
    private readonly skips: (field: Field) => boolean = (field) => !!field.target.generated,
  ) {
    this.fields = [...sources.filter((field) => !skips(field)), ...own];
    this.transcoders = sources.map((field) =>
      this.skips(field) ? undefined : fastTranscoder(field.source.type, field.fit, this.prefixOf(field)),
    );
  }

  /** Each chunk is encoded while the caller is busy with the one before. `now` is in microseconds. */
  async *chunks(
    changes: Change[],
    now: bigint,
    mostRows: number = Infinity,
    { rows, bytes }: ChunkSize = USUAL_CHUNK,
  ): AsyncGenerator<Chunk> {
    const size = { rows: Math.min(mostRows, rows), bytes };
    let next: Promise<Chunk> | undefined =
      changes.length > 0 ? this.encode(changes, 0, size, now) : undefined;
    for (let at = 0; next;) {
      const chunk: Chunk = await next;
      at += chunk.changes.length + chunk.unfit.length;
      next =
        at < changes.length
          ? inBackground(setImmediate().then(() => this.encode(changes, at, size, now)))
          : undefined;
      yield chunk;
    }
  }

  private async encode(changes: Change[], start: number, size: ChunkSize, now: bigint): Promise<Chunk> {
    const end = Math.min(changes.length, start + size.rows);
    const writers = this.openWriters(end - start);
    const outs = this.fields.map((_, i) => writers[i] ?? writers[0]!);
    const marks = writers.map(() => 0);
    const chunk: Chunk = { changes: [], data: [], unfit: [] };
    let stamp: Stamp | undefined;
    let ownCells: Buffer[] = [];
    for (let at = start, bytes = 0; at < end && bytes < size.bytes; at++) {
      if (at > start && (at - start) % ROWS_PER_TURN === 0) await setImmediate();
      if ((at - start) % PRELOADED_ROWS === 0) preload(changes, at, Math.min(end, at + PRELOADED_ROWS));
      const change = changes[at]!;
      if (change.stamp !== stamp && this.own.length > 0) {
        stamp = change.stamp;
        ownCells = this.own.map((field) => this.ownCell(field, change.stamp, now));
      }
      for (let i = 0; i < writers.length; i++) marks[i] = writers[i]!.length;
      const reason = this.writeChange(change, outs, ownCells);
      if (reason === undefined) {
        chunk.changes.push(change);
        bytes += this.part === 'row' ? change.rowEnd - change.rowStart : change.keyEnd - change.keyStart;
      } else {
        writers.forEach((writer, i) => (writer.length = marks[i]!));
        chunk.unfit.push({ change, code: 'POSTGRES_VALUE_UNFIT', reason: shorten(reason) });
      }
    }
    for (const writer of writers) {
      if (this.form === 'arrays') writer.buffer.writeInt32BE(chunk.changes.length, ARRAY_LENGTH_AT);
      chunk.data.push(writer.view());
    }
    return chunk;
  }

  private openWriters(rows: number): ByteWriter[] {
    if (this.form === 'copy') {
      const writer = new ByteWriter(0);
      writer.moveTo(copyPool.take(2 * USUAL_CHUNK.bytes));
      return [writer];
    }
    return this.fields.map((field) => {
      const writer = new ByteWriter(20 + rows * 16);
      // One dimension, nulls allowed, the elements' type, their number and the first index.
      for (const word of [1, 1, oidOf(field.fit.wire), 0, 1]) writeInt32(writer, word);
      return writer;
    });
  }

  /** Returns why not, if a column cannot hold its value. */
  private writeChange(change: Change, outs: ByteWriter[], ownCells: Buffer[]): string | undefined {
    const { input, transcoders, sources } = this;
    const isKey = this.part === 'key';
    input.reset(
      change.buffer,
      isKey ? change.keyStart : change.rowStart,
      isKey ? change.keyEnd : change.rowEnd,
    );
    if (this.form === 'copy') writeInt16(outs[0]!, outs.length);
    let column = 0;
    let cell = 0;
    try {
      for (; column < transcoders.length; column++) {
        const transcode = transcoders[column];
        const present = isKey || readPresence(input);
        if (transcode && present) transcode(input, outs[cell++]!);
        else if (transcode) writeInt32(outs[cell++]!, -1);
        else if (present) readValue(input, sources[column]!.source.type);
      }
    } catch (error) {
      if ((error as Error).name !== 'RangeError') throw error;
      const { sql, target } = sources[column]!;
      return `Column ${sql} (${target.declared}) cannot hold the value exactly: ${(error as Error).message}`;
    }
    for (const bytes of ownCells) outs[cell++]!.raw(bytes);
    return undefined;
  }

  private ownCell(field: Field, stamp: Stamp, now: bigint): Buffer {
    const value = this.ownValue(field, stamp, now);
    const { convert, wire } = field.fit;
    const out = new ByteWriter(32);
    try {
      writeCell(out, value !== null && convert ? convert(value) : value, wire, this.prefixOf(field));
    } catch (error) {
      throw new TailraceError(
        'POSTGRES_TYPE_MISMATCH',
        `Column ${field.sql} is ${field.target.declared}, which cannot hold the sink's ${field.role}: ${messageOf(error)}. Widen it.`,
      );
    }
    return out.view();
  }

  private ownValue({ role, source, target }: Field, stamp: Stamp, now: bigint): Value {
    if (role === 'commitVersion') return BigInt(stamp.order.version);
    const deleting = this.part === 'key';
    if (source.type.kind === 'boolean') return deleting;
    if (role === 'deleted' && !deleting) return null;
    const time = role === 'writeTime' ? now : BigInt(Math.trunc(stamp.time)) * 1000n;
    return time - (time % timeStep(target));
  }

  private prefixOf({ fit }: Field): Buffer | undefined {
    return this.form === 'copy' && fit.copyPrefix?.length ? fit.copyPrefix : undefined;
  }
}

/** Takes the bytes that `preload` reads, or the compiler would leave the reading out. */
const preloaded = new Uint8Array(1);

/**
 * In the order of their keys, changes lie all over memory. Encoding would wait for each in turn, while in so short a loop
 * the processor fetches many at once.
 */
function preload(changes: Change[], start: number, end: number): void {
  for (let at = start; at < end; at++) {
    const { buffer, keyEnd, rowEnd } = changes[at]!;
    const last = Math.max(keyEnd, rowEnd) - 1;
    preloaded[0] = buffer[keyEnd - 1]! ^ buffer[(keyEnd + last) >>> 1]! ^ buffer[last]!;
  }
}

/** A reason may quote a value of any size. */
export function shorten(reason: string): string {
  return reason.length > LONGEST_REASON ? `${reason.slice(0, LONGEST_REASON)}…` : reason;
}
