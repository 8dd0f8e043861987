export * from './duplicates.js';
export * from './evolve-schema.js';
export * from './listing.js';
export * from './relations.js';
export * from './shape.js';
export * from './snapshot-rows.js';
export { holdsVoid } from './source-columns.js';
export * from './source.js';
export * from './transforms.js';
