export * from './names.js';
export type { CatalogTable } from './table-info.js';
export * from './unity-catalog.js';
