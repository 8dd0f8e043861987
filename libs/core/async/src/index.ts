export { concurrently } from './concurrently.js';
export * from './in-parallel.js';
export * from './lazy.js';
export * from './progress.js';
export * from './semaphore.js';
export * from './waiting.js';
