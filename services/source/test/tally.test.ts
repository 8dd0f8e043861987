import { META, Transforms } from '#libs/source';
import { Engine } from '#libs/tables';
import fc from 'fast-check';
import { RowCursor } from '../src/row-cursor.js';
import { tallyQuery, tallyRows } from '../src/tally.js';

const engine = await Engine.open();
const session = await engine.session();
afterAll(() => engine.close());

const COLUMNS = [
  { name: 'region', type: { kind: 'string' } },
  { name: 'id', type: { kind: 'int' } },
];
const transforms = await Transforms.compile(session, { name: 'p', key: ['region', 'id'] }, COLUMNS);

async function bothTallies(rows) {
  const named = `FROM (${rows}) t(region, id, ${META.version}, ${META.removed}) SELECT *, 0 AS ${META.time}`;
  const sql = transforms.apply(named, 'changes');
  const chunks = await session.allChunks(`FROM (${sql}) ORDER BY ${META.version}, region, id`);
  const inHand = tallyRows(chunks.map((chunk) => new RowCursor(chunk, transforms.schema)));
  expect(inHand).toEqual(await tallyQuery(session, sql, transforms));
  return inHand;
}

test('counts rows in hand as the query does, with null keys and duplicates', async () => {
  const region = fc.constantFrom('NULL', "''", "'a'", "'A'", "'a region with a long name'");
  const row = fc.tuple(region, fc.constantFrom('NULL', 0, 1), fc.integer({ min: 0, max: 3 }), fc.boolean());
  await fc.assert(
    fc.asyncProperty(fc.array(row, { minLength: 1, maxLength: 30, size: 'max' }), async (rows) => {
      await bothTallies(`VALUES ${rows.map((values) => `(${values})`)}`);
    }),
    { seed: 5, numRuns: 100 },
  );
});

test('counts a key whose rows lie in two chunks as one', async () => {
  expect(await bothTallies("SELECT 'a', (range + 1) // 2, 7, range % 2 = 0 FROM range(4000)")).toEqual([
    { version: 7, deletes: 1, creates: 1, duplicated: false },
  ]);
});
