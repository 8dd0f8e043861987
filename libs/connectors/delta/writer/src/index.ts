export { canCheckpoint } from './commit/checkpoint.js';
export { snapshotIfAny } from './commit/table-log.js';
export type { Edit, RefusedEdit } from './rows/staged-rows.js';
export * from './rows/table-rows.js';
export { describeAlteration } from './schema/alteration-text.js';
export { requireEmptyNewColumns } from './schema/own-columns.js';
export * from './schema/table-design.js';
export * from './table-writer.js';
export type { EditBatch } from './whole-write.js';
