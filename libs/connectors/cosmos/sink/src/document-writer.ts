import type { CosmosConnection, CosmosDocument, PartitionRange } from '#libs/connectors/cosmos/client';
import { Backoff, sleep } from '#libs/core/async';
import { TailraceError } from '#libs/core/errors';
import { randomUUID } from 'node:crypto';
import type { Address } from './addressing.js';
import { Dispatcher, type Group } from './dispatcher.js';
import { sendAlone, sendTransaction, type Operation, type Outcome } from './operations.js';
import type { Reviser, Write } from './revision.js';
import { planSwaps } from './swaps.js';
import { probeOf, refusalOf, WriteAttempt } from './write-attempt.js';

const MOST_ROUNDS = 12;
/** Of more writes than this, a few go first, to learn whether their documents exist. */
const MANY_WRITES = 500;
const FIRST_WRITES = 20;
/** Until it is seen, writes are taken to spread over no more physical partitions than this. */
const ASSUMED_SPREAD = 4;

export function isRefusal(error: unknown): error is TailraceError {
  return error instanceof TailraceError && error.action === 'park';
}

/** The writes whose documents are at fault, each with its error to park. */
type Refused = Map<Write, TailraceError>;

/** Reads and writes many documents at a time. One operation is in flight for each, so none can overtake another. */
export class DocumentWriter {
  private readonly dispatcher: Dispatcher;
  /** How often a document has lately been there already. It decides between a read and a create as the first operation. */
  private existing = 0;
  private unitsPerWrite = 12;
  /** The last writes, divided by those of their busiest physical partition. */
  private spread = ASSUMED_SPREAD;

  constructor(
    private readonly connection: CosmosConnection,
    private readonly signal: AbortSignal,
  ) {
    this.dispatcher = new Dispatcher(connection);
  }

  /** How many writes like the last the budget allows in a second. */
  get writesPerSecond(): number {
    const { ranges } = this.connection;
    return (ranges.rate() * Math.min(this.spread, Math.max(1, ranges.all.length))) / this.unitsPerWrite;
  }

  /** Takes at most one write for each document. */
  async write(writes: readonly Write[], reviser: Reviser): Promise<Refused> {
    const { connection, dispatcher } = this;
    const refused: Refused = new Map();
    if (writes.length === 0) return refused;
    const charged = connection.charged;
    await connection.attempt('write', async () => {
      const routed = await dispatcher.route(writes);
      this.spread = writes.length / Math.max(...routed.map(({ items }) => items.length));
      const converge = (group: Group<Write>): Promise<void> => this.converge(group, reviser, refused);
      if (writes.length > MANY_WRITES) {
        const first = { ...routed[0]!, items: routed[0]!.items.splice(0, FIRST_WRITES) };
        await dispatcher.inGroups([first], this.unitsPerWrite, converge);
      }
      await dispatcher.inGroups(routed, this.unitsPerWrite, converge);
    });
    const price = Math.max(1, (connection.charged - charged) / writes.length);
    // It rises at once and falls slowly: a cheap replay says little about the rows after it.
    this.unitsPerWrite = Math.max(price, (this.unitsPerWrite + price) / 2);
    return refused;
  }

  /** Of writes that a unique key has refused, makes those that wait for one another's values. Returns whether there were any. */
  async swap(writes: readonly Write[], reviser: Reviser): Promise<boolean> {
    const { connection } = this;
    const found = new Map<Write, CosmosDocument>();
    if (writes.length > 1) await this.read(writes, (document, write) => found.set(write, document));
    let swapped = false;
    for (const operations of planSwaps(found, reviser, connection.serverSeconds())) {
      if (await connection.attempt('write', () => sendTransaction(connection.container, operations)))
        swapped = true;
    }
    return swapped;
  }

  /** Calls `found` for each of the documents that exists. */
  read<T extends { address: Address }>(
    wanted: readonly T[],
    found: (document: CosmosDocument, item: T) => void,
  ): Promise<void> {
    const { connection, dispatcher } = this;
    return connection.attempt('read', async () =>
      dispatcher.inGroups(await dispatcher.route(wanted), 1, async ({ range, items }) => {
        for (const [at, outcome] of (await this.readEach(range, items)).entries()) {
          if (outcome.document) found(outcome.document, items[at]!);
          else if (outcome.status !== 404) throw outcome.error;
        }
      }),
    );
  }

  /** Proves the right to write by deleting a document that is not there. */
  probe(levels: number): Promise<void> {
    const id = randomUUID();
    const operation = probeOf({ id, partitionKey: Array<string>(levels).fill(id) });
    return this.connection.attempt('write', async () => {
      const { status, error } = await sendAlone(this.connection, operation);
      if (status !== 404 && status !== 412) throw error;
    });
  }

  private async converge({ range, items }: Group<Write>, reviser: Reviser, refused: Refused): Promise<void> {
    const backoff = new Backoff(10, 500);
    const isOpen = ({ isDone, write }: WriteAttempt): boolean => !isDone && !refused.has(write);
    let attempts = items.map((write) => new WriteAttempt(write, reviser));
    for (let round = 0; round < MOST_ROUNDS && attempts.length > 0; round++) {
      if (round > 1) await sleep(backoff.next(), this.signal);
      const readsAll = round > 0 || this.existing > 0.5;
      const reading = readsAll ? attempts : attempts.filter(({ write }) => !write.fields);
      await this.readInto(range, reading, refused);
      await this.writeEach(range, attempts.filter(isOpen), refused);
      if (round === 0) this.learnFrom(attempts.filter(({ write }) => write.fields && !refused.has(write)));
      attempts = attempts.filter(isOpen);
    }
    const reason = `The document changed under each of ${MOST_ROUNDS} attempts to write it. It will be tried again.`;
    for (const { write } of attempts)
      refused.set(write, new TailraceError('COSMOS_CONTENDED', reason, { action: 'park' }));
  }

  private readEach(range: PartitionRange, items: readonly { address: Address }[]): Promise<Outcome[]> {
    const reads = items.map(({ address }): Operation => ({ type: 'Read', address }));
    return this.dispatcher.send(range, reads);
  }

  private async readInto(range: PartitionRange, attempts: WriteAttempt[], refused: Refused): Promise<void> {
    const writes = attempts.map(({ write }) => write);
    for (const [at, outcome] of (await this.readEach(range, writes)).entries()) {
      attempts[at]!.found = outcome.document;
      if (!outcome.document && outcome.status !== 404) refuse(refused, writes[at]!, refusalOf(outcome));
    }
  }

  private async writeEach(range: PartitionRange, attempts: WriteAttempt[], refused: Refused): Promise<void> {
    const now = this.connection.serverSeconds();
    const sent = new Map<Operation, WriteAttempt>();
    for (const attempt of attempts) {
      try {
        const operation = attempt.next(now);
        if (operation) sent.set(operation, attempt);
      } catch (error) {
        refuse(refused, attempt.write, error);
      }
    }
    const outcomes = await this.dispatcher.send(range, [...sent.keys()]);
    for (const [at, [operation, attempt]] of [...sent].entries()) {
      try {
        attempt.take(operation, outcomes[at]!);
      } catch (error) {
        refuse(refused, attempt.write, error);
      }
    }
  }

  /** After the first round, a row that is not written has met a document. */
  private learnFrom(attempts: WriteAttempt[]): void {
    if (attempts.length === 0) return;
    const share = attempts.filter(({ found, isDone }) => found ?? !isDone).length / attempts.length;
    this.existing += (share - this.existing) * (1 - (7 / 8) ** attempts.length);
  }
}

/** Throws the error unless the document is at fault. */
function refuse(refused: Refused, write: Write, error: unknown): void {
  if (!isRefusal(error)) throw error;
  refused.set(write, error);
}
