// The stand-in for Unity Catalog, read by the client that is generated from the server's OpenAPI files.
import { DeltaTable } from '#test/delta-table';
import { temporaryFolder } from '#test/project';
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { pythonWith } from '../../scripts/python-env.js';
import { startUnityCatalog } from '../support/servers/unity-catalog.js';

const KEYS = { accessKeyId: 'id', secretAccessKey: 'secret', sessionToken: 'session' };
const expiresAt = 1_900_000_000_000;

let catalog;
afterAll(() => catalog?.close());

test('the official Python client reads what the stand-in holds, through both APIs', async () => {
  const python = pythonWith('unitycatalog', ['unitycatalog-client==0.7.0']);
  const vend = ({ location }) => ({
    ...(location.startsWith('s3') ? KEYS : { sasToken: 'sig=1' }),
    expiresAt,
  });
  catalog = await startUnityCatalog({ pageSize: 2, vend });
  const table = await DeltaTable.create(temporaryFolder(), { schema: { id: 'int' } });
  for (const id of [1, 2, 3]) await table.commit({ append: [{ id }] });
  const settings = { location: temporaryFolder(), catalogManaged: true, writtenAt: table.path };
  const { id, location, log } = catalog.create('main.gold.managed', settings);
  await log.ratify();
  await log.publish(1);
  catalog.create('main.gold.on_s3', { location: 's3://lake/t', type: 'EXTERNAL', primaryKey: ['id'] });
  catalog.create('main.gold.on_azure', { location: 'abfss://lake@account.dfs.core.windows.net/t' });
  catalog.createView('main.gold.view');

  const script = join(import.meta.dirname, 'python', 'unity_client.py');
  const { stdout } = await promisify(execFile)(python, [script, catalog.url, catalog.token]);
  const both = {
    table: [id, location, 3],
    commits: [2, 3].map((version, i) => [version, log.staged[i].fileName]),
    s3: [...Object.values(KEYS), expiresAt],
    azure: 'sig=1',
  };
  const listed = [
    ['managed', 'MANAGED'],
    ['on_azure', 'MANAGED'],
    ['on_s3', 'EXTERNAL'],
    ['view', 'VIEW'],
  ];
  expect(JSON.parse(stdout)).toEqual({
    older: {
      ...both,
      schemas: ['gold'],
      pages: [listed.slice(0, 2), [], listed.slice(2)],
      missing: 404,
    },
    delta: {
      ...both,
      version: '1.0',
      missing: 'NoSuchTableException',
      view: 'UnsupportedTableFormatException',
    },
  });
});
