// One HTTP request. It does not use `fetch`, which cannot send the GET with a body that the older call for commits is.
import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';

export interface Call {
  method?: 'GET' | 'POST';
  /** Under the API's root, and URL-encoded. */
  path: string;
  query?: Record<string, string | undefined>;
  body?: object;
}

export interface Answer {
  status: number;
  text: string;
  /** Undefined unless the body is a JSON object. */
  json: Record<string, unknown> | undefined;
  retryAfterMs: number | undefined;
}

const DEADLINE_MS = 20_000;
const LARGEST_ANSWER = 64 * 2 ** 20;

/** A redirect is not followed, since it would take the token elsewhere. */
export async function exchange(
  root: URL,
  { method = 'GET', path, query = {}, body }: Call,
  headers: Record<string, string>,
  signal: AbortSignal | undefined,
): Promise<Answer> {
  const transport = root.protocol === 'https:' ? await import('node:https') : await import('node:http');
  const search = Object.entries(query)
    .flatMap(([name, value]) => (value === undefined ? [] : `${name}=${encodeURIComponent(value)}`))
    .join('&');
  const content = body && JSON.stringify(body);
  const request = transport.request(root, {
    method,
    path: `${root.pathname}${path}${search && `?${search}`}`,
    headers: {
      accept: 'application/json',
      ...(content && { 'content-type': 'application/json', 'content-length': Buffer.byteLength(content) }),
      ...headers,
    },
    signal,
  });
  let late: Error | undefined;
  const deadline = setTimeout(
    () => request.destroy((late = new Error(`no answer in ${DEADLINE_MS / 1000} s`))),
    DEADLINE_MS,
  );
  try {
    // A failure after the headers reaches the reader of the body too.
    request.on('error', () => undefined).end(content);
    const [response] = (await once(request, 'response')) as [IncomingMessage];
    const text = await textOf(response);
    const retryAfterMs = waitOf(response.headers['retry-after']);
    return { status: response.statusCode!, text, json: objectIn(text), retryAfterMs };
  } catch (error) {
    throw late ?? error;
  } finally {
    clearTimeout(deadline);
  }
}

async function textOf(response: IncomingMessage): Promise<string> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    if ((size += chunk.length) > LARGEST_ANSWER) throw new Error('the answer is over 64 MB');
    chunks.push(chunk);
  }
  return Buffer.concat(chunks).toString();
}

/** The header holds seconds or a date. */
function waitOf(retryAfter: string = ''): number | undefined {
  const ms = /^\d+$/.test(retryAfter) ? Number(retryAfter) * 1000 : Date.parse(retryAfter) - Date.now();
  return ms >= 0 ? ms : undefined;
}

function objectIn(text: string): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(text);
    return value && typeof value === 'object' ? (value as Record<string, unknown>) : undefined;
  } catch {
    return undefined;
  }
}
