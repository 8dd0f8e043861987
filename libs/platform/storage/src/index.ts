export { describeLocation, isAbsoluteUri, spellName } from './location.js';
export * from './open-store.js';
export * from './options.js';
export * from './scratch.js';
export * from './store.js';
