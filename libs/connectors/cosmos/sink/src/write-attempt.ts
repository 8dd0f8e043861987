// The steps by which one change reaches its document. No I/O.
import { saidBy, substatusOf, type CosmosDocument } from '#libs/connectors/cosmos/client';
import { TailraceError } from '#libs/core/errors';
import type { Address } from './addressing.js';
import type { Operation, Outcome } from './operations.js';
import type { Reviser, Write } from './revision.js';

const MAX_ITEM_BYTES = 2 * 2 ** 20;
/** After one conflict the document may just have been deleted. */
const CONFLICTS_BEFORE_PROBE = 2;
const [PARTITION_KEY_MISMATCH, PARTITION_FULL, OTHER_CONTAINER] = [1001, 1014, 1024];
const NO_SUCH_ETAG = '"00000000-0000-0000-0000-000000000000"';

export const UNIQUE_KEY = 'COSMOS_UNIQUE_KEY';

/** A delete that cannot succeed. A read may come from a replica that lags, but this gets 404 only if there is no document. */
export function probeOf(address: Address): Operation {
  return { type: 'Delete', address, ifMatch: NO_SUCH_ETAG };
}

/** Each write is conditional on what was read. Its methods throw an error with the action `park` if the document is at fault. */
export class WriteAttempt {
  /** What the last read found. */
  found: CosmosDocument | undefined;
  isDone = false;
  private conflicts = 0;

  constructor(
    readonly write: Write,
    private readonly reviser: Reviser,
  ) {}

  /** The operation to send, or undefined if the document is as it should be. */
  next(now: number): Operation | undefined {
    const { write, found } = this;
    const { address } = write;
    const revision = this.reviser.revise(write, found, now);
    if (!found) {
      const probes = revision === 'keep' || this.conflicts >= CONFLICTS_BEFORE_PROBE;
      return probes ? probeOf(address) : { type: 'Create', address, ...sized(revision as CosmosDocument) };
    }
    this.conflicts = 0;
    if (revision === 'remove') return { type: 'Delete', address, ifMatch: found._etag! };
    if (revision !== 'keep') return { type: 'Replace', address, ifMatch: found._etag!, ...sized(revision) };
    this.isDone = true;
    return undefined;
  }

  /** Unless it is then done, the document is to be read again. */
  take({ type }: Operation, outcome: Outcome): void {
    const { status } = outcome;
    // The message of a 409 does not tell a taken id from a taken unique value. Only the document's absence does.
    const isAbsent = status === 404 && !this.found;
    if (status === 409 && type === 'Create') this.conflicts++;
    else if (isAbsent && this.conflicts >= CONFLICTS_BEFORE_PROBE) throw uniqueKeyTaken();
    else if (status < 300 || isAbsent) this.isDone = true;
    else if (status !== 404 && status !== 412) throw refusalOf(outcome);
  }
}

export function sized(document: CosmosDocument): { document: CosmosDocument; json: string } {
  const json = JSON.stringify(document);
  const bytes = Buffer.byteLength(json);
  if (bytes > MAX_ITEM_BYTES) throw tooLarge(`${bytes} bytes`);
  return { document, json };
}

function tooLarge(size: string): TailraceError {
  const reason = `The document has ${size}, and Cosmos DB takes 2 MB. Leave the large column out, or shorten the value.`;
  return new TailraceError('COSMOS_ITEM_TOO_LARGE', reason, { action: 'park' });
}

function uniqueKeyTaken(): TailraceError {
  const reason =
    'Another document of its logical partition holds a value that a unique key covers. A missing value counts as one. ' +
    'Fix the duplicate in the source. If parked rows only exchange their values, give one of their documents an unused value in the container, and retry them.';
  return new TailraceError(UNIQUE_KEY, reason, { action: 'park' });
}

/** The error to park the row with, or else the SDK's own. */
export function refusalOf({ status, error }: Outcome): unknown {
  const substatus = substatusOf(error);
  const park = (code: string, reason: string): TailraceError =>
    new TailraceError(code, `${reason} Cosmos DB said: ${saidBy(error)}`, { action: 'park' });
  if (status === 413) return tooLarge('too many bytes');
  if (status === 409) return uniqueKeyTaken();
  if (status === 403 && substatus === PARTITION_FULL) {
    return park(
      'COSMOS_PARTITION_FULL',
      'Its logical partition is full. Free space there, or use a finer partition key.',
    );
  }
  return status === 400 && substatus !== PARTITION_KEY_MISMATCH && substatus !== OTHER_CONTAINER
    ? park('COSMOS_ITEM_INVALID', 'The document was refused. Fix the row.')
    : error;
}
