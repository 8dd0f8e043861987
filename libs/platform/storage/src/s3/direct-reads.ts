// A read through the SDK's middleware takes two to three times the CPU of the request itself, and every poll is one.
import type { S3 } from '@aws-sdk/client-s3';
import type { Readable } from 'node:stream';

type Handler = S3['config']['requestHandler'];
type Request = Parameters<Awaited<ReturnType<S3['config']['signer']>>['sign']>[0];

export interface Answer {
  statusCode: number;
  headers: Record<string, string | undefined>;
  body: Readable;
}

/** A request for a bucket's objects, up to the key. */
interface Route extends Pick<Request, 'protocol' | 'hostname' | 'port' | 'path' | 'headers'> {
  /** Undefined if requests are not signed. */
  signingRegion: string | undefined;
}

const READS = ['GetObjectCommand', 'HeadObjectCommand'];
/** These say that the request reached the right place, and was let in. */
const ON_ROUTE = [200, 206, 404, 416];
const PLAIN_SIGNATURE = /^AWS4-HMAC-SHA256 Credential=.*\/\d{8}\/([^/]+)\/s3\/aws4_request,/;
const LONGEST_ERROR = 2 ** 14;

/**
 * Sends GET and HEAD where the SDK sent the last one, with the SDK's own signer and connections. Finding the endpoint, the
 * region and the clock's error stays with the SDK, which has the next read after any answer that puts those in doubt.
 */
export class DirectReads {
  private readonly routes = new Map<string, Route>();

  constructor(private readonly client: S3) {
    client.middlewareStack.add(
      (next, { commandName = '' }) =>
        async (args) => {
          const result = await next(args);
          if (READS.includes(commandName) && ON_ROUTE.includes((result.response as Answer).statusCode))
            this.learn(args.input as { Bucket: string; Key: string }, args.request as Request);
          return result;
        },
      { step: 'deserialize', priority: 'low' },
    );
  }

  /** Undefined if the SDK must be asked. A refusal is thrown in the shape of the SDK's errors. */
  async send(
    method: 'GET' | 'HEAD',
    bucket: string,
    key: string,
    range: string | undefined,
    abortSignal: AbortSignal,
  ): Promise<Answer | undefined> {
    const route = this.routes.get(bucket);
    if (!route || key === '') return undefined;
    const { signingRegion, path, headers, ...address } = route;
    const request = {
      ...address,
      method,
      path: path + encodeKey(key),
      headers: range ? { ...headers, range } : headers,
    };
    const signed = signingRegion ? await this.sign(request, signingRegion) : request;
    const { response } = await this.client.config.requestHandler.handle(
      signed as Parameters<Handler['handle']>[0],
      { abortSignal },
    );
    const answer = response as Answer;
    const { statusCode } = answer;
    if (statusCode < 300) return answer;
    if (!ON_ROUTE.includes(statusCode)) this.routes.delete(bucket);
    const refusal = await refusalOf(answer);
    const hasMoved = statusCode < 400 || (statusCode === 400 && 'x-amz-bucket-region' in answer.headers);
    if (hasMoved) return undefined;
    throw refusal;
  }

  private async sign(request: Request, signingRegion: string): Promise<Request> {
    const { signer, systemClockOffset } = this.client.config;
    const signingDate = new Date(Date.now() + systemClockOffset);
    const scheme = { name: 'sigv4', signingName: 's3', signingRegion, properties: {} };
    return (await signer(scheme)).sign(request, { signingRegion, signingService: 's3', signingDate });
  }

  /** Directory buckets, multi-region access points and the like sign otherwise, and stay with the SDK. */
  private learn({ Bucket, Key }: { Bucket: string; Key: string }, request: Request): void {
    const { protocol, hostname, port, path, headers, query = {} } = request;
    const signingRegion = PLAIN_SIGNATURE.exec(headers.authorization ?? '')?.[1];
    const key = encodeKey(Key);
    if ((headers.authorization && !signingRegion) || !path.endsWith(`/${key}`)) return;
    if (Object.keys(query).some((name) => name !== 'x-id')) return;
    this.routes.set(Bucket, {
      ...{ protocol, hostname, port, signingRegion },
      path: path.slice(0, path.length - key.length),
      headers: { host: headers.host!, 'user-agent': headers['user-agent']! },
    });
  }
}

/** As RFC 3986 has it, which escapes five more characters than `encodeURIComponent`. */
function encodeKey(key: string): string {
  return encodeURIComponent(key)
    .replaceAll('%2F', '/')
    .replace(/[!'()*]/g, (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`);
}

async function refusalOf({ statusCode, body }: Answer): Promise<Error> {
  let text = '';
  for await (const chunk of body) if ((text += String(chunk)).length > LONGEST_ERROR) break;
  const element = (name: string): string | undefined => new RegExp(`<${name}>([^<]*)<`).exec(text)?.[1];
  return Object.assign(new Error(element('Message') ?? 'with no reason given'), {
    name: element('Code') ?? 'Error',
    $metadata: { httpStatusCode: statusCode },
  });
}
