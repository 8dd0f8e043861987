import { startAzurite, type ObjectStore } from '#test/servers/object-stores';
import { findOversized } from '../src/staging/oversized-rows.js';
import { poolError } from '../src/connection/pool-errors.js';
import { batchOf, EVERY_TYPE, schemaOf, scriptedPool, type Pairing } from './scripted-pool.js';

const ID = EVERY_TYPE[0];
const texts = (count: number): Pairing[] => [
  ID,
  ...Array.from({ length: count }, (_, i): Pairing => [`t${i}`, { kind: 'string' }, 'nvarchar', [8000]]),
];
const TOO_LARGE = 'Cannot create a row of size 9000 which is greater than the allowable maximum of 8060.';

let azurite: ObjectStore;
const pools: { stop(): Promise<void> }[] = [];
beforeAll(async () => (azurite = await startAzurite()));
afterEach(() => Promise.all(pools.splice(0).map((pool) => pool.stop())));
afterAll(() => azurite.stop());

async function prepared(table: Pairing[], key = [0]) {
  const pool = await scriptedPool(azurite, table);
  pools.push(pool);
  const schema = schemaOf(table, key);
  await pool.sink.prepare(schema);
  await pool.sink.claim([0, 1]);
  return Object.assign(pool, {
    schema,
    sent: (part: string) => pool.statements.filter((sql) => sql.includes(part)),
  });
}

describe('an error', () => {
  test('that can never pass stops the sink, in COPY and in the transaction, with the words of the pool', async () => {
    const pool = await prepared(texts(1));
    for (const number of [105062, 106000, 107090, 35343, 8632]) {
      for (const override of [
        [/^COPY/, { number, message: 'The reason' }],
        [/^BEGIN TRY/, [['failed', number, 'The reason']]],
      ]) {
        pool.overrides = [override];
        const error = await pool.sink.apply(batchOf(pool.schema, [[1n, 'a']])).catch((thrown) => thrown);
        expect(error).toMatchObject({ code: 'SYNAPSE_REFUSED', action: 'stop' });
        expect(error.message).toContain(`(error ${number}): The reason.`);
        expect(error.message).not.toContain('firewall');
      }
    }
  });

  test("that is not known gives the server's words and no advice about the firewall", async () => {
    const pool = await prepared(texts(1));
    for (const statement of [/^COPY/, /^CREATE TABLE #/]) {
      pool.overrides = [[statement, { number: 424242, message: 'Something new' }]];
      const error = await pool.sink.apply(batchOf(pool.schema, [[1n, 'a']])).catch((thrown) => thrown);
      expect([error.action, error.message]).toEqual([
        'retry',
        expect.stringMatching(/424242.*Something new/),
      ]);
      expect(error.message).not.toMatch(/firewall|can read/);
    }
  });

  test('is known by any of the numbers that its request gave', () => {
    const first = { number: 107090, message: 'Rejected.' };
    expect(poolError({ number: 3621, message: 'Terminated.', precedingErrors: [first] }).action).toBe('stop');
  });
});

describe('a row over 8,060 bytes', () => {
  test.each([
    ['the table', /^BEGIN TRY[^]*INSERT/, [['failed', 511, TOO_LARGE]]],
    ['a compressed table', /^BEGIN TRY[^]*INSERT/, [['failed', 611, 'Cannot insert or update a row']]],
    [
      'the loader',
      /^SELECT COUNT/,
      { number: 110802, message: `An internal DMS error occurred. ${TOO_LARGE}` },
    ],
  ])('that %s refuses is parked, and the others arrive with the offsets', async (_, statement, refusal) => {
    const pool = await prepared(texts(1));
    const hasWide = () => pool.copied.at(-1)!.rows.some((row) => row.includes('wide'));
    pool.overrides.push([statement, () => (hasWide() ? refusal : undefined)]);
    const rows = [1n, 2n, 3n, 4n].map((id) => [id, id === 3n ? 'wide' : 'slim']);
    const batch = batchOf(pool.schema, rows, [[9n]]);
    await pool.sink.apply(batch);
    expect(batch.parked.map(({ change, code }) => [change.key, code])).toEqual([
      [[3n], 'SYNAPSE_VALUE_MISFIT'],
    ]);
    expect(batch.parked[0].reason).toContain('8,060 bytes');
    expect(pool.copied.at(-1)!.rows.map((row) => row[1])).toEqual([1n, 2n, 4n, 9n]);
    expect(pool.statements.at(-1)).toMatch(/next_offset = CASE[^]*INSERT[^]*COMMIT/);
    const trials = pool.sent('WHERE EXISTS').filter((sql) => !sql.includes('next_offset'));
    expect(trials.length).toBeGreaterThan(0);
    expect(trials.filter((sql) => sql.includes('COMMIT'))).toEqual([]);
  });

  test('costs few loads even where most rows are too large', async () => {
    const sizes = Array.from({ length: 1000 }, (_, i) => 8000 + ((i * 7) % 1000));
    let loads = 0;
    const refused = await findOversized(sizes, Number, async (some) => {
      loads++;
      if (some.some((size) => size > 8100)) throw poolError({ number: 511, message: TOO_LARGE });
    });
    expect(new Set(refused.keys())).toEqual(new Set(sizes.filter((size) => size > 8100)));
    expect(loads).toBeLessThan(21);
  });
});

describe('staging columns', () => {
  test('follow the data, so that 200 text columns load', async () => {
    const pool = await prepared(texts(200));
    await pool.sink.apply(batchOf(pool.schema, [[1n, '😀', 'x'.repeat(4000), ...Array(198).fill(null)]]));
    expect(pool.sent('CREATE TABLE #')[0]).toMatch(
      /c1 nvarchar\(2\) .* c2 nvarchar\(4000\) .* c3 nvarchar\(1\) /,
    );
    expect(pool.sent('next_offset = CASE')).toHaveLength(1);
  });

  test('are those of several tables where rows are long in different columns, and one transaction applies them', async () => {
    const pool = await prepared(texts(200));
    const long = (from: number) =>
      Array.from({ length: 200 }, (_, i) => (i % 2 === from ? 'x'.repeat(4000) : ''));
    await pool.sink.apply(
      batchOf(
        pool.schema,
        [0, 1, 0].map((from, id) => [BigInt(id), ...long(from)]),
      ),
    );
    expect(pool.copied.map(({ rows }) => rows.map((row) => row[1]))).toEqual([[0n, 2n], [1n]]);
    expect(pool.statements.at(-1)).toMatch(/FROM #tailrace_stage AS[^]*FROM #tailrace_stage1 AS[^]*COMMIT/);
  });

  test('hold binary as hexadecimal text, which the pool converts, for keys too', async () => {
    const pool = await prepared([['bytes', { kind: 'binary' }, 'varbinary', [8000]]]);
    await pool.sink.apply(batchOf(pool.schema, [[Buffer.alloc(8000, 0xc3)]]));
    expect(pool.copied[0].rows).toEqual([['u-', 'c3'.repeat(8000)]]);
    expect(pool.sent('CREATE TABLE #')[0]).toContain('c0 varchar(max)');
    expect(pool.statements.at(-1)).toContain(
      'THEN 0x ELSE CONVERT(varbinary(8000), tailrace_staged.c0, 2) END',
    );
    await pool.sink.lookup(pool.schema, [[Buffer.from([0xff, 0])]]);
    expect(pool.statements.at(-1)).toContain("[bytes] = CONVERT(varbinary(8000), N'ff00', 2)");
  });
});

describe('check', () => {
  const staging = async (pool) =>
    (await pool.sink.check(pool.schema)).find(({ subject }) => subject === 'staging');

  test.each([0, 4, EVERY_TYPE.length])(
    'loads a full row of the real shape when %i columns exist',
    async (columns) => {
      const pool = await prepared(EVERY_TYPE);
      pool.columns = columns;
      expect(await staging(pool)).toMatchObject({ outcome: 'ok' });
      expect(pool.copied[0].rows[0].filter((value) => value !== null)).toHaveLength(EVERY_TYPE.length + 1);
      expect(pool.sent('CREATE TABLE #tailrace_shape')[0]).toContain(
        '([id] bigint NULL, [flag] bit NULL, [tiny] smallint NULL, [ratio] real NULL, [score] float NULL, [price] decimal(38,2) NULL, ' +
          '[name] nvarchar(4000) NULL, [bytes] varbinary(8000) NULL, [day] date NULL, [at] datetime2(6) NULL, [counts] nvarchar(4000) NULL)',
      );
    },
  );

  test('warns of a shape whose full rows are too large, and fails on one that the loader refuses', async () => {
    const pool = await prepared(texts(400));
    pool.overrides = [[/^INSERT INTO #/, { number: 511, message: TOO_LARGE }]];
    expect(await staging(pool)).toMatchObject({
      outcome: 'warning',
      detail: expect.stringContaining('parked'),
    });
    pool.overrides = [[/^COPY/, { number: 106000, message: 'ClassCastException' }]];
    expect(await staging(pool)).toMatchObject({
      outcome: 'failed',
      detail: expect.stringContaining('ClassCast'),
    });
  });
});
