// Each reject and each warning says what to do. These tests do it.
import { rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { parquet, readAll } from './landing.js';

const FIRST = 'id,v\n1,5\n';
const ESCAPED = { quote: 'none', escape: '\\' };
const STRING = { columns: { v: 'string' } };

describe("following a reject's advice brings in its rows and ends it", () => {
  // prettier-ignore
  test.each<[RegExp, string, string | Buffer, object | string, unknown[]]>([
    [/declare a type that holds it/, 'b.csv', 'id,v\n2,02134\n', STRING, ['5', '02134']],
    [/declare a type that holds it/, 'b.json', '{"id":2,"v":"6"}', { columns: { v: 'long' } }, ['5', '6']],
    [/under nullValues/, 'b.csv', 'id,v\n2,-\n', { nullValues: '-' }, ['5', null]],
    [/under nullValues/, 'b.json', '{"id":2,"v":NaN}', { nullValues: 'NaN' }, ['5', null]],
    [/under nullValues/, 'b.json', '{"id":2,"v":false}', { nullValues: 'false' }, ['5', null]],
    [/Set decimalMark/, 'b.csv', 'id;v\n2;1,000\n', { decimalMark: '.' }, ['5', '1000']],
    [/file's folder. Declare a type/, 'v=07/b.csv', 'id\n2\n', STRING, ['5', '07']],
    [/footerRows .* to 0/, 'b.csv', 'w,id,v\na,2,6\nTotal,3,6\n', { footerRows: 0 }, ['5', '6', '6']],
    [/headerLine to 1 and declare/, 'b.csv', 'id,v\nno,kg\n2,6\n3,7\n', { headerLine: 1, columns: { id: 'string', v: 'string' } }, ['5', 'kg', '6', '7']],
    [/set quote to none/, 'b.csv', 'id,v,w\n2,6,"a" b\n', { quote: 'none' }, ['5', '6']],
    [/set escape/, 'b.csv', 'id,v,w\n2,6,"a~"b"\n', { escape: '~' }, ['5', '6']],
    [/Complete the line/, 'b.csv', 'id,v\n2\n', 'id,v\n2,6\n', ['5', '6']],
    [/Quote values/, 'b.csv', 'id,v,w\n2,6,a,b\n', 'id,v,w\n2,6,"a,b"\n', ['5', '6']],
    [/Fix the record/, 'b.json', '{"id":2,"v":}\n', '{"id":2,"v":6}\n', ['5', '6']],
    [/until it changes/, 'b.csv.gz', gzipSync('id,v\n2,6\n').subarray(0, -4), 'id,v\n2,6\n', ['5', '6']],
  ])('%s, for %s', async (advice, name, content, fix, values) => {
    const landing = await readAll({ 'a.csv': FIRST });
    await (await landing.write(name, content)).run();
    expect(landing.standing).toMatchObject([{ reason: expect.stringMatching(advice) }]);
    if (typeof fix === 'string') await landing.write(name, fix);
    else landing.options = fix;
    await landing.catchUp();
    expect([landing.values.map((row) => row[1]), landing.standing, landing.doubts]).toEqual([values, [], []]);
  });

  test('declaring a string, for Parquet of another type or too fine', async () => {
    const landing = await readAll({ 'a.parquet': await parquet('1 AS v') });
    await landing.write('b.parquet', await parquet(`'x' AS v`));
    await (
      await landing.write('c.parquet', await parquet(`TIMESTAMP_NS '2024-01-01 00:00:00.000000001' AS v`))
    ).run();
    expect(landing.standing).toHaveLength(2);
    landing.options = STRING;
    await landing.catchUp();
    expect([landing.values.flat(), landing.standing]).toEqual([
      ['1', 'x', '2024-01-01 00:00:00.000000001'],
      [],
    ]);
  });

  test('giving a file the name of its format', async () => {
    const content = await parquet('2::BIGINT AS id');
    const landing = await readAll({ 'a.csv': FIRST, 'b.csv': content });
    expect(landing.standing).toMatchObject([{ reason: expect.stringContaining('Name it .parquet') }]);
    await rm(join(landing.folder, 'b.csv'));
    await (await landing.write('b.parquet', content)).run();
    expect([landing.rows.length, landing.standing]).toEqual([2, []]);
    expect((await landing.resync()).rows).toHaveLength(2);
  });

  test("and leaves other files' rejects, and those that still stand", async () => {
    const landing = await readAll({ 'a.csv': `${FIRST}2\n3\n`, 'a.csv.csv': 'id,v\n4\n' });
    await (await landing.write('a.csv', `${FIRST}2,6\n3\n`)).run();
    expect(landing.standing.map(({ content }) => content)).toEqual(['4', '3']);
  });
});

// prettier-ignore
test.each<[string, string, object, unknown[][]]>([
  ['a.csv', 'ann,de\nbob,fr\n', { headerLine: 0 }, [['ann', 'de'], ['bob', 'fr']]],
  ['part-00000.csv', 'who,land\nbob,fr\n', { headerLine: 1 }, [['bob', 'fr']]],
  ['a.csv', 'Report\nid,v\n1,a\n', { headerLine: 2 }, [['1', 'a']]],
  ['a.csv', 'id,v\n1,"a,\\\\b"\n', { escape: '\\' }, [['1', 'a,\\b']]],
  ['a.csv', 'id,v\n1,""\n2,x\n', { escape: '"' }, [['1', ''], ['2', 'x']]],
  ['a.csv', 'id,v\n1,""\n2,x\n', { nullValues: [''] }, [['1', null], ['2', 'x']]],
  ['a.tsv', 'id\tv\n1\t"a\n2\tb"\n', { quote: '"' }, [['1', 'a\n2\tb']]],
  ['a.csv', 'id,v\n1,"a\n2,b\n3,c"\n', { quote: 'none' }, [['1', '"a'], ['2', 'b'], ['3', 'c"']]],
  ['a.csv', 'id,v\n1,1.10\n2,1.2\n', STRING, [['1', '1.10'], ['2', '1.2']]],
  ['a.json', '{"orders":[{"id":1},{"id":2}]}', { records: 'orders' }, [['1'], ['2']]],
  ['a.json', '{"n":1,"data":[{"id":1}]}', { records: '$' }, [['1', [{ id: 1 }]]]],
  ['a.json', '{"result":{"n":[1],"items":[{"id":1,"x":[{}]}]}}', { records: 'result.items' }, [['1', [{}]]]],
  ['a.json', '{"data":[{"id":1}],"next":"x"}\n{"data":[{"id":2}]}', { records: 'data' }, [['1'], ['2']]],
  ['a.json', '{"v":{"0":1,"1":2}}', { records: '$' }, [[{ 0: 1, 1: 2 }]]],
  ['a.tsv', 'id\tv\n1\t a\\nb\\\\\n2\t\\N\n3\t\n4\t\\\\N\n5\tc\\\n7\n6\t"\n', ESCAPED,
    [['1', ' a\nb\\'], ['2', null], ['3', ''], ['4', '\\N'], ['5', 'c\n7'], ['6', '"']]],
  ['a.csv', 'id,v\n1,a\\, b\n2,c\n', ESCAPED, [['1', 'a, b'], ['2', 'c']]],
  ['a.tsv', 'id\tv\n1\ta\\nb\n', { escape: '"' }, [['1', 'a\\nb']]],
  ['a.csv', 'id,v\n1,\\N\n2,"a"\n', { nullValues: '\\N' }, [['1', null], ['2', 'a']]],
  ['c=de/a.csv', 'id,c\n1,fr\n', { folderColumns: false }, [['1', 'fr']]],
])('the warning about %s %j ends with %j, and the rows follow', async (name, content, options, values) => {
  const landing = await readAll({ [name]: content });
  expect(landing.doubts).toEqual([expect.stringContaining(Object.keys(options)[0])]);
  landing.options = options;
  expect(await landing.catchUp()).toMatchObject({ values, doubts: [], standing: [] });
});

describe('new options start no resync that would delete rows', () => {
  test('of archived files', async () => {
    const landing = await readAll({ 'a.csv': FIRST, 'b.csv': 'id,v\n2,6\n' }, {}, 'id');
    landing.options = { nullValues: '-' };
    await landing.run();
    await rm(join(landing.folder, 'a.csv'));
    expect(await landing.catchUp()).toMatchObject({ doubts: [], rows: { length: 2 } });
  });

  test('of rewritten files, and a warning says so until a person asks for one', async () => {
    const landing = await readAll({ 'a.csv': FIRST }, {}, 'id');
    await (await landing.write('a.csv', 'id,v\n2,6\n')).run();
    landing.options = { nullValues: '-' };
    expect(await landing.catchUp()).toMatchObject({
      doubts: [expect.stringContaining('tailrace resync')],
      rows: { length: 2 },
    });
    expect(await landing.resync()).toMatchObject({ doubts: [], rows: { length: 1 } });
  });
});

describe('with a key, a file that is read after a newer one was archived', () => {
  const WARNING = [expect.stringMatching(/^Rows of a.csv .* such as c.csv, were gone/)];

  async function archived() {
    const landing = await readAll({ 'a.csv': 'id,v\n1,1\n2,1\n' }, {}, 'id');
    await landing.write('a.csv', 'id,v\n1,1\n2,1\n3,03\n4,04\n5,05\n');
    await landing.write('b.csv', 'id,v\n2,2\n4,2\n');
    await (await landing.write('c.csv', 'id,v\n1,3\n2,3\n5,3\n')).run();
    await rename(join(landing.folder, 'c.csv'), join(landing.folder, '_c.csv'));
    landing.options = STRING;
    await landing.run();
    return landing;
  }
  const valuesOf = ({ values }) => values.map(([, v]) => v);

  test('publishes only the keys of its rejected lines, and warns until the newer one is back and has won', async () => {
    const landing = await archived();
    expect([valuesOf(landing), landing.standing, landing.doubts]).toEqual([
      ['3', '3', '03', '2', '05'],
      [],
      WARNING,
    ]);
    await (await landing.write('d.csv', 'id,v\n1,4\n')).run();
    expect(landing.doubts).toEqual(WARNING);
    await rename(join(landing.folder, '_c.csv'), join(landing.folder, 'c.csv'));
    await landing.run();
    expect([valuesOf(landing), landing.doubts, await landing.run()]).toEqual([
      ['4', '3', '03', '2', '3'],
      [],
      0,
    ]);
  });

  test('warns until it is written again', async () => {
    const landing = await archived();
    await (await landing.write('a.csv', 'id,v\n3,03\n')).run();
    expect([valuesOf(landing), landing.doubts]).toEqual([['3', '3', '03', '2', '05'], []]);
  });

  test('is the only one read again where an earlier release stored no times', async () => {
    const landing = await readAll({ 'old.csv': 'id,v\n1,0\n' }, {}, 'id');
    await landing.write('a.csv', 'id,v\n2,02\n');
    await (await landing.write('c.csv', 'id,v\n1,3\n')).run();
    for (const entry of landing.entries.values())
      for (const added of ['modifiedMs', 'rejectedLines']) Reflect.deleteProperty(entry as object, added);
    await rm(join(landing.folder, 'c.csv'));
    landing.options = STRING;
    await landing.run();
    expect([await landing.run(), valuesOf(landing), landing.doubts]).toEqual([0, ['3', '02'], WARNING]);
  });

  test('because it came late, brings no other key of the files between them', async () => {
    const landing = await readAll({ 'b.csv': 'id,v\n1,2\n2,2\n', 'c.csv': 'id,v\n1,3\n' }, {}, 'id');
    await rm(join(landing.folder, 'c.csv'));
    await (await landing.write('a.csv', 'id,v\n2,1\n3,1\n', 1_600_000_000)).run();
    expect([valuesOf(landing), landing.doubts]).toEqual([['3', '2', '1'], WARNING]);
  });
});

test('dates keep the order that was proved, whatever a later file proves', async () => {
  const landing = await readAll({ 'a.csv': 'd\n31/01/2024\n01/02/2024\n' });
  await (await landing.write('b.csv', 'd\n01/31/2024\n03/04/2024\n')).run();
  const values = [['2024-01-31'], ['2024-02-01'], ['2024-01-31']];
  expect(landing).toMatchObject({ values, standing: [{ content: '03/04/2024' }] });
  expect(await landing.resync()).toMatchObject({ values, standing: [{ content: '03/04/2024' }] });
});
