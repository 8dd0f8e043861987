export * from './counts.js';
export * from './errors.js';
export * from './finding.js';
export * from './format.js';
export * from './log.js';
export * from './secrets.js';
export * from './system-errors.js';
export * from './tls.js';
