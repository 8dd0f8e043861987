export * from './decode.js';
export { encodeLike, isKnownEncoding } from './encodings.js';
export * from './json.js';
