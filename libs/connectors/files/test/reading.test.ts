import { parse } from 'csv-parse/sync';
import fc from 'fast-check';
import iconv from 'iconv-lite';
import { gzipSync } from 'node:zlib';
import { CsvSplitter } from '../src/formats/csv-splitter.js';
import { jsonRecords } from '../src/formats/json-records.js';
import { linesOf } from '../src/formats/lines.js';
import { Landing, parquet, read } from './landing.js';

const CSV = `id,name,zip,joined,seen_at,balance,active
1,Customer Zoë,01234,2024-03-15,2024-03-15T10:20:30,1234.50,true
2,"Customer 2, Ltd",98765,2024-01-02,2024-01-02T00:00:01,-7.25,false
9007199254740993,Customer 3,00501,2023-12-31,2023-12-31T23:59:59,,true
`;
const JSONL = `{"id":1,"name":"Customer Zoë","zip":"01234","joined":"2024-03-15","seen_at":"2024-03-15T10:20:30","balance":1234.50,"active":true}
{"id":2,"name":"Customer 2, Ltd","zip":"98765","joined":"2024-01-02","seen_at":"2024-01-02T00:00:01","balance":-7.25,"active":false}
{"id":9007199254740993,"name":"Customer 3","zip":"00501","joined":"2023-12-31","seen_at":"2023-12-31T23:59:59","balance":null,"active":true}
`;
const ARRAY = `[${JSONL.trim().replaceAll('\n', ',\n')}]`;
const TYPES = {
  id: 'long',
  name: 'string',
  zip: 'string',
  joined: 'date',
  seen_at: 'timestamp_ntz',
  balance: 'double',
  active: 'boolean',
};
const ROWS = [
  ['1', 'Customer Zoë', '01234', '2024-03-15', '2024-03-15T10:20:30.000000', 1234.5, true],
  ['2', 'Customer 2, Ltd', '98765', '2024-01-02', '2024-01-02T00:00:01.000000', -7.25, false],
  ['9007199254740993', 'Customer 3', '00501', '2023-12-31', '2023-12-31T23:59:59.000000', null, true],
].map((row) => Object.fromEntries(Object.keys(TYPES).map((name, i) => [name, row[i]])));

const split = (by: string) => CSV.replace(/,(?! Ltd)/g, by);
const dated = (text: string, form: string) =>
  text.replace(/(\d{4})-(\d\d)-(\d\d)/g, form).replace(/(\d)T(\d)/g, '$1 $2');
const utf16 = (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le');
const column = async (values: string[], options = {}) => {
  const landing = await read(
    'a.csv',
    `id;v\n${values.map((value, i) => `${i};${value}`).join('\n')}`.replaceAll(';', '\t'),
    options,
    'id',
  );
  return [landing.types.v, ...landing.rows.map((row) => row.v)];
};

describe('a file gives the same rows', () => {
  test.each<[string, string, string | Buffer, object?]>([
    ['as clean CSV', 'a.csv', CSV],
    ['with a byte-order mark and CRLF', 'a.CSV', `\ufeff${CSV.replaceAll('\n', '\r\n')}`],
    ['with CR and no last line end', 'a.csv', CSV.trim().replaceAll('\n', '\r')],
    ['as UTF-16 with tabs', 'a.txt', utf16(split('\t')), { format: 'csv' }],
    ['in a code page', 'a.csv', iconv.encode(CSV, 'windows-1252'), { encoding: 'windows-1252' }],
    ['gzipped', 'a.csv.gz', gzipSync(CSV)],
    ['with semicolons under a sep= line', 'a.csv', `sep=;\n${split(';')}`],
    ['with spaces around fields', 'a.csv', split(' , ')],
    [
      'with every field quoted',
      'a.csv',
      CSV.replace(/"[^"]*"|[^,\n]+/g, (field) => (field[0] === '"' ? field : `"${field}"`)),
    ],
    ['with empty rows and a trailing separator', 'a.csv', CSV.replaceAll('\n', ',\n  \n,,,,,,,\n')],
    ['under a title', 'a.csv', `Customers,,,,,,\nExported,2024-04-01\n\n${CSV}`],
    ['under a row of groups', 'a.csv', `Who,,,When,,,\n${CSV}`],
    ['with its header repeated', 'a.csv', CSV.replace('\n2,', `\n${CSV.split('\n')[0]}\n2,`)],
    ['with no header', 'a.csv', CSV.slice(CSV.indexOf('\n') + 1), { headerLine: 0, columns: TYPES }],
    ['above a footer', 'a.csv', `${CSV}3 rows\n`, { footerRows: 1 }],
    [
      'with TRUE, n/a and exponents',
      'a.csv',
      CSV.replaceAll('true', 'TRUE').replace(',,', ',n/a,').replace('1234.50', '1.2345E+03'),
    ],
    [
      "with an accountant's numbers",
      'a.csv',
      CSV.replace('1234.50', '"1,234.50"').replace('-7.25', '(7.25)'),
    ],
    [
      'with a decimal comma',
      'a.csv',
      split(';').replace('1234.50', '1.234,50').replace('-7.25', '−7,25'),
      { decimalMark: ',' },
    ],
    ['with the day first', 'a.csv', dated(CSV, '$3/$2/$1')],
    ['with the month first', 'a.csv', dated(CSV, '$2/$3/$1')],
    ['with dotted dates', 'a.csv', dated(CSV, '$3.$2.$1')],
    ['as JSON Lines', 'a.jsonl', JSONL],
    [
      'as JSON Lines in UTF-16, with a comment and blank lines',
      'a.json',
      utf16(`// export\r\n${JSONL.replaceAll('\n', '\r\n \r\n')}`),
    ],
    ['as a JSON array', 'a.json', ARRAY],
    ['as a gzipped array on one line', 'a.json.gz', gzipSync(ARRAY.replaceAll('\n', ''))],
    [
      'as an array in a code fence, with a trailing comma',
      'a.json',
      `\`\`\`json\n${ARRAY.replace(/]$/, ',\n]')}\n\`\`\`\n`,
    ],
    ['as indented objects', 'a.json', JSONL.replace(/([{,])"/g, '$1\n  "')],
    [
      'with escapes and keys in another case',
      'a.jsonl',
      JSONL.replace('ë', '\\u00eb').replace('{"id":2,"name"', '{"ID":2,"Name"'),
    ],
  ])('%s', async (_, name, content, options = {}) => {
    const { rows, types, rejects } = await read(name, content, options, 'id');
    expect({ rows, types, rejects }).toEqual({ rows: ROWS, types: TYPES, rejects: [] });
  });

  test('when a later one spells its header differently and reorders it', async () => {
    const landing = await read('a.csv', CSV, {}, 'id');
    await (await landing.write('b.csv', 'Seen At,ID \n2025-01-01 1:02 PM,4\n')).run();
    expect(landing.types).toEqual(TYPES);
    expect(landing.table.get('4')).toMatchObject({ seen_at: '2025-01-01T13:02:00.000000', name: null });
  });
});

test.each<[string, string | Buffer, RegExp]>([
  [
    'day and month',
    'id,d\n1,01/02/2024\n',
    /line 2: "01\/02\/2024" in column "d" could be two dates. Set dateOrder/,
  ],
  [
    'day and month in both orders',
    'id,d\n1,31/01/2024\n2,01/31/2024\n3,01/02/2024\n',
    /line 4: .* Set dateOrder/,
  ],
  ['a decimal comma', 'id;n\n1;12,5\n', /line 2: "12,5" in column "n" .* Set decimalMark/],
  ['a point that may group thousands', 'id;n\n1;1.234\n2;17\n', /line 2: "1.234" .* Set decimalMark/],
  ['one column with decimal commas', 'n\n12,5\n13,5\n14,25\n', /looks like data.* set delimiter/],
  ['no header', '1,Customer 1\n2,Customer 2\n', /line 1: "1" looks like data.* Set headerLine/],
  ['two possible headers', 'Source,CRM\n\nid,name\n1,a\n2,b\n', /line 1: .* Set headerLine to 1 or 3/],
  ['an unnamed code page', iconv.encode(CSV, 'windows-1252'), /line 2, is not valid UTF-8.*"encoding"/],
  ['a workbook', Buffer.from('504b0304ffff', 'hex'), /Excel workbook/],
])('%s stops the source with the cause and its fix', async (_, content, message) => {
  await expect(read('a.csv', content)).rejects.toMatchObject({
    action: 'stop',
    message: expect.stringMatching(message),
  });
});

describe('types', () => {
  test.each([
    [['007', '12'], 'string', '007', '12'],
    [['+4930123', '12E3'], 'string', '+4930123', '12E3'],
    [['-9223372036854775808', '0'], 'long', '-9223372036854775808', '0'],
    [['9223372036854775808'], 'decimal(38,0)', '9223372036854775808'],
    [['1'.repeat(39)], 'string', '1'.repeat(39)],
    [
      ['0.30000000000000004', 'NaN', '-inf', '1e-300'],
      'double',
      0.30000000000000004,
      'NaN',
      '-Infinity',
      1e-300,
    ],
    [['1234567890123456.78'], 'decimal(38,18)', '1234567890123456.780000000000000000'],
    [['NA', 'DE'], 'string', 'NA', 'DE'],
    [['2024-02-30'], 'string', '2024-02-30'],
    [['31 Jan 2024', 'March 2, 2024'], 'date', '2024-01-31', '2024-03-02'],
    [['2024-01-01T00:30:00.000001+01:00'], 'timestamp', '2023-12-31T23:30:00.000001Z'],
    [['2024-01-01T00:00:00.000000001Z'], 'string', '2024-01-01T00:00:00.000000001Z'],
    [['" a""b\r\n\0"'], 'string', ' a"b\r\n\0'],
  ])('%j are inferred as %s with nothing lost', async (values, ...expected) => {
    expect(await column(values)).toEqual(expected);
  });

  test('declared types and options settle what inference would not', async () => {
    expect(await column(['007', '1.5'], { columns: { v: 'decimal(5,2)' } })).toEqual([
      'decimal(5,2)',
      '7.00',
      '1.50',
    ]);
    expect(await column(['01/02/2024'], { dateOrder: 'mdy' })).toEqual(['date', '2024-01-02']);
    expect(await column(['yes', '0', '-'], { columns: { v: 'boolean' }, nullValues: '-' })).toEqual([
      'boolean',
      true,
      false,
      null,
    ]);
  });

  test.each([
    ['a.csv', 'id,v\n1,5\n2,6\n3,#DIV/0!\n', /"v" is read as text because of "#DIV\/0!" at .*line 4/],
    ['a.csv', 'id,v\n1,45366\n2,45293.5\n', /could be a spreadsheet's dates/],
    ['a.json', '{"id":1,"v":"5"}', /its numbers are in quotes/],
    ['a.csv', 'Report\nid,v\n1,a\n', /names are taken from line 2/],
  ])('a choice made in %s %j is told', async (name, content, warning) => {
    expect((await read(name, content)).warnings).toEqual([expect.stringMatching(warning)]);
  });

  test('nested JSON keeps its numbers, and names stay text', async () => {
    const { rows, types } = await read(
      'a.json',
      '{"__proto__":1, "a\\"; --":{"n": [1.0 , "x y"]}, "_row":"mine"}',
    );
    expect(Object.entries(types).slice(2)).toEqual([
      ['__proto__', 'long'],
      ['a"; --', 'json'],
      ['source_row', 'string'],
    ]);
    expect(rows[0]).toMatchObject({ _row: '1', 'a"; --': { n: [1, 'x y'] }, source_row: 'mine' });
  });

  test('later files add and widen columns, and a value that would be changed is rejected', async () => {
    const landing = await read('a.csv', 'id,n,d,x\n1,1,31/01/2024,0.5\n', {}, 'id');
    await landing.write(
      'b.csv',
      'id,n,d,x,more\n2,1.5,01/02/2024 10:00,0.10000000000000001,a\n3,007,,,\n4,,,9007199254740993,\n5,,soon,,\n',
    );
    await landing.run();
    expect(landing.types).toEqual({
      id: 'long',
      n: 'decimal(38,18)',
      d: 'timestamp_ntz',
      x: 'double',
      more: 'string',
    });
    expect(landing.rows[1]).toEqual({
      id: '2',
      n: '1.500000000000000000',
      d: '2024-02-01T10:00:00.000000',
      x: 0.1,
      more: 'a',
    });
    expect(landing.rejects.map(({ origin, reason }) => `${origin} ${reason}`)).toEqual([
      expect.stringMatching(/line 3 Column "n" .* cannot hold "007". Fix the line/),
      expect.stringMatching(/line 4 Column "x" is double and cannot hold "9007199254740993"/),
      expect.stringMatching(/line 5 Column "d"/),
    ]);
  });
});

describe('a malformed line is kept with its file and line, and the others flow', () => {
  test.each([
    ['a.csv', 'id,v\n1,"x\ny"\n2,a,b\n3,c\n', 4, '2,a,b'],
    ['a.csv', 'id,v\r\n1,a\r\n\r\n2\r\n3,c', 4, '2'],
    ['a.csv', 'id,v\n1,a\n2,"b\n3,"c"\n', 3, '2,"b'],
    ['a.csv', 'id,v\n1,a\n2,"b\n3,c\n', 3, '2,"b'],
    ['a.csv', 'id,v\n,kg\n1,5\n3,6\n', 2, ',kg'],
    ['a.csv', 'id,v\n1,5\n3,6\nTotal,11\n', 4, 'Total,11'],
    ['a.jsonl', '{"id":2,\n{"id":1}\n{"id":3}\n', 1, '{"id":2'],
    ['a.jsonl', '{"id":1}\n{"id":2,"ID":2}\n{"id":3}\n', 2, '{"id":2,"ID":2}'],
    ['a.jsonl', '{"id":1}\n{"v":"\\ud800"}\n{"id":3}\n', 2, '{"v":"\\ud800"}'],
    ['a.json', '[{"id":1},\r\n{"id":nil},\r\n{"id":3}]', 2, '{"id":nil}'],
    ['a.json', '[{"id":1},\n\nnull,{"id":3}]', 3, 'null'],
  ])('in %s %j', async (name, content, line, text) => {
    const { rows, rejects } = await read(name, content);
    expect(rows.map((row) => row.id)).toEqual(['1', '3']);
    expect(rejects).toMatchObject([{ origin: `${name}, line ${line}`, content: text }]);
  });

  test('rejects are bounded in size, and those past the bound are counted', async () => {
    const { rejects } = await read('a.jsonl', `{"id":1}\n${`${'x'.repeat(20_000)}\n`.repeat(200)}`);
    expect(rejects[0].content).toHaveLength(16_384);
    expect(rejects.length).toBeLessThan(150);
    expect(rejects.at(-1)!.reason).toMatch(new RegExp(`^${201 - rejects.length} more`));
  });

  test.each([
    ['nests too deeply', `{"a":${'['.repeat(200)}${']'.repeat(200)}}\n`, /deeper than 100/],
    [
      'has too many names',
      `{${Array.from({ length: 1001 }, (_, i) => `"c${i}":1`).join()}}\n`,
      /past 1000 columns/,
    ],
    ['never ends', `{"a":"${'x'.repeat(9 * 2 ** 20)}`, /within 8 MB/],
  ])('a record that %s is refused', async (_, content, reason) => {
    const landing = await read('a.jsonl', '{"id":1}\n');
    await (await landing.write('b.jsonl', content)).run();
    expect(landing.rejects).toMatchObject([{ reason: expect.stringMatching(reason) }]);
    expect(Object.keys(landing.types)).toEqual(['_file', '_row', 'id']);
  });
});

describe('Parquet', () => {
  test('keeps its types, and files may add fields and widen', async () => {
    const landing = await Landing.create();
    await landing.write(
      'a.parquet',
      await parquet(`1::INT AS n, {'x': 1} AS s, 18446744073709551615::UBIGINT AS u, TIME '10:00' AS t`),
    );
    await landing.write(
      'b.parquet.gz',
      gzipSync(await parquet(`2::BIGINT AS "N", {'y': ['a'], 'x': 2} AS s FROM range(2)`)),
    );
    await landing.run();
    expect(landing.types).toMatchObject({
      n: 'long',
      s: 'struct<x:int,y:array<string>>',
      u: 'decimal(20,0)',
      t: 'string',
    });
    expect(landing.rows.map(Object.values)).toEqual([
      ['a.parquet', '1', '1', { x: 1, y: null }, '18446744073709551615', '10:00:00'],
      ['b.parquet.gz', '1', '2', { x: 2, y: ['a'] }, null, null],
      ['b.parquet.gz', '2', '2', { x: 2, y: ['a'] }, null, null],
    ]);
  });

  test('a file that is cut short, of another type or too fine is rejected whole', async () => {
    const good = await parquet('1 AS n');
    const landing = await read('a.parquet', good);
    await landing.write('cut.parquet', good.subarray(0, -9));
    await landing.write('text.parquet', await parquet(`2 AS other, 'x' AS n`));
    await landing.write('fine.parquet', await parquet(`TIMESTAMP_NS '2024-01-01 00:00:00.000000001' AS t`));
    await landing.run();
    expect(landing.rejects.map(({ reason }) => reason)).toEqual(
      [/half-written/, /"n" is string here but int/, /finer than a microsecond/].map((reason) =>
        expect.stringMatching(reason),
      ),
    );
    expect(landing.rows).toEqual([{ _file: 'a.parquet', _row: '1', n: 1 }]);
    expect(Object.keys(landing.types)).toHaveLength(3);
  });
});

describe('however the text is cut into chunks', () => {
  async function* chunks(text: string, size: number) {
    for (let at = 0; at < text.length; at += size) yield text.slice(at, at + size);
  }
  const text = fc.string({ unit: fc.constantFrom(...'a",\r\n \\{}[]:é') });

  test('CSV has the fields that csv-parse finds', () =>
    fc.assert(
      fc.asyncProperty(
        fc.array(fc.tuple(text, text)),
        fc.constantFrom('\n', '\r\n', '\r'),
        fc.integer({ min: 1, max: 9 }),
        async (table, end, size) => {
          const quote = (field: string) =>
            /[",\s]/.test(field) ? `"${field.replaceAll('"', '""')}"` : field;
          const csv = table.map((row) => row.map(quote).join() + end).join('');
          const splitter = new CsvSplitter(',');
          const rows = [];
          for await (const lines of linesOf(chunks(csv, size))) rows.push(...splitter.split(lines));
          expect(rows.map((row) => 'fields' in row && row.fields)).toEqual(
            parse(csv, { record_delimiter: end }),
          );
        },
      ),
      { seed: 7 },
    ));

  test('JSON has the members that JSON.parse finds', () =>
    fc.assert(
      fc.asyncProperty(
        fc.array(fc.dictionary(text, fc.oneof(text, fc.jsonValue({ maxDepth: 2 })))),
        fc.nat(2),
        fc.integer({ min: 3, max: 40 }),
        async (objects, indent, size) => {
          const json = JSON.stringify(objects, null, indent);
          const found = [];
          for await (const records of jsonRecords(chunks(json, size))) {
            for (const { names, cells } of records) {
              found.push(
                Object.fromEntries(
                  cells.map((cell, i) => [names[i], cell?.json ? JSON.parse(cell.json) : cell]),
                ),
              );
            }
          }
          expect(JSON.stringify(found)).toBe(JSON.stringify(objects));
        },
      ),
      { seed: 7 },
    ));
});
