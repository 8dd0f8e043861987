import { readRejected } from '#libs/engine/pipeline';
import { startAzurite, uploadFolder, type ObjectStore } from '#test/servers/object-stores';
import { createProject } from '#test/project';
import { createDatabase } from '#test/stack';
import { parquetReadObjects } from 'hyparquet';
import { readdirSync, readFileSync, renameSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parse } from 'yaml';

const EXAMPLE = fileURLToPath(new URL('../../../examples/radio-events', import.meta.url));
const zstd = createRequire(import.meta.url)('@bokuweb/zstd-wasm');

let azurite: ObjectStore;
let database: Awaited<ReturnType<typeof createDatabase>>;
beforeAll(
  async () => ([azurite, database] = await Promise.all([startAzurite(), createDatabase(), zstd.init()])),
);
afterAll(() => Promise.all([azurite.stop(), database.drop()]));

/** The rows of a table that has only had files added, read without Tailrace. */
async function deltaRows(table: string) {
  const lines = readdirSync(join(table, '_delta_log'))
    .filter((name) => name.endsWith('.json'))
    .flatMap((name) =>
      readFileSync(join(table, '_delta_log', name), 'utf8')
        .trim()
        .split('\n'),
    );
  const rows = [];
  for (const { add, remove } of lines.map((line) => JSON.parse(line))) {
    expect(remove).toBeUndefined();
    if (!add) continue;
    const file = new Uint8Array(readFileSync(join(table, decodeURIComponent(add.path)))).buffer;
    rows.push(
      ...(await parquetReadObjects({ file, compressors: { ZSTD: (bytes) => zstd.decompress(bytes) } })),
    );
  }
  return rows;
}

test('the radio example loads from Azurite into Postgres and Delta, repeats included, and only once', async () => {
  const expected = readdirSync(join(EXAMPLE, 'data')).flatMap((_file) =>
    readFileSync(join(EXAMPLE, 'data', _file), 'utf8')
      .trim()
      .split('\n')
      .map((line, i) => {
        const { played_at, listener_id, level, station, song } = JSON.parse(line);
        return {
          _file,
          _row: i + 1,
          played_at: new Date(played_at),
          listener_id,
          subscription_type: level,
          station,
          song,
        };
      }),
  );
  expect([expected.length, new Set(expected.map(({ played_at }) => +played_at)).size]).toEqual([60, 54]);
  const inOrder = (rows) =>
    rows
      .map((row) => ({ ...row, _row: Number(row._row) }))
      .sort((a, b) => a._file.localeCompare(b._file) || a._row - b._row);

  const config = parse(readFileSync(join(EXAMPLE, 'tailrace.yaml'), 'utf8'));
  const { source, sinks } = config.pipelines.plays;
  Object.assign(source, { path: azurite.location('radio'), storage: azurite.storage, settle: '1s' });
  sinks.app.url = database.url;
  const project = createProject(config);
  const lake = join(project.folder, 'lake/plays');
  await uploadFolder(join(EXAMPLE, 'data'), await azurite.open('radio'));

  expect((await project.runOnce()).errors).toEqual([]);
  expect(inOrder(await database.query('SELECT * FROM radio.plays'))).toEqual(expected);
  expect(inOrder(await deltaRows(lake))).toEqual(expected);

  const written = async () => [
    await database.query('SELECT xmin::text, ctid::text FROM radio.plays ORDER BY _file, _row'),
    readdirSync(join(lake, '_delta_log')).sort(),
    readdirSync(lake).sort(),
    await deltaRows(lake),
  ];
  const before = await written();
  expect((await project.runOnce()).errors).toEqual([]);
  expect(await written()).toEqual(before);
});

test('rewritten, malformed and archived files reach the target as documented', async () => {
  const project = createProject({
    pipelines: {
      orders: {
        source: { type: 'files', path: './*.csv' },
        where: 'amount > 0',
        sinks: { app: { type: 'postgres', url: database.url, table: 'orders' } },
      },
    },
  });
  let clock = 1_700_000_000;
  const write = (name: string, content: string) => {
    writeFileSync(join(project.folder, `${name}.tmp`), content);
    utimesSync(join(project.folder, `${name}.tmp`), ++clock, clock);
    renameSync(join(project.folder, `${name}.tmp`), join(project.folder, name));
  };
  const rows = async () =>
    (await database.query('SELECT item, amount::float FROM orders ORDER BY item'))
      .map(Object.values)
      .join(' ');
  write('a.csv', 'item,amount\na,1\nb,2\nc,3\nd,4\n');
  write('b.csv', 'item;amount\r\nz;9\r\n');
  const running = await project.start();
  expect((await running.drain()).errors).toEqual([]);
  expect(await rows()).toBe('a,1 b,2 c,3 d,4 z,9');

  rmSync(join(project.folder, 'b.csv'));
  write('a.csv', 'item,amount\na,1.5\nb,two\nc,0\n');
  expect((await running.drain()).errors).toEqual([]);
  expect(await rows()).toBe('a,1.5 z,9');
  const { kafka } = project;
  const rejects = [];
  for await (const reject of readRejected(kafka.cluster, kafka.names.rejected('orders')))
    rejects.push(reject);
  expect(rejects).toMatchObject([
    { code: 'FILE_VALUE_MISFIT', origin: expect.stringMatching(/a\.csv, line 3$/), content: 'b,two' },
  ]);

  await kafka.control.request('orders', { type: 'resync', reason: 'asked', byOperator: true });
  expect((await running.drain()).errors).toEqual([]);
  expect(await rows()).toBe('a,1.5');
  await running.stop();
});

test('a declared type takes effect and brings in the rejected lines, also where earlier files were archived', async () => {
  const names = ['kept', 'archived'];
  const configOf = (options = {}) => ({
    pipelines: Object.fromEntries(
      names.map((name) => [
        name,
        {
          source: { type: 'files', path: `./${name}-*.csv`, ...options },
          key: ['id'],
          partitions: 1,
          sinks: { app: { type: 'postgres', url: database.url, table: name } },
        },
      ]),
    ),
  });
  const project = createProject(configOf());
  const { kafka } = project;
  let clock = 1_700_000_000;
  const write = (file: string, content: string) => {
    for (const path of names.map((name) => join(project.folder, `${name}-${file}`))) {
      writeFileSync(`${path}.tmp`, content);
      utimesSync(`${path}.tmp`, ++clock, clock);
      renameSync(`${path}.tmp`, path);
    }
  };
  const expectState = async (running, zips: string[], codes: string[]) => {
    expect((await running.drain()).errors).toEqual([]);
    for (const name of names) {
      const rejects = [];
      for await (const { code } of readRejected(kafka.cluster, kafka.names.rejected(name)))
        rejects.push(code);
      const rows = await database.query(`SELECT zip::text FROM ${name} ORDER BY id`);
      expect([name, rows.map(({ zip }) => zip), rejects]).toEqual([name, zips, codes]);
    }
  };
  write('1.csv', 'id,zip\n1,94107\n,10001\n');
  let running = await project.start();
  await expectState(running, ['94107'], ['NULL_KEY']);
  write('1.csv', 'id,zip\n1,94107\n2,10001\n');
  write('2.csv', 'id,zip\n3,02134\n');
  await expectState(running, ['94107', '10001'], ['FILE_VALUE_MISFIT']);
  await running.stop();

  rmSync(join(project.folder, 'archived-1.csv'));
  project.configure(configOf({ columns: { zip: 'string' } }));
  running = await project.start();
  await expectState(running, ['94107', '10001', '02134'], []);
  await running.stop();
});
