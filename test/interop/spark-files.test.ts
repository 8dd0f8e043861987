// Spark writes files with its defaults, and the file source must give the rows that Spark reads back.
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Landing } from '../../libs/connectors/files/test/landing.js';
import { python, type JsonRow } from './python.js';

// prettier-ignore
const TEXTS = [
  'plain', '27" monitor', '"', '""', 'a\\b', 'end\\', 'a,end\\', 'a,b\\c', '\\"', '\\\\', 'a,\\\\b', 'q"\\', 'two\nlines', '', null,
  '  lead', 'trail  ', '\u00a0wide\u3000', '#hash', 'NULL', '\\N', 'a;b', 'a\tb', '{"a":"x\\"y"}', 'a",b', 'é😀', 'Total',
];

const TABLES = `
  import datetime, decimal
  doubles = [float("nan"), float("inf"), float("-inf"), 1e-5, 1.5e300, 0.1, 1e7, None, 1.0]
  folders = [("a/b c%=:é+", "007"), (None, "010"), ("x", "1")]
  typed = spark.createDataFrame(
      [
          (i, text, doubles[i % 9], datetime.datetime(2024, 1, 2, 3, 4, i, 678000, datetime.timezone.utc),
           decimal.Decimal("1.10") * i, datetime.date(2024, 1, 1 + i), i % 2 == 0, *folders[i % 3], 2023 + i % 2)
          for i, text in enumerate(args["texts"])
      ],
      "id long, text string, x double, at timestamp, money decimal(10,2), day date, ok boolean, place string, code string, year long",
  )
  tables = {
      "typed": typed.unionByName(spark.sql("SELECT CAST(NULL AS long) AS id"), allowMissingColumns=True),
      "text": typed.select("text", "place"),
      "one column": typed.select("text"),
      "partitioned": typed,
  }`;

/** Each write is a job for Spark, and each read another. */
const WRITES = [
  { table: 'typed', format: 'csv' },
  { table: 'typed', format: 'csv', options: { header: true, compression: 'gzip' } },
  { table: 'typed', format: 'json' },
  { table: 'text', format: 'csv', parts: 3 },
  { table: 'one column', format: 'csv', parts: 2 },
  // The folder has the name of one of the files' columns.
  { table: 'typed', format: 'parquet', into: 'code=05' },
  ...['csv', 'json', 'parquet'].map((format) => ({
    table: 'partitioned',
    format,
    by: ['place', 'code', 'year'],
    options: { compression: 'gzip' },
  })),
].map((write) => ({ options: {}, by: [], parts: 1, into: '', ...write }));

let written: { landing: Landing; names: string[]; rows: JsonRow[] }[];

beforeAll(async () => {
  const landings = await Promise.all(WRITES.map(() => Landing.create({ settle: '0s', path: 'out' })));
  const paths = landings.map(({ folder }) => join(folder, 'out'));
  const read = await python<{ names: string[]; rows: JsonRow[] }[]>(
    `${TABLES}
  import shutil, tempfile
  result = []
  for write, target in zip(args["writes"], args["paths"]):
      table, form, options = tables[write["table"]], write["format"], write["options"]
      with tempfile.TemporaryDirectory() as folder:
          path = folder + "/out"
          table.repartition(write["parts"]).write.options(**options).partitionBy(*write["by"]).format(form).save(f"{path}/{write['into']}")
          if not write["by"] and not write["into"]:
              table.limit(0).write.options(**options).format(form).mode("append").save(path)
          # By default Spark cuts a row at a newline in a value, and reads the "" that it wrote for an empty text as null.
          exact = {"multiLine": True, "nullValue": "\\u0001"} if form == "csv" else {}
          reader = spark.read.schema(table.schema).options(**options, **exact)
          back = reader.format(form).load(path)
          result.append({"names": back.columns, "rows": rows(back)})
          shutil.move(path, target)`,
    { texts: TEXTS, writes: WRITES, paths },
  );
  written = read.map((each, i) => ({ ...each, landing: landings[i] }));
});

/** Text formats have no decimals, and Spark's Parquet timestamps no zone. */
const comparable = (names: string[], values: unknown[]) =>
  JSON.stringify(
    values.map((value, i) => {
      if (value === null) return null;
      return names[i] === 'money'
        ? Number(value)
        : names[i] === 'at'
          ? String(value).replace(/Z$/, '')
          : value;
    }),
  );

test.each(WRITES.map((write, at) => [JSON.stringify(write), at] as const))(
  '%s gives the rows that Spark reads back, with no option',
  async (_, at) => {
    const { landing, names, rows } = written[at];
    const { table, format, options, into } = WRITES[at];
    const out = join(landing.folder, 'out');
    expect(readdirSync(join(out, into))).toEqual(expect.arrayContaining(['_SUCCESS', '._SUCCESS.crc']));
    mkdirSync(join(out, '_temporary/0'), { recursive: true });
    for (const name of [`_temporary/0/part-00009.${format}`, '_committed_1'])
      writeFileSync(join(out, name), '{"id":9}');

    await landing.run();
    // Spark's JSON leaves nulls out, so only its names tell its columns.
    const isNamed = format !== 'csv' || 'header' in options;
    const found = isNamed ? landing.rows.map((row) => names.map((name) => row[name])) : landing.values;
    const expected = rows.map((row) => names.map((name) => row[name]));
    expect(expected.length).toBeGreaterThanOrEqual(TEXTS.length - Number(table === 'one column'));
    const sorted = (table) => table.map((values) => comparable(names, values)).sort();
    expect(sorted(found)).toEqual(sorted(expected));
    expect([landing.rejects, landing.doubts]).toEqual([
      [],
      into ? [expect.stringContaining('other values')] : [],
    ]);
  },
);
