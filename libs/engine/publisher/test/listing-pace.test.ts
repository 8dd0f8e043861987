import { listingWaitMs } from '../src/listing-pace.js';

const waitMs = (tables, changes = {}) =>
  listingWaitMs({
    pollInterval: 1000,
    tables,
    followed: tables,
    isCatalog: true,
    quietMs: 600_000,
    ...changes,
  });

test('a quiet schema of two tables or more costs at most one call a table a minute, and is listed each minute', () => {
  for (let tables = 2; tables <= 1000; tables++) {
    const listings = (Math.ceil(tables / 50) * 60_000) / waitMs(tables);
    const [keys, credentials] = [tables / 10, tables / 30];
    expect(listings + keys + credentials).toBeLessThanOrEqual(tables);
    expect(waitMs(tables)).toBeLessThanOrEqual(60_000);
  }
  expect([waitMs(0), waitMs(1)]).toEqual([60_000, 60_000]);
});

test('a schema that has just changed, and any folder, are listed at every tenth poll', () => {
  expect([waitMs(1, { quietMs: 60_000 }), waitMs(1, { isCatalog: false })]).toEqual([10_000, 10_000]);
});
