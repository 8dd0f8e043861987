// One call through the REST client of @kafkajs/confluent-schema-registry. Its `SchemaRegistry` class is of no use here: it
// sets a subject's compatibility when it registers, drops a schema's own attributes, and loads Protobuf and JSON Schema.
import type { RegistrySettings } from '#libs/core/config';
import { redact } from '#libs/core/errors';
import type { SchemaRegistryAPIClient } from '@kafkajs/confluent-schema-registry/dist/api/index.js';
import { Agent as PlainAgent, type ClientRequest } from 'node:http';
import { Agent as SecureAgent } from 'node:https';

const TIMEOUT_MS = 15_000;
const LARGEST_ANSWER = 16 * 2 ** 20;

export interface RestCall {
  (api: SchemaRegistryAPIClient): Promise<{ status(): number; data(): unknown }>;
  /** In place of the call's own, since the client has no call that deletes. */
  method?: string;
}

export interface RestAnswer {
  status: number;
  /** What a success holds. */
  data?: unknown;
  /** What the registry said of a failure. */
  message?: string;
}

/** Resolves with any answer, and rejects with the socket's own error where there is none. */
export async function restCall(
  { url, tls }: Pick<RegistrySettings, 'url' | 'tls'>,
  headers: Record<string, string>,
  call: RestCall,
): Promise<RestAnswer> {
  const { default: client } = await import('@kafkajs/confluent-schema-registry/dist/api/index.js');
  const connection = new Connection(/^https:/i.test(url) ? new SecureAgent(tls) : new PlainAgent());
  const api = client.default({
    host: url.replace(/\/+$/, ''),
    clientId: 'tailrace',
    agent: connection.agent,
    middlewares: [
      () => ({
        async prepareRequest(next) {
          const request = (await next()).enhance({ headers });
          const { method = request.method() } = call;
          return Object.assign(request, { methodDescriptor: { ...request.methodDescriptor, method } });
        },
      }),
    ],
  });
  try {
    const response = await Promise.race([call(api), connection.broken]);
    return { status: response.status(), data: response.data() };
  } catch (error) {
    const { status, message } = error as Error & { status?: number };
    if (status === undefined) throw error;
    if (connection.failure) throw connection.failure;
    // Masked first, as a token that is cut short would no longer be recognised.
    return { status, message: redact(message.replace(/^tailrace - /, '')).slice(0, 500) };
  } finally {
    connection.close();
  }
}

/**
 * Watches a call's requests for what the client does not: it has no deadline and no bound on an answer, waits for ever on
 * one that is cut short, and passes a socket's error off as status 400.
 */
class Connection {
  /** Rejects when the call is to be given up. */
  readonly broken: Promise<never>;
  /** Why the last request got no answer. */
  failure: Error | undefined;
  private break!: (error: Error) => void;
  private readonly deadline = setTimeout(
    () => this.break(new Error(`no answer in ${TIMEOUT_MS / 1000} s`)),
    TIMEOUT_MS,
  );
  private closed = false;

  constructor(readonly agent: PlainAgent) {
    this.broken = new Promise((_, reject) => (this.break = reject));
    const hooked = agent as unknown as { addRequest(request: ClientRequest, options: unknown): void };
    const addRequest = hooked.addRequest.bind(agent);
    hooked.addRequest = (request, options) => {
      // The client tries a GET again a few times, even after the call was given up.
      if (this.closed) return;
      this.watch(request);
      addRequest(request, options);
    };
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.deadline);
    this.agent.destroy();
  }

  private watch(request: ClientRequest): void {
    this.failure = undefined;
    request.on('error', (error) => (this.failure = error));
    request.on('response', (response) => {
      let size = 0;
      response.on('error', this.break).on('data', ({ length }: string) => {
        if ((size += length) > LARGEST_ANSWER) this.break(new Error('the answer is over 16 MB'));
      });
    });
  }
}
