export { Forecast, type Outcome } from './forecast/forecast.js';
export type { PlannedRecords } from './forecast/planned-records.js';
export { lastRecordOf, type LastRecord } from './keys/last-record.js';
export { Sources } from './sources.js';
