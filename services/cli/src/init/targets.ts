// The sink that `init` writes for what it is given as a target.
import { isKeywordForm } from '#libs/connectors/postgres';
import { TailraceError } from '#libs/core/errors';
import type { ConfigFile } from './config-file.js';
import { variableFor } from './database-variable.js';
import { COSMOS_AUTH, pathFrom } from './sources.js';
import { literal } from './template.js';

/** Of a sink in the config, the keys that say where its tables are, whichever one it writes. */
const CONNECTION_KEYS: Record<string, string[]> = {
  postgres: ['url', 'auth', 'tls', 'stateSchema'],
  cosmos: ['endpoint', 'auth', 'database', 'create', 'throttle'],
  synapse: ['server', 'port', 'database', 'auth', 'staging', 'linger'],
};

export interface Target {
  /** The sink's name. */
  name: string;
  /** The setting that names the table for this name, which may be `{table}`. */
  place(name: string): { key: string; value: string };
  /** The sink's settings, around that one's line. */
  lines(place: string): string[];
  /** A URL that holds a password, which never goes into the config. */
  secret?: { url: string; variable: string };
  /** What to tell the user. */
  note?: string;
}

const inSchema = (schema: string) => (name: string) => ({
  key: 'table',
  value: `${schema}${name.toLowerCase().replaceAll('-', '_')}`,
});
const container: Target['place'] = (name) => ({ key: 'container', value: name });

export function targetOf(text: string, folder: string, pipeline: string): Target {
  if (text === 'postgres') return postgres('${DATABASE_URL}');
  if (text === 'cosmos') return cosmos('${COSMOS_ENDPOINT}');
  if (text === 'synapse') return synapse('${SYNAPSE_SERVER}', '${SYNAPSE_DATABASE}');
  if (/^postgres(ql)?:\/\//i.test(text) || isKeywordForm(text)) {
    if (!/^[^/]*\/\/[^/@]*:.*@|password\s*=/.test(text)) return postgres(literal(text));
    const variable = variableFor(text, folder, pipeline);
    return { ...postgres(`\${${variable}}`), secret: { url: text, variable } };
  }
  if (/^https?:\/\//i.test(text)) return cosmos(literal(text));
  const [, server, database] = /^synapse:\/\/([\w.-]+)\/([^/]+)\/?$/i.exec(text) ?? [];
  if (server) return synapse(literal(server), literal(database!));
  if (/^delta:./.test(text)) return delta(pathFrom(folder, text.slice('delta:'.length)));
  throw new TailraceError(
    'USAGE_TARGET',
    'The target must be a postgres:// URL or "host=… dbname=…", a Cosmos DB https:// endpoint, synapse://SERVER/DATABASE, or "postgres", "cosmos", "synapse" or "delta:PATH".',
  );
}

/** The database of the config's last pipeline that has one, reached in the same way. */
export function targetIn(config: ConfigFile): Target | undefined {
  for (const [pipeline, { sinks }] of Object.entries(config.written.pipelines ?? {}).reverse()) {
    for (const [name, sink] of Object.entries(sinks ?? {})) {
      const keys = CONNECTION_KEYS[String(sink.type)];
      if (!keys) continue;
      const merged = config.mergedAnchor(['pipelines', pipeline, 'sinks', name]);
      const own = ['type', ...keys].filter((key) => key in sink && (merged?.ownKeys.includes(key) ?? true));
      const schema = /^(?:"[^"]*"|\[[^\]]*\]|[^."[{]+)\./.exec(String(sink.table))?.[0] ?? '';
      return {
        name,
        place: sink.type === 'cosmos' ? container : inSchema(schema),
        lines: (place) => [
          ...(merged ? [`<<: *${merged.anchor}`] : []),
          ...own.map((key) => `${key}: ${key === 'type' ? String(sink.type) : JSON.stringify(sink[key])}`),
          place,
        ],
        note: `It writes to the same database as ${pipeline} → ${name}.`,
      };
    }
  }
  return undefined;
}

function postgres(url: string): Target {
  return {
    name: 'postgres',
    place: inSchema('public.'),
    lines: (place) => [
      'type: postgres',
      `url: ${url}`,
      `${place} # made if it is missing; an existing one is adopted`,
      '# deletes: soft',
      '# throttle: { rowsPerSecond: 5000 }',
    ],
  };
}

function cosmos(endpoint: string): Target {
  return {
    name: 'cosmos',
    place: container,
    lines: (place) => [
      'type: cosmos',
      `endpoint: ${endpoint}`,
      COSMOS_AUTH,
      'database: tailrace',
      place,
      'create: true',
      "throttle: { throughputFraction: 0.3 } # leaves the rest of the container's request units to the application",
    ],
  };
}

function synapse(server: string, database: string): Target {
  const lines = (place: string): string[] => [
    'type: synapse',
    `server: ${server}`,
    `database: ${database}`,
    'auth: { type: sql, username: "${SYNAPSE_USER}", password: "${SYNAPSE_PASSWORD}" } # or an Entra ID sign-in',
    place,
    'linger: 10m # a columnstore suffers from small, frequent loads',
    'staging:',
    '  path: ${SYNAPSE_STAGING_PATH} # abfss://CONTAINER@ACCOUNT.dfs.core.windows.net/FOLDER',
    '  storage: { auth: { type: key, key: "${SYNAPSE_STAGING_KEY}" } }',
  ];
  const variables = lines('')
    .join()
    .match(/SYNAPSE_\w+/g)!;
  return { name: 'synapse', place: inSchema('dbo.'), lines, note: `Set ${variables.join(', ')}.` };
}

/** For many tables, the path is the folder that holds them. */
function delta(path: string): Target {
  return {
    name: 'delta',
    place: (name) => ({
      key: 'path',
      value: name.includes('{table}') ? `${path.replace(/\/+$/, '')}/${name}` : path,
    }),
    lines: (place) => [
      'type: delta',
      place,
      '# mode: append # a row for each change, instead of one for each key',
    ],
  };
}
