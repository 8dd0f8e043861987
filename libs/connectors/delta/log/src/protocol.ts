import { TailraceError } from '#libs/core/errors';
import type { Metadata, Protocol } from './actions.js';
import { NEWEST_READER_VERSION, unsupportedFeatures } from './features.js';

/** A version's protocol and metadata, without its files. */
export interface TableHead {
  readonly version: number;
  readonly protocol: Protocol;
  readonly metadata: Metadata;
}

/** The table can be read, but only through its catalog. */
export class CatalogManagedError extends TailraceError {}

/** Refuses, by name, whatever a reader would have to understand and this one does not. */
export function checkReadable(
  table: string,
  { version, protocol, metadata }: TableHead,
  throughCatalog: boolean = false,
): void {
  const refuse = (what: string, fix: string): never => {
    throw new TailraceError('DELTA_FEATURE_UNSUPPORTED', `Version ${version} of ${table} ${what}. ${fix}`);
  };
  const features = protocol.readerFeatures ?? [];
  const managed = features.find((name) => /^catalog(Managed|Owned)/.test(name));
  if (managed && !throughCatalog) {
    throw new CatalogManagedError(
      'DELTA_FEATURE_UNSUPPORTED',
      `Version ${version} of ${table} is catalog-managed (reader feature ${managed}), so its newest commits are known ` +
        'only to its catalog. To read it, add "catalog:" to the config, and give its name, as "table: ' +
        'CATALOG.SCHEMA.TABLE", in place of its path. A sink cannot write it.',
    );
  }
  if (protocol.minReaderVersion > NEWEST_READER_VERSION) {
    refuse(`needs reader version ${protocol.minReaderVersion}`, 'Upgrade Tailrace.');
  }
  const unknown = unsupportedFeatures(features, 'read');
  if (unknown.length > 0) {
    refuse(
      `needs the unknown reader feature ${unknown.join(', ')}`,
      'Upgrade Tailrace, or take it off the table with ALTER TABLE … DROP FEATURE.',
    );
  }
  const { provider = 'parquet' } = metadata.format;
  if (String(provider).toLowerCase() !== 'parquet') {
    refuse(`stores its data as ${provider}`, 'Rewrite it as Parquet.');
  }
}
