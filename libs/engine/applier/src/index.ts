export * from './entry-budget.js';
export * from './parking/parked-topic.js';
export * from './shared-targets.js';
export * from './sink-workload.js';
export * from './throttle.js';
export { hasCompacted } from './version/milestones.js';
export * from './version/standing.js';
export { outlookOf } from './sink-outlook.js';
