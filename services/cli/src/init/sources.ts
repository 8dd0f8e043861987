// What the text that `init` is given as a source may stand for.
import { parseTableName } from '#libs/connectors/delta/unity';
import { TailraceError } from '#libs/core/errors';
import { isAbsoluteUri } from '#libs/platform/storage';
import { existsSync } from 'node:fs';
import { relative, resolve } from 'node:path';
import { isTableName } from '../catalog-access.js';
import { literal } from './template.js';

export const COSMOS_AUTH =
  'auth: { type: key, key: "${COSMOS_KEY}" } # or managedIdentity, workloadIdentity, servicePrincipal';

/** The Azure CLI's variables, and the `auth` that each one stands for. */
const AZURE_VARIABLES = [
  ['AZURE_STORAGE_CONNECTION_STRING', 'connectionString', 'connectionString'],
  ['AZURE_STORAGE_KEY', 'key', 'key'],
  ['AZURE_STORAGE_ACCOUNT_KEY', 'key', 'key'],
  ['AZURE_STORAGE_SAS_TOKEN', 'sas', 'token'],
] as const;

const CONTAINER = /^(?:cosmos:|(https?:\/\/[^/@]+)\/)(?:dbs\/([^/]+)\/colls|([^/]+))\/([^/]+)\/?$/i;
const FILE_EXTENSION = /\.(csv|tsv|psv|json|jsonl|ndjson|parquet|pq)(\.gz(ip)?)?$/i;
const DELTA_HINT = '# startFrom: latest # leaves out the rows that exist now';
const COSMOS_HINT =
  '# softDelete: { field: deleted } # the change feed shows no deletes; this, or audit.prune, passes them on';

export interface Candidate {
  kind: 'table' | 'tables' | 'files' | 'container';
  /** For the pipeline. */
  name: string;
  /** The source's settings. */
  lines: string[];
  isInCatalog?: boolean;
}

/** The likeliest first. A location may be a table, a folder of tables or files, and only reading it tells. */
export function candidatesFor(text: string, folder: string): Candidate[] {
  if (/^(cosmos:|https?:\/\/)/i.test(text)) return [containerOf(text)];
  const inCatalog = isTableName(text) ? parseTableName(text) : undefined;
  if (inCatalog && !(FILE_EXTENSION.test(text) && text.includes('*'))) {
    const isMany = text.replace(/`[^`]*`/g, '').includes('*');
    const lines = ['type: delta', `table: ${literal(text)}`, DELTA_HINT];
    const name = pipelineName(isMany ? inCatalog.schema : inCatalog.table);
    return [{ kind: isMany ? 'tables' : 'table', name, lines, isInCatalog: true }];
  }
  const path = pathFrom(folder, text);
  const parts = (isAbsoluteUri(text) ? text : resolve(text)).split(/[/\\]/).filter(Boolean);
  const isPattern = parts.at(-1)?.includes('*') && !existsSync(text);
  const name = pipelineName(
    parts.findLast((part) => !isPattern || !part.includes('*'))?.replace(FILE_EXTENSION, '') ?? '',
  );
  const at = (kind: Candidate['kind'], location: string): Candidate => ({
    kind,
    name,
    lines: [
      `type: ${kind === 'files' ? 'files' : 'delta'}`,
      `path: ${literal(location)}`,
      ...storageLines(text),
      ...(kind === 'files' ? [] : [DELTA_HINT]),
    ],
  });
  if (FILE_EXTENSION.test(text)) return [at('files', path), ...(isPattern ? [] : [at('table', path)])];
  if (isPattern) return [at('tables', path), at('files', path)];
  return [at('table', path), at('tables', `${path.replace(/\/+$/, '')}/*`), at('files', path)];
}

/** From the variables that Databricks' own tools read. They stay variables. */
export function catalogLines(name: string, lookup: (variable: string) => string | undefined): string[] {
  const host = lookup('DATABRICKS_HOST');
  if (!host) {
    throw new TailraceError(
      'USAGE_SOURCE',
      `There is no folder ${name}, and no catalog to look that name up in. Add "catalog:" to the config, or set DATABRICKS_HOST and DATABRICKS_TOKEN.`,
    );
  }
  const auth = lookup('DATABRICKS_TOKEN')
    ? ['  auth: { type: token, token: "${DATABRICKS_TOKEN}" }']
    : lookup('DATABRICKS_CLIENT_ID')
      ? [
          '  auth: { type: oauth, clientId: "${DATABRICKS_CLIENT_ID}", clientSecret: "${DATABRICKS_CLIENT_SECRET}" }',
        ]
      : [];
  return [
    'catalog:',
    '  type: unity',
    `  url: ${host.includes('://') ? '' : 'https://'}\${DATABRICKS_HOST}`,
    ...auth,
  ];
}

/** A location as a config in `folder` gives it. */
export function pathFrom(folder: string, location: string): string {
  if (isAbsoluteUri(location)) return location;
  const path = relative(folder, resolve(location));
  return path.startsWith('../../') ? resolve(location) : path.startsWith('..') ? path : `./${path}`;
}

function containerOf(text: string): Candidate {
  const [, endpoint, linked, database = linked, container] = CONTAINER.exec(text) ?? [];
  if (!container) {
    throw new TailraceError(
      'USAGE_SOURCE',
      'Write a Cosmos DB container as https://ACCOUNT.documents.azure.com/DATABASE/CONTAINER or cosmos:DATABASE/CONTAINER, and storage as an abfss://, wasbs://, az:// or s3:// location.',
    );
  }
  const lines = [
    'type: cosmos',
    `endpoint: ${endpoint ? literal(endpoint) : '${COSMOS_ENDPOINT}'}`,
    COSMOS_AUTH,
    `database: ${literal(database!)}`,
    `container: ${literal(container)}`,
    COSMOS_HINT,
  ];
  return { kind: 'container', name: pipelineName(container), lines };
}

function pipelineName(text: string): string {
  return (text.replace(/[^A-Za-z0-9]+/g, '_').replace(/^_|_$/g, '') || 'table').slice(0, 60);
}

function storageLines(location: string): string[] {
  if (!/^(abfss?|wasbs?|az):/i.test(location)) return [];
  const found = AZURE_VARIABLES.find(([variable]) => process.env[variable]);
  const account = location.includes('@')
    ? undefined
    : process.env.AZURE_STORAGE_ACCOUNT || process.env.AZURE_STORAGE_ACCOUNT_NAME;
  const members = [
    ...(account ? [`account: ${literal(account)}`] : []),
    ...(found ? [`auth: { type: ${found[1]}, ${found[2]}: "\${${found[0]}}" }`] : []),
  ];
  return members.length > 0 ? ['storage:', ...members.map((member) => `  ${member}`)] : [];
}
