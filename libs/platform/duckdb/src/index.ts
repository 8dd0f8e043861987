// First, as the others load DuckDB.
import './allocator.js';

export * from './condition.js';
export * from './engine.js';
export * from './expressions.js';
export * from './large-table.js';
export * from './session.js';
export * from './spill/digest-diff.js';
export * from './spill/hash-spill.js';
export * from './spill/keyed-spill.js';
export * from './spill/row-diff.js';
export * from './spill/sorted-spill.js';
export * from './spill/spill-file.js';
export * from './spill/spill.js';
export * from './sql.js';
export type { BlockFile } from './staging.js';
export * from './vector-encoder.js';
