// A stand-in for a Unity Catalog server, on loopback and in the test's own process. Its calls are in unity/calls.js.
// It also has Databricks' ways: its token endpoint, its bare 403, and listings without constraints.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { isAbsolute } from 'node:path';
import { text } from 'node:stream/consumers';
import { pathToFileURL } from 'node:url';
import { route } from './unity/calls.js';
import { ManagedLog } from './unity/managed-log.js';

const ROOT = '/api/2.1/unity-catalog';

/**
 * @typedef {object} TableOptions
 * @property {string} [location] A URL, or a local folder.
 * @property {string[]} [primaryKey]
 * @property {string} [type] `MANAGED` by default.
 * @property {string} [format] `DELTA` by default.
 * @property {boolean} [rowFilter]
 * @property {string | boolean} [columnMask] The masked column.
 * @property {boolean} [catalogManaged] Its commits go through `ratify` and `publish`.
 * @property {string} [writtenAt] The folder from which `ratify` takes the commits.
 * @property {object} [store] Has `put` and `delete` for the files of a catalog-managed table that is not local.
 * @property {Record<string, string>} [properties] In place of those that follow from the other options.
 */

const partsOf = (name) => (Array.isArray(name) ? name : name.split('.'));

/**
 * `vend(table)` gives a remote table's credentials: `{sasToken}` or `{accessKeyId, secretAccessKey, sessionToken}`, with
 * `expiresAt`. `accepts(token)` admits the tokens of another issuer. Names are `a.b.c`, or lists of their parts.
 */
export async function startUnityCatalog({ token = 'dapi-test', pageSize = 50, ...options } = {}) {
  const tables = new Map();
  const schemas = new Set();
  const failures = [];
  let clock = Date.now();

  const catalog = {
    token,
    pageSize,
    olderCallsOnly: false,
    /** The one client of the token endpoint. Clear `issued` to revoke its tokens. */
    client: { clientId: 'principal', clientSecret: 'synthetic-client-secret' },
    issued: new Set(),
    /** `metastore` and `schema` refuse credentials and commits, and `all` every call. */
    deny: undefined,
    /** `{method, path, kind, table, userAgent}` of each call, failed ones too. */
    calls: [],
    ...options,

    tables: () => [...tables.values()],
    schemas: () => [...schemas].map((schema) => JSON.parse(schema)),
    get: (name) => tables.get(JSON.stringify(partsOf(name))),

    createSchema: (name) => void schemas.add(JSON.stringify(partsOf(name).slice(0, 2))),

    /** It replaces any table of that name. @param {TableOptions} settings */
    create(name, { location, ...settings } = {}) {
      const table = {
        id: randomUUID(),
        type: 'MANAGED',
        format: 'DELTA',
        createdAt: ++clock,
        location: location && isAbsolute(location) ? pathToFileURL(location).href : location,
        ...settings,
      };
      if (table.catalogManaged) table.log = new ManagedLog(table);
      return put(name, table);
    },

    createView: (name) => catalog.create(name, { type: 'VIEW', format: undefined }),
    /** The table keeps its id. */
    alter: (name, changes) => put(name, Object.assign(catalog.get(name), changes)),
    drop: (name) => void tables.delete(JSON.stringify(partsOf(name))),

    rename(name, newName) {
      const table = catalog.get(name);
      catalog.drop(name);
      return put(newName, table);
    },

    ratify: (name) => catalog.get(name).log.ratify(),
    publish: (name, upTo) => catalog.get(name).log.publish(upTo),

    /** The next calls get this status and no body. */
    fail: (status, times = 1, headers = {}) =>
      void failures.push(...Array(times).fill([status, undefined, headers])),

    async close() {
      server.close().closeAllConnections();
      await once(server, 'close');
    },
  };

  function put(name, table) {
    catalog.createSchema(name);
    tables.set(
      JSON.stringify(partsOf(name)),
      Object.assign(table, { parts: partsOf(name), updatedAt: ++clock }),
    );
    return table;
  }

  function issueToken(authorization, form) {
    const { clientId, clientSecret } = catalog.client;
    if (authorization !== `Basic ${btoa(`${clientId}:${clientSecret}`)}`)
      return [401, { error: 'invalid_client' }];
    if (form.get('scope') !== 'all-apis') return [400, { error: 'invalid_scope' }];
    const access_token = randomUUID();
    catalog.issued.add(access_token);
    return [200, { access_token, token_type: 'Bearer', expires_in: 3600 }];
  }

  async function answer({ method, url, headers }, body) {
    const { pathname: path, searchParams: query } = new URL(url, catalog.url);
    if (path === '/oidc/v1/token') return issueToken(headers.authorization, new URLSearchParams(body));
    const request = { method, path: path.slice(ROOT.length), query, body: body ? JSON.parse(body) : {} };
    const call = path.startsWith(`${ROOT}/`) ? route(catalog, request) : undefined;
    catalog.calls.push({
      method,
      path,
      kind: call?.kind,
      table: call?.table,
      userAgent: headers['user-agent'],
    });
    if (failures.length > 0) return failures.shift();
    if (!call) return [404];
    const given = headers.authorization?.replace(/^Bearer /, '') ?? '';
    const isKnown =
      !catalog.token || given === catalog.token || catalog.issued.has(given) || catalog.accepts?.(given);
    if (!isKnown) return call.error(401, 'The token is not valid.');
    const isExternalUse = ['credentials', 'load', 'commits'].includes(call.kind);
    if (catalog.deny === 'all' || (catalog.deny && isExternalUse)) return [403];
    return call.run();
  }

  const server = createServer(async (request, response) => {
    const [status, json, headers] = await text(request)
      .then((body) => answer(request, body))
      .catch((error) => [500, { error_code: 'INTERNAL', message: error.message }]);
    response.writeHead(status, { ...(json && { 'content-type': 'application/json' }), ...headers });
    response.end(json && JSON.stringify(json));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  catalog.url = `http://127.0.0.1:${server.address().port}`;
  catalog.config = { type: 'unity', url: catalog.url, ...(token && { auth: { type: 'token', token } }) };
  return catalog;
}
