import type { Ratified } from '#libs/connectors/delta/log';
import { inParallel } from '#libs/core/async';
import type { CatalogSettings } from '#libs/core/config';
import { hasCode } from '#libs/core/errors';
import type { TemporaryAuth } from '#libs/platform/storage';
import { z, type ZodType } from 'zod';
import { deltaCredentials, fromDeltaApi, olderCredentials, temporaryAuth } from './credentials.js';
import { DeltaApi, loadedTable } from './delta-api.js';
import { refusal, said, unavailable, unreadable, type Subject } from './errors.js';
import type { Answer, Call } from './exchange.js';
import { formatTableName, type TableName } from './names.js';
import { RestClient } from './rest-client.js';
import { describeTable, tableInfo, type CatalogTable } from './table-info.js';

/** A primary key that a listing leaves out is asked for again this often, even if the table's entry looks the same. */
const KEY_MAX_AGE_MS = 600_000;
const KEYS_AT_ONCE = 4;

const nextPage = { next_page_token: z.string().nullish() };
const tablesPage = z.object({ tables: z.array(tableInfo).nullish(), ...nextPage });
const schemasPage = z.object({ schemas: z.array(z.object({ name: z.string() })).nullish(), ...nextPage });
const olderCommits = z.object({
  commits: z.array(z.object({ version: z.number(), file_name: z.string() })).nullish(),
  latest_table_version: z.number().nullish(),
});

/** Times are those at which the calls began. */
interface Known {
  table: CatalogTable;
  askedAt: number;
  keyAskedAt: number;
}

const clients = new WeakMap<CatalogSettings, UnityCatalog>();

/** A Unity Catalog: Databricks' or the open-source server. It only reads. Its errors have `CATALOG_…` codes. */
export class UnityCatalog {
  private readonly rest: RestClient;
  private readonly deltaApi: DeltaApi;
  /** By the name that was asked for or listed. */
  private readonly known = new Map<string, Known>();

  /** All who have one config share one client, and what it knows. Getting it contacts nothing. */
  static of(settings: CatalogSettings): UnityCatalog {
    if (!clients.has(settings)) clients.set(settings, new UnityCatalog(settings));
    return clients.get(settings)!;
  }

  private constructor(settings: CatalogSettings) {
    this.rest = new RestClient(settings);
    this.deltaApi = new DeltaApi(this.rest);
  }

  /**
   * What a name stands for, or stood for at most `maxAgeMs` ago. One that `isListed` is spelled as the catalog has it, so
   * the same name in small letters is another table's.
   */
  async table(
    name: TableName,
    maxAgeMs: number,
    signal?: AbortSignal,
    isListed: boolean = false,
  ): Promise<CatalogTable> {
    const key = formatTableName(name);
    const known = this.known.get(key);
    const askedAt = performance.now();
    const isOther = isListed && known?.table.name.table !== name.table;
    if (known && !isOther && askedAt - known.askedAt < maxAgeMs) return known.table;
    const loose = isListed ? { catalog: name.catalog, schema: name.schema } : name;
    const table = await inEitherCase(loose, (spelled) => this.describe({ ...name, ...spelled }, signal));
    this.known.set(key, { table, askedAt, keyAskedAt: askedAt });
    return table;
  }

  /** All of a schema's tables and views. It counts as a look at each of their names. */
  async listTables(catalog: string, schema: string, signal?: AbortSignal): Promise<CatalogTable[]> {
    const askedAt = performance.now();
    const listed = await inEitherCase({ catalog, schema }, (parent) => this.list(parent, signal));
    const tables = new Map(listed.map((table) => [table.fullName, table]));
    await inParallel([...tables.values()], KEYS_AT_ONCE, async (table) => {
      tables.set(table.fullName, await this.withKey(table, askedAt, signal));
    });
    const parent = `${catalog}.${schema}`.toLowerCase();
    for (const [key, { table }] of this.known) {
      const isInSchema = `${table.name.catalog}.${table.name.schema}`.toLowerCase() === parent;
      if (isInSchema && !tables.has(table.fullName)) this.known.delete(key);
    }
    return [...tables.values()];
  }

  async listSchemas(catalog: string, signal?: AbortSignal): Promise<string[]> {
    const pages = await inEitherCase({ catalog }, (parent) =>
      this.pages({ path: '/schemas', query: { catalog_name: parent.catalog } }, schemasPage, parent, signal),
    );
    return pages.flatMap(({ schemas }) => schemas ?? []).map(({ name }) => name);
  }

  /** New credentials to read a table's files on Azure or S3. */
  async credentials(table: CatalogTable, signal?: AbortSignal): Promise<TemporaryAuth> {
    const { rest } = this;
    const { name, id, location } = table;
    const answer = await this.deltaApi.get(
      name,
      { path: '/credentials', query: { operation: 'READ' } },
      signal,
    );
    if (answer)
      return temporaryAuth(fromDeltaApi(rest.bodyOf(answer, deltaCredentials, name), location!), table);
    const body = { table_id: id, operation: 'READ' };
    const older = await rest.send({ method: 'POST', path: '/temporary-table-credentials', body }, signal);
    if (older.status === 400) {
      const fix =
        'Open it to other programs in the catalog, or write its rows to a plain Delta table and follow that.';
      throw unreadable(table.fullName, `gets no credentials from the catalog (${said(older)})`, fix);
    }
    return temporaryAuth(rest.bodyOf(older, olderCredentials, name), table);
  }

  /** The commits that the catalog has ratified for a table. Undefined if it keeps none for it. */
  async commits(table: CatalogTable, signal?: AbortSignal): Promise<Ratified | undefined> {
    const answer = await this.deltaApi.get(table.name, { path: '' }, signal);
    if (!answer) return this.olderCommits(table, signal);
    const loaded = this.rest.bodyOf(answer, loadedTable, table.name);
    if (loaded.metadata['table-uuid'].toLowerCase() !== table.id.toLowerCase())
      throw unavailable(`${table.fullName} was replaced while it was being read. It will be read again.`);
    const staged = new Map(loaded.commits?.map((commit) => [commit.version, commit['file-name']]));
    return ratified(table, loaded['latest-table-version'], staged);
  }

  private async list(
    parent: Omit<TableName, 'table'>,
    signal: AbortSignal | undefined,
  ): Promise<CatalogTable[]> {
    const query = { catalog_name: parent.catalog, schema_name: parent.schema };
    const pages = await this.pages({ path: '/tables', query }, tablesPage, parent, signal);
    return pages.flatMap(({ tables }) => tables ?? []).map((info) => describeTable(info, parent));
  }

  /** The older call comes first, since the Delta API tells nothing of keys, views and row filters. */
  private async describe(name: TableName, signal: AbortSignal | undefined): Promise<CatalogTable> {
    const { rest } = this;
    const path = `/tables/${encodeURIComponent(`${name.catalog}.${name.schema}.${name.table}`)}`;
    const answer = await rest.send({ path }, signal);
    // The call splits a name at its dots, so a name with one of its own may be only in the listing.
    if ([400, 404].includes(answer.status) && Object.values(name).some((part) => part.includes('.'))) {
      const tables = await this.list({ catalog: name.catalog, schema: name.schema }, signal);
      const listed = tables.find((each) => each.name.table === name.table);
      if (listed) return listed;
      throw refusal({ ...answer, status: 404 }, name);
    }
    const other = mayLackCall(answer) && (await this.deltaApi.get(name, { path: '' }, signal));
    if (!other) return describeTable(rest.bodyOf(answer, tableInfo, name), name);
    const { location, properties, ...entry } = rest.bodyOf(other, loadedTable, name).metadata;
    const info = {
      table_id: entry['table-uuid'],
      table_type: entry['table-type'],
      storage_location: location,
    };
    return describeTable({ ...info, name: name.table, properties }, name);
  }

  /** Databricks lists tables without their constraints. */
  private async withKey(
    listed: CatalogTable,
    askedAt: number,
    signal: AbortSignal | undefined,
  ): Promise<CatalogTable> {
    const known = this.known.get(listed.fullName);
    if (known && known.askedAt > askedAt) return known.table;
    if (listed.primaryKey || listed.unreadable) {
      this.known.set(listed.fullName, {
        table: listed,
        askedAt,
        keyAskedAt: listed.primaryKey ? askedAt : -Infinity,
      });
      return listed;
    }
    const isSame = known?.table.id === listed.id && known.table.updatedAt === listed.updatedAt;
    if (isSame && known.table.location === listed.location && askedAt - known.keyAskedAt < KEY_MAX_AGE_MS) {
      known.askedAt = askedAt;
      return known.table;
    }
    return this.table(listed.name, 0, signal, true).catch((error: unknown) => {
      if (hasCode(error, 'CATALOG_NOT_FOUND')) {
        const fix = 'Unless it was dropped just now, check that the principal may see it.';
        return {
          ...listed,
          unreadable: unreadable(listed.fullName, 'is listed, and not found by its name', fix),
        };
      }
      if (hasCode(error, 'CATALOG_DENIED')) return { ...listed, unreadable: error };
      throw error;
    });
  }

  /** An answer may hold only the oldest of the commits that were asked for. */
  private async olderCommits(
    table: CatalogTable,
    signal: AbortSignal | undefined,
  ): Promise<Ratified | undefined> {
    const staged = new Map<number, string>();
    for (let from = 0; ;) {
      const body = { table_id: table.id, table_uri: table.location, start_version: from };
      // The API asks for a body. A proxy may drop that of a GET, so the query says the same.
      const query = { ...body, start_version: String(from) };
      const answer = await this.rest.send({ path: '/delta/preview/commits', query, body }, signal);
      if ([400, 404, 405, 501].includes(answer.status)) return undefined;
      const { commits, latest_table_version: latest } = this.rest.bodyOf(answer, olderCommits, table.name);
      for (const { version, file_name } of commits ?? []) staged.set(version, file_name);
      const newest = Math.max(-1, ...staged.keys());
      if (newest < from || newest >= (latest ?? -1)) return ratified(table, latest, staged);
      from = newest + 1;
    }
  }

  /** A page may be empty and not the last. */
  private async pages<Page extends { next_page_token?: string | null }>(
    call: Call,
    schema: ZodType<Page>,
    subject: Subject,
    signal: AbortSignal | undefined,
  ): Promise<Page[]> {
    const pages: Page[] = [];
    let token: string | undefined;
    do {
      // Zero asks for pages of the server's own size. Without it, Databricks sends everything at once.
      const query = { ...call.query, max_results: '0', page_token: token };
      const page = this.rest.bodyOf(await this.rest.send({ ...call, query }, signal), schema, subject);
      token = page.next_page_token || undefined;
      if (token && pages.some((earlier) => earlier.next_page_token === token))
        throw unavailable(
          'The catalog gave the same page of a listing twice. Check any proxy on the way to it.',
        );
      pages.push(page);
    } while (token);
    return pages;
  }
}

/** Databricks ignores letter case and stores small letters. The open-source server takes a name only as it is stored. */
async function inEitherCase<S extends Subject, T>(subject: S, ask: (spelled: S) => Promise<T>): Promise<T> {
  try {
    return await ask(subject);
  } catch (error) {
    const parts = Object.entries(subject) as [string, string][];
    if (!hasCode(error, 'CATALOG_NOT_FOUND') || parts.every(([, part]) => part === part.toLowerCase()))
      throw error;
    return ask(Object.fromEntries(parts.map(([key, part]) => [key, part.toLowerCase()])) as unknown as S);
  }
}

/** A server that has the older call says which part of the name it does not know. */
function mayLackCall({ status, json }: Answer): boolean {
  return [404, 405, 501].includes(status) && !/^(TABLE|SCHEMA|CATALOG)_/.test(String(json?.error_code));
}

function ratified(
  table: CatalogTable,
  latest: number | null | undefined,
  staged: Map<number, string>,
): Ratified | undefined {
  if (typeof latest === 'number' && latest >= 0) return { latest, staged };
  if (staged.size > 0) return { latest: Math.max(...staged.keys()), staged };
  // Early servers say -1 until a commit has gone through them, and until then the published log is all there is.
  return latest === -1 && table.type === 'MANAGED' ? { latest: undefined, staged } : undefined;
}
