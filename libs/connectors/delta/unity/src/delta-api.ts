// The catalog's Delta API, which older servers lack.
import { Semaphore } from '#libs/core/async';
import { z } from 'zod';
import type { Answer, Call } from './exchange.js';
import type { TableName } from './names.js';
import type { RestClient } from './rest-client.js';

export const loadedTable = z.object({
  metadata: z.object({
    'table-uuid': z.string(),
    'table-type': z.string().nullish(),
    location: z.string(),
    properties: z.record(z.string(), z.unknown()).nullish(),
  }),
  commits: z.array(z.object({ version: z.number(), 'file-name': z.string() })).nullish(),
  'latest-table-version': z.number().nullish(),
});

/** So that a server that is upgraded is noticed. */
const ASK_AGAIN_MS = 3_600_000;

export class DeltaApi {
  private readonly offers = new Map<string, { isOffered: boolean; askedAt: number }>();
  private readonly asking = new Semaphore(1);

  constructor(private readonly rest: RestClient) {}

  /** A GET under the table's own path. Undefined where the older call has to serve. */
  async get(name: TableName, call: Call, signal: AbortSignal | undefined): Promise<Answer | undefined> {
    if (!(await this.asking.run(() => this.isOffered(name.catalog, signal)))) return undefined;
    const [catalog, schema, table] = [name.catalog, name.schema, name.table].map(encodeURIComponent);
    const path = `/delta/v1/catalogs/${catalog}/schemas/${schema}/tables/${table}${call.path}`;
    const answer = await this.rest.send({ ...call, path }, signal);
    // The API answers 400 for a kind of table that only the older calls know.
    return [400, 404, 405, 501].includes(answer.status) && !isAboutName(answer) ? undefined : answer;
  }

  private async isOffered(catalog: string, signal: AbortSignal | undefined): Promise<boolean> {
    const known = this.offers.get(catalog);
    if (known && Date.now() - known.askedAt < ASK_AGAIN_MS) return known.isOffered;
    const query = { catalog, 'protocol-versions': '1.0' };
    const answer = await this.rest.send({ path: '/delta/v1/config', query }, signal);
    const isOffered = answer.status === 200 && Array.isArray(answer.json?.endpoints);
    // A missing catalog or grant says nothing of the server.
    if (answer.status !== 403 && !isAboutName(answer))
      this.offers.set(catalog, { isOffered, askedAt: Date.now() });
    return isOffered;
  }
}

/** Tells a 404 for a name from one for a path that the server does not have. */
function isAboutName({ json }: Answer): boolean {
  return String((json?.error as { type?: unknown } | undefined)?.type).startsWith('NoSuch');
}
