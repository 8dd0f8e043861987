import { startDemo } from '#test/install/demo';
import { temporaryFolder } from '#test/project';
import { createDatabase } from '#test/stack';

test("the demo shows each change arrive, exits with 0 when all match, and leaves the user's own database alone", async () => {
  const own = await createDatabase();
  const demo = startDemo(temporaryFolder(), [], { DATABASE_URL: own.url });
  expect([await demo.exited, demo.output]).toEqual([
    0,
    expect.stringContaining('version 4, merge: 20 inserted, 21 updated, 9 deleted'),
  ]);
  expect(demo.output).toMatch(/[1-9][\d,]* reads of a table with consistency: commit; 0 saw a part/);
  expect(demo.output).toContain('order-1: 2 × 1250 = 2500 cents');
  expect(demo.output.match(/all [\d,]+ rows match/g)).toEqual(
    ['2,036', '2,036', '2,036', '20', '20'].map((rows) => `all ${rows} rows match`),
  );
  expect(
    await own.query(
      `SELECT tablename FROM pg_tables WHERE schemaname NOT IN ('pg_catalog', 'information_schema')`,
    ),
  ).toEqual([]);
}, 400_000);
