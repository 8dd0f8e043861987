// How `preview` finds the catalog for a table's name.
import { deltaSource, type DeltaSourceOptions } from '#libs/connectors/delta/source';
import { parseTableName } from '#libs/connectors/delta/unity';
import { catalogSettings, loadConfig, matchesPattern, type CatalogSettings } from '#libs/core/config';
import { TailraceError } from '#libs/core/errors';
import { existsSync } from 'node:fs';

type Access = Pick<DeltaSourceOptions, 'catalog' | 'storage'>;

const DEFAULT_CONFIG = 'tailrace.yaml';

/** A folder of the same name comes first. */
export function isTableName(text: string): boolean {
  return !/[/\\]/.test(text) && parseTableName(text) !== undefined && !existsSync(text);
}

/** From the config if it has a catalog, and otherwise from the variables that Databricks' own tools read. */
export function accessTo(name: string, file: string | undefined, env: NodeJS.ProcessEnv): Access {
  const access =
    file !== undefined || existsSync(DEFAULT_CONFIG) ? fromConfig(name, file ?? DEFAULT_CONFIG, env) : {};
  const catalog = access.catalog ?? fromVariables(env);
  if (catalog) return { ...access, catalog };
  throw new TailraceError(
    'USAGE_PREVIEW',
    `There is no folder ${name}, and no catalog to look that name up in. Add "catalog:" to ${file ?? DEFAULT_CONFIG}, or set ` +
      'DATABRICKS_HOST and DATABRICKS_TOKEN.',
  );
}

/** The `storage` is that of a source whose `table` stands for the name. */
function fromConfig(name: string, file: string, env: NodeJS.ProcessEnv): Access {
  const config = loadConfig(
    file,
    { sources: [deltaSource], sinks: [], partial: ['sources', 'sinks'] },
    { env, mayBeEmpty: true },
  );
  if (!config.catalog) return {};
  const catalog = config.catalog();
  for (const { source } of [...config.pipelines, ...config.wildcards]) {
    const { table, storage } = optionsOf(source);
    if (table && standsFor(table, name)) return { catalog, storage };
  }
  return { catalog };
}

/** Empty for another type of source, and for one whose variables are not set here. */
function optionsOf(source: { options(): unknown }): Partial<DeltaSourceOptions> {
  try {
    return source.options() as DeltaSourceOptions;
  } catch {
    return {};
  }
}

function standsFor(pattern: string, name: string): boolean {
  const plain = (text: string): string => Object.values(parseTableName(text)!).join('.').toLowerCase();
  return matchesPattern(plain(pattern), plain(name));
}

function fromVariables(env: NodeJS.ProcessEnv): CatalogSettings | undefined {
  const { DATABRICKS_HOST: host, DATABRICKS_TOKEN: token } = env;
  const { DATABRICKS_CLIENT_ID: clientId, DATABRICKS_CLIENT_SECRET: clientSecret } = env;
  if (!host) return undefined;
  const client = clientId && clientSecret ? { type: 'oauth', clientId, clientSecret } : undefined;
  const url = host.includes('://') ? host : `https://${host}`;
  const { data } = catalogSettings.safeParse({
    type: 'unity',
    url,
    auth: token ? { type: 'token', token } : client,
  });
  if (!data)
    throw new TailraceError('USAGE_PREVIEW', "Set DATABRICKS_HOST to the workspace's https:// address.");
  return data;
}
