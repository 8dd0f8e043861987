export * from './plan.js';
export type { PlannedRow, RowChanges } from './row-changes.js';
export type { SinkPlan } from './sink-plan.js';
export { sinkStartOf } from './sink-start.js';
