export * from './change.js';
export * from './encoded-reader.js';
export * from './sink.js';
export * from './stray-fields.js';
export * from './whole-commit.js';
