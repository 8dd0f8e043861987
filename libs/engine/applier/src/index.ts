export * from './parking/parked-topic.js';
export * from './shared-targets.js';
export * from './sink-workload.js';
export * from './throttle.js';
export { outlookOf } from './sink-outlook.js';
