// Operations on documents, and the ways to send them: each alone, many to one physical partition, or as a transaction.
import {
  statusOf,
  stringifyExact,
  substatusOf,
  type CosmosConnection,
  type CosmosDocument,
} from '#libs/connectors/cosmos/client';
import { TailraceError } from '#libs/core/errors';
import {
  CosmosDbDiagnosticLevel,
  DiagnosticNodeInternal,
  DiagnosticNodeType,
  type ClientContext,
  type Container,
  type PrimitivePartitionKeyValue,
} from '@azure/cosmos';
import type { Address } from './addressing.js';

const NO_CONTAINER = 1003;
/** The statuses that may be the fault of one document. */
const REFUSALS = [400, 403, 409, 413];

/** The SDK's types hide the parameters of this constructor. */
const Diagnostics: new (level: string, type: string, parent: null) => DiagnosticNodeInternal =
  DiagnosticNodeInternal;

/** There is no upsert, because it takes no condition. */
export type Operation = { address: Address } & (
  | { type: 'Read' }
  | { type: 'Create'; document: CosmosDocument; json: string }
  | { type: 'Replace'; document: CosmosDocument; json: string; ifMatch: string }
  | { type: 'Delete'; ifMatch: string }
);

/** An operation of a transaction. Only a document's first needs a condition. */
export interface Replacement {
  address: Address;
  json: string;
  ifMatch?: string;
}

export interface Outcome {
  status: number;
  /** What a read found. */
  document?: CosmosDocument;
  /** The SDK's error, if the operation went alone and was refused. */
  error?: unknown;
}

export interface BatchResult {
  statusCode: number;
  subStatusCode?: number;
  retryAfterMilliseconds?: number;
  resourceBody?: CosmosDocument;
}

/** The SDK writes an absent value as an empty object. */
const valuesOf = ({ partitionKey }: Address): PrimitivePartitionKeyValue[] =>
  partitionKey.map((value) => (value === undefined ? {} : value));

export const partitionKeyJson = (address: Address): string => stringifyExact(valuesOf(address));

/** Whether the status tells how the operation went, and not how the request or the container did. */
export function isAnswer({ type }: Operation, status: number, substatus: number): boolean {
  if (status === 404) return substatus === 0 && type !== 'Create';
  return status < 300 || status === 409 || status === 412;
}

export async function sendAlone(connection: CosmosConnection, operation: Operation): Promise<Outcome> {
  try {
    return await request(connection.container, operation);
  } catch (error) {
    const [status = 0, substatus] = [statusOf(error), substatusOf(error)];
    if (REFUSALS.includes(status) || (status >= 400 && isAnswer(operation, status, substatus)))
      return { status, error };
    if (status !== 404 || substatus !== NO_CONTAINER) throw error;
    throw containerGone(connection);
  }
}

export function containerGone({ name }: CosmosConnection): TailraceError {
  return new TailraceError('COSMOS_UNAVAILABLE', `${name} has been deleted.`, { action: 'retry' });
}

async function request(container: Container, operation: Operation): Promise<Outcome> {
  if (operation.type === 'Create')
    return { status: (await container.items.create(operation.document)).statusCode };
  const item = container.item(operation.address.id, valuesOf(operation.address));
  if (operation.type === 'Read') {
    const response = await item.read<CosmosDocument>();
    if (response.statusCode !== 404) return { status: response.statusCode, document: response.resource };
    throw Object.assign(new Error('Not found.'), { code: 404, substatus: substatusOf(response) });
  }
  const options = { accessCondition: { type: 'IfMatch', condition: operation.ifMatch } };
  const sent = operation.type === 'Delete' ? item.delete(options) : item.replace(operation.document, options);
  return { status: (await sent).statusCode };
}

/**
 * One request, in which each operation succeeds or fails on its own. It takes the call beneath the SDK's bulk methods,
 * of which one may reorder writes and waits a second, and the other hides the statuses of failed requests.
 */
export async function sendBatch(
  container: Container,
  rangeId: string,
  operations: readonly Operation[],
): Promise<BatchResult[]> {
  const response = await contextOf(container).bulk({
    ...requestTo(container),
    body: `[${operations.map(entryOf).join()}]`,
    partitionKeyRangeId: rangeId,
    bulkOptions: { continueOnError: true },
    options: operations.some(({ type }) => type === 'Read') ? {} : { contentResponseOnWriteEnabled: false },
  });
  return response.result as BatchResult[];
}

/** Replaces documents of one logical partition in order, all or none. Returns whether it did. */
export async function sendTransaction(
  container: Container,
  operations: readonly Replacement[],
): Promise<boolean> {
  const entries = operations.map(({ address, json, ifMatch }) =>
    withBody(JSON.stringify({ operationType: 'Replace', id: address.id, ifMatch }), json),
  );
  try {
    const response = await contextOf(container).batch({
      ...requestTo(container),
      body: `[${entries.join()}]`,
      partitionKey: valuesOf(operations[0]!.address),
      options: { contentResponseOnWriteEnabled: false },
    });
    return (response.result as BatchResult[]).every(({ statusCode }) => statusCode < 300);
  } catch (error) {
    if ([...REFUSALS, 404, 412].includes(statusOf(error) ?? 0)) return false;
    throw error;
  }
}

function contextOf(container: Container): ClientContext {
  return (container as unknown as { clientContext: ClientContext }).clientContext;
}

function requestTo({ url }: Container): {
  path: string;
  resourceId: string;
  diagnosticNode: DiagnosticNodeInternal;
} {
  const link = url.replace(/^\//, '');
  return {
    path: `/${encodeURI(link)}/docs`,
    resourceId: link,
    diagnosticNode: new Diagnostics(
      CosmosDbDiagnosticLevel.info,
      DiagnosticNodeType.CLIENT_REQUEST_NODE,
      null,
    ),
  };
}

function withBody(entry: string, json: string): string {
  return `${entry.slice(0, -1)},"resourceBody":${json}}`;
}

function entryOf(operation: Operation): string {
  const { type, address } = operation;
  const head = JSON.stringify({
    operationType: type,
    partitionKey: partitionKeyJson(address),
    id: type === 'Create' ? undefined : address.id,
    ifMatch: 'ifMatch' in operation ? operation.ifMatch : undefined,
  });
  return 'json' in operation ? withBody(head, operation.json) : head;
}
