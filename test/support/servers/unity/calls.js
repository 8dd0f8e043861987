// The reading calls of Unity Catalog's OpenAPI files, api/all.yaml and api/delta.yaml.
import { createHash } from 'node:crypto';

const TABLE = '/v1/catalogs/{catalog}/schemas/{schema}/tables/{table}';
/** The most commits in one answer of the older call. */
const COMMITS_PER_PAGE = 3;
const MOST_TABLES_PER_PAGE = 50;
const OLDER_CODES = { 400: 'INVALID_ARGUMENT', 401: 'UNAUTHENTICATED', 404: 'NOT_FOUND' };
const DELTA_TYPES = { 400: 'BadRequestException', 401: 'NotAuthorizedException' };

const olderError = (status, message, code = OLDER_CODES[status]) => [status, { error_code: code, message }];
const deltaError = (code, message, type = DELTA_TYPES[code]) => [code, { error: { message, type, code } }];
const noSuchTable = () => olderError(404, 'Table not found.', 'TABLE_NOT_FOUND');

const CALLS = [
  ['GET /schemas', 'schemas', listSchemas],
  ['GET /tables', 'list', listTables],
  ['GET /tables/{full_name}', 'table', getTable],
  ['POST /temporary-table-credentials', 'credentials', generateCredentials],
  ['GET /delta/preview/commits', 'commits', getCommits],
  ['GET /delta/v1/config', 'config', getConfig],
  [`GET /delta${TABLE}`, 'load', withDeltaTable(loadTable)],
  [`GET /delta${TABLE}/credentials`, 'credentials', withDeltaTable(getCredentials)],
].map(([signature, kind, run]) => ({
  pattern: new RegExp(`^${signature.replace(/\{\w+\}/g, '([^/]+)')}$`),
  isDeltaApi: signature.includes('/v1/'),
  kind,
  run,
}));

/** The call that a request is for, if the server has it. */
export function route(catalog, request) {
  for (const { pattern, isDeltaApi, kind, run } of CALLS) {
    const parts = pattern.exec(`${request.method} ${request.path}`)?.slice(1).map(decodeURIComponent);
    if (!parts || (isDeltaApi && catalog.olderCallsOnly)) continue;
    const table =
      parts.length > 0
        ? catalog.get(isDeltaApi ? parts : parts[0])
        : catalog.tables().find(({ id }) => id === request.body.table_id);
    return {
      kind,
      table: table?.parts.join('.') ?? (parts.join('.') || undefined),
      error: isDeltaApi ? deltaError : olderError,
      run: () => run({ ...request, catalog, table }),
    };
  }
}

/** The second page is empty, which a server is free to do. */
function page(name, items, { catalog, query }) {
  const size = Math.min(catalog.pageSize, Number(query.get('max_results')) || Infinity);
  const token = query.get('page_token') ?? '';
  if (token === 'empty/+=') return [200, { next_page_token: String(size) }];
  const end = Number(token) + size;
  const next_page_token = end >= items.length ? undefined : token ? String(end) : 'empty/+=';
  return [200, { [name]: items.slice(Number(token), end), next_page_token }];
}

function listSchemas(call) {
  const schemas = call.catalog
    .schemas()
    .filter(([parent]) => parent === call.query.get('catalog_name'))
    .map(([catalog_name, name]) => ({ name, catalog_name, full_name: `${catalog_name}.${name}` }));
  return schemas.length > 0
    ? page('schemas', schemas, call)
    : olderError(404, 'Catalog not found.', 'CATALOG_NOT_FOUND');
}

function listTables(call) {
  const { catalog, query } = call;
  const isInSchema = (parts) =>
    parts[0] === query.get('catalog_name') && parts[1] === query.get('schema_name');
  if (!query.has('catalog_name') || !query.has('schema_name')) return olderError(400, 'A name is missing.');
  const most = Number(query.get('max_results'));
  if (!(most >= 0 && most <= MOST_TABLES_PER_PAGE)) return olderError(400, 'max_results is not valid.');
  if (!catalog.schemas().some(isInSchema)) return olderError(404, 'Schema not found.', 'SCHEMA_NOT_FOUND');
  const tables = catalog.tables().filter(({ parts }) => isInSchema(parts));
  return page('tables', tables.sort((a, b) => (a.parts[2] < b.parts[2] ? -1 : 1)).map(tableInfo), call);
}

function getTable({ table }) {
  if (!table) return noSuchTable();
  const key = table.primaryKey && { primary_key_constraint: { name: 'pk', child_columns: table.primaryKey } };
  return [200, { ...tableInfo(table), table_constraints: key && [key] }];
}

function tableInfo(table) {
  const [catalog_name, schema_name, name] = table.parts;
  const masked = { name: String(table.columnMask), mask: { function_name: 'main.rules.mask' } };
  return {
    name,
    catalog_name,
    schema_name,
    table_type: table.type,
    data_source_format: table.format,
    columns: table.columnMask ? [masked] : [],
    storage_location: table.location,
    properties: propertiesOf(table),
    created_at: table.createdAt,
    updated_at: table.updatedAt,
    table_id: table.id,
    row_filter: table.rowFilter ? { function_name: 'main.rules.filter', input_column_names: [] } : undefined,
  };
}

function propertiesOf({ properties, log, id }) {
  return (
    properties ?? (log ? { 'delta.feature.catalogManaged': 'supported', 'io.unitycatalog.tableId': id } : {})
  );
}

const isClosed = (table) => !table.location || table.rowFilter || table.columnMask;
const vend = async (catalog, table) =>
  table.location.startsWith('file:') ? {} : ((await catalog.vend?.(table)) ?? {});

async function generateCredentials({ catalog, table, body }) {
  if (!['READ', 'READ_WRITE'].includes(body.operation)) return olderError(400, 'The operation is not valid.');
  if (!table) return noSuchTable();
  if (isClosed(table)) return olderError(400, 'The table cannot be read from outside.');
  const { accessKeyId, secretAccessKey, sessionToken, sasToken, expiresAt } = await vend(catalog, table);
  const keys = {
    access_key_id: accessKeyId,
    secret_access_key: secretAccessKey,
    session_token: sessionToken,
  };
  const credentials = {
    aws_temp_credentials: accessKeyId ? keys : null,
    azure_user_delegation_sas: sasToken ? { sas_token: sasToken } : null,
    gcp_oauth_token: null,
  };
  return [200, { ...credentials, expiration_time: expiresAt, url: table.location }];
}

function getCommits({ table, body }) {
  const { table_uri, start_version, end_version } = body;
  if (!table) return noSuchTable();
  if (!table.log || table_uri !== table.location || !(start_version >= 0))
    return olderError(400, 'The request does not fit a catalog-managed table.');
  const commits = table.log.staged
    .filter(({ version }) => version >= start_version && version <= (end_version ?? Infinity))
    .slice(0, COMMITS_PER_PAGE)
    .map((commit) => commitInfo(commit, '_'));
  return [200, { commits: commits.reverse(), latest_table_version: table.log.latest }];
}

function commitInfo({ version, fileName, size = 1, time = 1 }, dash) {
  return {
    version,
    timestamp: time,
    [`file${dash}name`]: fileName,
    [`file${dash}size`]: size,
    [`file${dash}modification${dash}timestamp`]: time,
  };
}

function getConfig({ catalog, query }) {
  if (!query.has('catalog') || !query.has('protocol-versions'))
    return deltaError(400, 'A parameter is missing.');
  if (!catalog.schemas().some(([parent]) => parent === query.get('catalog')))
    return deltaError(404, 'Catalog not found.', 'NoSuchCatalogException');
  return [200, { endpoints: [`GET ${TABLE}`, `GET ${TABLE}/credentials`], 'protocol-version': '1.0' }];
}

function withDeltaTable(run) {
  return (call) => {
    const { table } = call;
    if (!table) return deltaError(404, 'Table not found.', 'NoSuchTableException');
    if (table.format === 'DELTA' && ['MANAGED', 'EXTERNAL'].includes(table.type) && !isClosed(table))
      return run(call);
    return deltaError(400, 'This API does not serve the table.', 'UnsupportedTableFormatException');
  };
}

function loadTable({ table }) {
  const metadata = {
    etag: createHash('sha1').update(`${table.id} ${table.updatedAt}`).digest('hex'),
    'table-type': table.type,
    'table-uuid': table.id,
    location: table.location,
    'created-time': table.createdAt,
    'updated-time': table.updatedAt,
    columns: { type: 'struct', fields: [] },
    properties: propertiesOf(table),
  };
  const commits = table.log?.staged.map((commit) => commitInfo(commit, '-')).reverse() ?? [];
  return [200, { metadata, commits, 'latest-table-version': table.log?.latest }];
}

async function getCredentials({ catalog, table, query }) {
  const operation = query.get('operation');
  if (!['READ', 'READ_WRITE'].includes(operation)) return deltaError(400, 'The operation is not valid.');
  const { accessKeyId, secretAccessKey, sessionToken, sasToken, expiresAt } = await vend(catalog, table);
  const config = {
    's3.access-key-id': accessKeyId ?? null,
    's3.secret-access-key': secretAccessKey ?? null,
    's3.session-token': sessionToken ?? null,
    'azure.sas-token': sasToken ?? null,
  };
  const credential = { prefix: table.location, operation, 'expiration-time-ms': expiresAt, config };
  return [200, { 'storage-credentials': expiresAt ? [credential] : [] }];
}
