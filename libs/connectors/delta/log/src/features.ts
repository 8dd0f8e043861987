/** What Tailrace can do with a table that lists a feature of the Delta protocol. */
export interface Feature {
  /** Tables that list it as a reader feature can be read. */
  read?: true;
  /** Tables that list it can be written. Some are still refused once a column or a property puts it to use. */
  write?: true;
  /** The writer version below 7 from which it is implied. */
  impliedFrom?: number;
}

export const NEWEST_READER_VERSION = 3;
export const NEWEST_WRITER_VERSION = 7;

/** Every table feature that Tailrace knows. A table that needs any other is refused by the feature's name. */
export const FEATURES: ReadonlyMap<string, Feature> = new Map<string, Feature>([
  ['appendOnly', { write: true, impliedFrom: 2 }],
  ['invariants', { write: true, impliedFrom: 2 }],
  ['checkConstraints', { write: true, impliedFrom: 3 }],
  ['changeDataFeed', { write: true, impliedFrom: 4 }],
  ['generatedColumns', { write: true, impliedFrom: 4 }],
  ['columnMapping', { read: true, write: true, impliedFrom: 5 }],
  ['identityColumns', { write: true, impliedFrom: 6 }],
  ['allowColumnDefaults', { write: true }],
  // Only through the table's catalog. The second is its name from before it was final.
  ['catalogManaged', { read: true }],
  ['catalogOwned', { read: true }],
  ['checkpointProtection', { write: true }],
  ['clustering', { write: true }],
  ['deletionVectors', { read: true, write: true }],
  ['domainMetadata', { write: true }],
  // It only allows two column types, which are refused where they are used.
  ['geospatial', { read: true }],
  ['inCommitTimestamp', { write: true }],
  ['rowTracking', { write: true }],
  ['timestampNtz', { read: true, write: true }],
  ['typeWidening', { read: true, write: true }],
  ['v2Checkpoint', { read: true, write: true }],
  ['vacuumProtocolCheck', { read: true, write: true }],
  ['variantShredding', { read: true, write: true }],
  ['variantType', { read: true, write: true }],
]);

/** Those of a table's features that rule out reading it, or writing it. A preview counts as the feature itself. */
export function unsupportedFeatures(names: readonly string[], use: 'read' | 'write'): string[] {
  return names.filter((name) => !FEATURES.get(name.replace(/-preview$/, ''))?.[use]);
}
