import fc from 'fast-check';
import { deflateSync, gzipSync } from 'node:zlib';
import { jsonRecords } from '../src/formats/json-records.js';
import { parquet, readAll } from './landing.js';

const part = (n: number, extension = 'csv') => `part-0000${n}-5f1c0a3e-c000.${extension}`;
const FIREHOSE = '2024/01/31/10/events.v2-1-2024-01-31-10-05-07-0b1c2d3e-aaaa-bbbb-cccc-0123456789ab';

type Files = Record<string, string | Buffer>;
type Case = [string, Files, unknown[][], RegExp?, object?];

/** The rows, no reject, and this one warning or none; and the same again in a resync. */
async function expectReading(_: string, files: Files, rows: unknown[][], doubt?: RegExp, options = {}) {
  const landing = await readAll(files, options);
  const expected = { rows, rejects: [], doubts: doubt ? [expect.stringMatching(doubt)] : [] };
  const found = () => ({ rows: landing.values, rejects: landing.rejects, doubts: landing.doubts });
  expect(found()).toEqual(expected);
  await landing.resync();
  expect(found()).toEqual(expected);
}

const each = (cases: Case[]) => {
  for (const given of cases) test(given[0], () => expectReading(...given));
};

// prettier-ignore
describe('quotes', () => each([
  ["are escaped as Spark's are, also before the end of a value",
    { 'a.csv': 'id,v\n1,"27\\" x"\n2,"a,end\\\\"\n3,end\\\n4,""\n5,\n' },
    [['1', '27" x'], ['2', 'a,end\\'], ['3', 'end\\'], ['4', ''], ['5', null]]],
  ['are found escaped far past the first lines',
    { 'a.csv': `id,v\n${'1,x\n'.repeat(300)}2,"\\""\n` }, [...Array(300).fill(['1', 'x']), ['2', '"']]],
  ["are doubled in a spreadsheet's file, whose backslashes are text",
    { 'a.csv': 'id,v\n1,"C:\\a, b\\"\n2,"\\\\host\\x ""y"""\n' }, [['1', 'C:\\a, b\\'], ['2', '\\\\host\\x "y"']]],
  ['are escaped as in a sibling where a file shows nothing',
    { 'a.csv': 'id,v\n1,"a,\\\\b"\n', 'b.csv': 'id,v\n2,"\\""\n' }, [['1', 'a,\\b'], ['2', '"']]],
  ['are in doubt where two backslashes may be one',
    { 'a.csv': 'id,v\n1,"a,\\\\b"\n' }, [['1', 'a,\\\\b']], /read as two backslashes. Set escape/],
  ['are doubled in a part file that doubles them', { [part(0)]: '1,"a ""b"""\n2,""\n' }, [['1', 'a "b"'], ['2', '']]],
  ['around nothing are null where every field is quoted', { 'a.csv': '"id","v"\n"1",""\n"2","x"\n' }, [['1', null], ['2', 'x']]],
  ['around nothing are in doubt where no other is quoted', { 'a.csv': 'id,v\n1,""\n2,x\n' }, [['1', null], ['2', 'x']], /may mean an empty text/],
  ['are escaped in a value of two lines', { 'a.csv': '1,"a \\"b\\"","c\nd"\n2,"e","f"\n' }, [['1', 'a "b"', 'c\nd'], ['2', 'e', 'f']], undefined, { headerLine: 0 }],
  ['are not needed for Windows paths, or for \\N among numbers',
    { 'a.tsv': 'id\tv\n\\N\tC:\\temp\\new\n', 'b.tsv': 'id\tv\n2\t\\\\host\\x\n' }, [[null, 'C:\\temp\\new'], ['2', '\\\\host\\x']]],
  ['may be another character', { 'a.csv': "id,v\n1,'a,~'b'\n2,\"\n" }, [['1', "a,'b"], ['2', '"']], undefined, { quote: "'", escape: '~' }],
  ['are text in a TSV where they would swallow lines',
    { 'a.tsv': 'id\tv\n1\t"Hello\n2\tmid\n3\t12"\n' }, [['1', '"Hello'], ['2', 'mid'], ['3', '12"']], /quotes are read as text/],
  ['are text in a TSV where they do not close',
    { 'a.tsv': 'id\tv\n1\t"Hi" she said\n2\t"open\n3\tend\n' }, [['1', '"Hi" she said'], ['2', '"open'], ['3', 'end']]],
  ["enclose a spreadsheet's cell of two lines in a TSV", { 'a.tsv': 'id\tv\n1\t"a\nb"\n2\t"c"\n' }, [['1', 'a\nb'], ['2', 'c']]],
  ['that join whole rows of a CSV are in doubt',
    { 'a.csv': 'id,v\n1,"a\n2,b\n3,c"\n' }, [['1', 'a\n2,b\n3,c']], /joins 3 lines/],
]));

// prettier-ignore
describe('the first row', () => each([
  ['of a part file is data if it has a number', { [part(0)]: '1,a\n,\n2,Total\n' }, [['1', 'a'], [null, null], ['2', 'Total']]],
  ['of a part file is a header above numbers', { [part(0)]: 'k,v\n1,2\n' }, [['1', '2']]],
  ['of a part file is in doubt above one column of numbers', { [part(0)]: 'SW1A,uk\n94107,us\n' }, [['94107', 'us']], /read as the column names/],
  ["is data although a value is a column's name", { [part(0)]: '1,v\n' }, [['1', 'v']], undefined, { columns: { k: 'long', v: 'string' } }],
  ['is data where a value of it comes again', { [part(0)]: 'ann,de\nbob,de\n' }, [['ann', 'de'], ['bob', 'de']]],
  ['is data where part files begin differently', { [part(0)]: 'ann,de\n', [part(1)]: 'bob,fr\n' }, [['ann', 'de'], ['bob', 'fr']]],
  ['is data, with a warning, where it has a word for null', { 'a.csv': 'ann,NULL\nbob,3\n' }, [['ann', null], ['bob', '3']], /is read as a row/],
  ['is in doubt where it has a word for null beside a word above numbers', { 'a.csv': 'x,NULL\n1,3\n' }, [['1', '3']], /read as the column names/],
  ['is a header although it comes again after a gap', { 'a.csv': 'id,v\n1,a\n\nid,v\n2,b\n' }, [['1', 'a'], ['2', 'b']]],
  ['is a header where files begin alike', { 'a.csv': 'who,land\nann,de\n', 'b.csv': 'who,land\nbob,fr\n' }, [['ann', 'de'], ['bob', 'fr']]],
  ['is a header where it has usual names', { 'a.csv': 'name,land\nann,de\n' }, [['ann', 'de']]],
  ['is a header above a few values that repeat', { 'a.csv': `who,land\n${'ann,de\n'.repeat(8)}` }, Array(8).fill(['ann', 'de'])],
  ['is data, with a warning, where it looks like the next', { 'a.csv': 'a1,x\na2,y\n' }, [['a1', 'x'], ['a2', 'y']], /is read as a row/],
  ['of a part file is data, with a warning, on no evidence', { [part(0)]: 'ann,de\nbob,fr\n' }, [['ann', 'de'], ['bob', 'fr']], /is read as a row.* Set headerLine/],
  ['of another file is a header, with a warning, on no evidence', { 'a.csv': 'ann,de\nbob,fr\n' }, [['bob', 'fr']], /read as the column names.* Set headerLine/],
]));

test('later evidence ends a doubt about a header, and never changes how a file was read', async () => {
  const borneOut = await readAll({ 'a.csv': 'who,land\nann,de\n' });
  await (await borneOut.write('b.csv', 'who,land\nbob,fr\n')).run();
  expect(borneOut.doubts).toEqual([]);

  const landing = await readAll({ 'a.csv': 'ann,de\n"a,\\\\b",fr\n' });
  await (await landing.write('b.csv', 'cy,it\n"\\"",es\n')).run();
  const { values, doubts } = landing;
  expect(values[0].slice(0, 2)).toEqual(['a,\\\\b', 'fr']);
  expect(await landing.resync()).toMatchObject({ values, doubts });
});

test.each<[string, string, string, string, unknown[][], number]>([
  [
    'no header',
    'csv',
    'ann,de\nbob,de\n',
    'cy,it\n',
    [
      ['ann', 'de'],
      ['bob', 'de'],
      ['cy', 'it'],
    ],
    1,
  ],
  ['wrapped records', 'json', '{"data":[{"id":1}]}', '{"data":null}\n{"data":[{"id":2}]}', [['1'], ['2']], 1],
  [
    'its escape',
    'csv',
    '1,"a,\\\\b"\n',
    '2,"\\""\n',
    [
      ['1', 'a,\\b'],
      ['2', '"'],
    ],
    0,
  ],
])(
  'a later file follows an earlier one in having %s',
  async (what, extension, first, later, rows, doubts) => {
    const name = (n: number) => (what === 'its escape' ? part(n) : `${n}.${extension}`);
    const landing = await readAll({ [name(0)]: first });
    await (await landing.write(name(1), later)).run();
    expect([landing.values, landing.doubts.length]).toEqual([rows, doubts]);
  },
);

// prettier-ignore
describe('a lake', () => each([
  ["has Hive's files", { '000000_0': '1\x01"a\x01\\N\n2\x01\x01 b \n', '000001_0.deflate': deflateSync('3\x01c\x01d\n') },
    [['1', '"a', null], ['2', '', ' b '], ['3', 'c', 'd']]],
  ["has Hive's delimiter under a header", { 'a.csv': 'id\x01v\n1\x01x\n' }, [['1', 'x']]],
  ["has Firehose's files", { [FIREHOSE]: gzipSync('{"a":1}{"a":2}'), '2024/01/31/11/b': '{"a":3}', README: 'text' }, [['1'], ['2'], ['3']]],
  ['has files that are not data', {
    [part(0)]: '1,a\n', [part(1)]: '', [part(2, 'csv.gz')]: gzipSync(''), _SUCCESS: '', [`.${part(0)}.crc`]: 'crc',
    [`_temporary/0/k=1/${part(3)}`]: '9,z\n', _started_7: '', _committed_7: '{}', 'part-00004-tid-7-a-c000.csv': '2,b\n',
    _started_8: '', 'part-00005-tid-8-a-c000.csv': '8,y\n', 'k=1/j=2_$folder$': '',
  }, [['1', 'a'], ['2', 'b']]],
  ['has files that Databricks has overwritten, or that a failed task left', {
    'k=1/part-00000-tid-1-a.c000.csv': '1,old\n', 'k=1/part-00000-old.csv': '2,old\n', 'k=2/part-00000-old.csv': '3,kept\n',
    'k=1/part-00000-tid-2-a.c000.csv': '4,new\n', 'k=1/part-00000-tid-2-b.c000.csv': '4,failed\n',
    'k=1/_committed_2': '{"added":["part-00000-tid-2-a.c000.csv"],"removed":["part-00000-tid-1-a.c000.csv"]}',
    'k=1/_committed_vacuum3': '{"added":[],"removed":["part-00000-old.csv"]}',
  }, [['4', 'new', '1'], ['3', 'kept', '2']]],
  ['has commas in a part file whose values have semicolons', { [part(0)]: '1,a;b;c\n2,d;e;f\n' }, [['1', 'a;b;c'], ['2', 'd;e;f']]],
]));

test("a job's files that cannot be read are rejected, and not passed over", async () => {
  const { rejects } = await readAll({
    [part(0)]: '1,a\n',
    [part(1, 'csv.snappy')]: '\0\0\0\x04',
    [part(2, 'orc')]: 'ORC\n',
  });
  expect(rejects.map(({ reason }) => reason)).toEqual([
    expect.stringContaining('Snappy'),
    expect.stringContaining('ORC'),
  ]);
});

test('a file of a known format in a packing that cannot be read is rejected, whoever wrote it', async () => {
  const { rejects } = await readAll({ 'a.json': '{"id":1}', 'b.json.zst': Buffer.from('28b52ffd00', 'hex') });
  expect(rejects.map(({ origin, reason }) => `${origin} ${reason}`)).toEqual([
    expect.stringMatching(/b\.json\.zst.*Zstandard/),
  ]);
});

describe('partition folders', () => {
  // prettier-ignore
  each([
    ['are columns, at any depth, unescaped, and null by their mark',
      { 'x/_k=a%2Fb%3D é+%25/zip=02134/month=01/a.csv': 'id\n1\n', 'y/_k=__HIVE_DEFAULT_PARTITION__/zip=94107/month=12/a.json': '{"id":2}' },
      [['1', 'a/b= é+%', '02134', '1'], ['2', null, '94107', '12']]],
    ['keep their padding as declared text', { 'month=01/a.csv': 'id\n1\n' }, [['1', '01']], undefined, { columns: { month: 'string' } }],
    ['keep words that mean null in a file', { 'c=1/a.csv': 'id\n1\n', 'c=NA/a.csv': 'id\n2\n' }, [['1', '1'], ['2', 'NA']], /read as text/],
    ['may repeat a column of the file', { 'c=de/a.csv': 'id,C\n1,de\n' }, [['1', 'de']]],
    ['overrule one that differs, with a warning', { 'c=de/a.csv': 'id,c\n1,fr\n' }, [['1', 'de']], /other values than its folder/],
    ['may be left out', { 'c=de/a.csv': 'id,c\n1,fr\n' }, [['1', 'fr']], undefined, { folderColumns: false }],
    ['take no place among the declared names of a file with no header', { [`c=1/${part(0)}`]: '1,a\n' }, [['1', 'a', '1']], undefined,
      { columns: { c: 'string', id: 'long', v: 'string' } }],
  ]);

  test('are columns of Parquet files too', async () => {
    const files = { "day=2024-01-31/c=d'e/a.parquet": await parquet(`1 AS id, 'fr' AS c`) };
    await expectReading('', files, [[1, '2024-01-31', "d'e"]], /"c" has other values/);
  });
});

// prettier-ignore
describe('fractions', () => each([
  ['that are one number in two spellings are codes', { 'a.csv': 'id,v\n1,1.10\n2,1.1\n' }, [['1', '1.10'], ['2', '1.1']], /both 1.10 and 1.1/],
  ['that no program would write so are in doubt', { 'a.csv': 'id,v\n1,1.10\n', 'b.csv': 'id,v\n2,1.1\n' }, [['1', 1.1], ['2', 1.1]], /codes such as/],
  ['of one length, or with no last zero, are numbers', { 'a.csv': 'v,w\n1.10,1.0\n2.25,2.25\n' }, [[1.1, 1], [2.25, 2.25]]],
]));

// prettier-ignore
describe('JSON', () => each([
  ["has Python's NaN and infinities", { 'a.json': '{"x":NaN,"n":[-Infinity,"NaN"],"t":"NaN x"}\n{"x":Infinity,"n":NaN}\n' },
    [['NaN', ['-Infinity', 'NaN'], 'NaN x'], ['Infinity', 'NaN', null]]],
  ['has its rows under data', { 'a.json': '{"data":[{"id":1},{"id":2}]}', 'b.json': '{"data":[]}' }, [['1'], ['2']]],
  ['has more beside them', { 'a.json': '{"next":{"data":[1]},"data":[{"id":1}]}' }, [['1']], /taken from "data"/],
  ['has them at a stated path in each object', { 'a.json': '{"a":{"c":1,"b":[{"id":1}]},"b":[{"id":9}]}\n{"a":{"b":null}}{"a":{"b":{"id":2}}}' },
    [['1'], ['2']], undefined, { records: 'a.b' }],
  ['is one row, with a warning, where it has an id of its own', { 'a.json': '{"id":1,"items":[{"n":1}]}' }, [['1', [{ n: 1 }]]], /may hold its rows/],
  ['is a row for each line that has a list among its own values', { 'a.json': '{"who":"a","items":[{"n":1}]}\n{"who":"b"}' }, [['a', [{ n: 1 }]], ['b', null]]],
  ['is one row where its siblings have such rows', { 'a.json': '{"data":[{"n":1}]}', 'b.json': '{"data":[]}\n{"data":[]}' }, [[[{ n: 1 }]], [[]], [[]]]],
]));

describe('JSON records', () => {
  async function split(text: string, size: number, path?: string) {
    async function* chunks() {
      for (let at = 0; at < text.length; at += size) yield text.slice(at, at + size);
    }
    const found = [];
    for await (const records of jsonRecords(chunks(), path))
      found.push(
        ...records.map((record) => ('fault' in record ? `line ${record.line}` : JSON.parse(record.text))),
      );
    return found;
  }

  test('are found with any white space between any tokens, however the text is cut', () => {
    const value = fc.dictionary(fc.constantFrom('a', '}', '"\\'), fc.jsonValue({ maxDepth: 2 }));
    const spaces = fc.infiniteStream(fc.constantFrom('', '', '\n', '\r\n', ' ', '\n  '));
    const shape = fc.constantFrom('bare', 'array', 'wrapped');
    return fc.assert(
      fc.asyncProperty(
        fc.array(value),
        spaces,
        shape,
        fc.integer({ min: 1, max: 90 }),
        async (objects, gaps, form, size) => {
          const array = JSON.stringify(objects);
          const bare = objects.map((object) => JSON.stringify(object)).join('');
          const json = { bare, array, wrapped: `{"x":[{}],"data":${array},"y":{"data":1}}` }[form];
          const text = json.replace(/"(?:[^"\\]|\\.)*"|[{}[\],:]/g, (token) => token + gaps.next().value);
          expect(await split(text, size, form === 'wrapped' ? 'data' : undefined)).toEqual(JSON.parse(array));
        },
      ),
      { seed: 7, numRuns: 150 },
    );
  });

  test.each(['{"a":', '{"a":[', '{"a":[1,', '{"a":"b', '{"a":{"b":1}', '{"a":1},"b":2}', '{', 'text', '[1]'])(
    'lose only the line %s, wherever it is',
    async (bad) => {
      for (const at of [0, 1, 2, 3]) {
        const lines = ['{"n":1}', '{"n":2}', '{"n":3}'];
        const expected = lines.map((line) => JSON.parse(line)).toSpliced(at, 0, `line ${at + 1}`);
        for (const size of [3, 1000])
          expect(await split(`${lines.toSpliced(at, 0, bad).join('\r\n')}\r\n`, size)).toEqual(expected);
      }
    },
  );
});

const LONG = 'x'.repeat(8.1 * 2 ** 20);

test.each([
  ['a.jsonl', `{"id":1}\n{"id":2,"v":"${LONG}"}\n{"id":3}\n`, 2],
  ['a.json', `[{"id":1},{"id":2,"v":["${LONG}"]},{"id":3}]`, 1],
  ['a.csv', `id\n1\n${LONG}\r\n3\n`, 3],
  ['lines.csv', `id\n1\n"${`${'x'.repeat(2 ** 16)}""\n`.repeat(130)}"\n3\n`, 3],
  ['first-line.csv', `id\n1\n"${LONG}\n2\n"\n3\n`, 3],
  ['last-line.csv', `id\n1\n"a\n2\n${LONG}"\n3\n`, 3],
])('a record of %s that is too long is rejected alone, for its length', async (name, content, line) => {
  const { values, rejects } = await readAll({ [name]: content });
  expect(values).toEqual([['1'], ['3']]);
  expect(rejects).toMatchObject([
    { origin: `${name}, line ${line}`, reason: expect.stringContaining('too long') },
  ]);
});

test('a quote that is still open after 8 MB and never closes rejects its file', async () => {
  const { rejects } = await readAll({
    'a.csv': 'id\n1\n',
    'b.csv': `id\n"${`${'x'.repeat(2 ** 16)}\n`.repeat(130)}`,
  });
  expect(rejects).toMatchObject([{ code: 'FILE_UNREADABLE', origin: 'b.csv, line 2' }]);
});

test('a line or an envelope may be longer than a record', async () => {
  const objects = Array(9).fill(`{"v":"${'x'.repeat(2 ** 20)}"}`);
  const landing = await readAll({ 'a.json': objects.join(''), 'b.json': `{"data":[${objects.join()}]}` });
  expect([landing.rows.length, landing.rejects]).toEqual([18, []]);
});
