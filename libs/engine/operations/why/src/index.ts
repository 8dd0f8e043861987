export * from './story.js';
export { tellRow } from './why.js';
