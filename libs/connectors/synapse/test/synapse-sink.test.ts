import { synapseSink } from '#libs/connectors/synapse';
import {
  evolveColumns,
  parseDate,
  parseTimestamp,
  valueToJson,
  type ColumnType,
  type Row,
  type Value,
} from '#libs/core/change';
import { startAzurite, type ObjectStore } from '#test/servers/object-stores';
import { inspect } from 'node:util';
import { valueFromJson } from '../src/staging/json-values.js';
import { stagingAccess } from '../src/staging/staging-access.js';
import { batchOf, EVERY_TYPE, schemaOf, scriptedPool, type Pairing } from './scripted-pool.js';

const SCHEMA = schemaOf(EVERY_TYPE);
const ID = EVERY_TYPE[0];
const PRICE = '999999999999999999999999999999999999.99';
const TIME = '9999-12-31T23:59:59.999999';
const FULL: Row = [
  2n ** 63n - 1n,
  true,
  -128,
  0.5,
  0.1,
  PRICE,
  'Zoë 仿 😀',
  Buffer.from([0, 255]),
  parseDate('0001-01-01'),
  parseTimestamp(TIME),
  [2n ** 60n, null],
];

let azurite: ObjectStore;
const pools: { stop(): Promise<void> }[] = [];
beforeAll(async () => (azurite = await startAzurite()));
afterEach(() => Promise.all(pools.splice(0).map((pool) => pool.stop())));
afterAll(() => azurite.stop());

async function open(table = EVERY_TYPE, options = {}) {
  const pool = await scriptedPool(azurite, table, options);
  pools.push(pool);
  const files = async () => {
    const paths = [];
    for await (const { path } of pool.store.list('', { recursive: true })) paths.push(path);
    return paths;
  };
  return Object.assign(pool, {
    files,
    sent: (part: string) => pool.statements.filter((sql) => sql.includes(part)),
  });
}

async function prepared(table = EVERY_TYPE, key = [0]) {
  const pool = await open(table);
  await pool.sink.prepare(schemaOf(table, key));
  await pool.sink.claim([0, 1]);
  return pool;
}

describe('staging', () => {
  test('another Parquet reader finds the exact values, in types that a dedicated pool loads', async () => {
    const pool = await prepared();
    const empty: Row = [1n, null, null, null, null, null, '', Buffer.alloc(0), null, null, null];
    await pool.sink.apply(batchOf(SCHEMA, [FULL, empty], [[-7n]]));
    const [{ rows, types }] = pool.copied;
    expect(rows).toEqual([
      [
        'u-----------',
        2n ** 63n - 1n,
        true,
        -128,
        0.5,
        0.1,
        PRICE,
        'Zoë 仿 😀',
        '00ff',
        '0001-01-01T00:00:00.000000',
        TIME,
        '["1152921504606846976",null]',
      ],
      ['u------ee---', 1n, null, null, null, null, null, '', '', null, null, null],
      ['d-----------', -7n, ...Array(10).fill(null)],
    ]);
    expect(types.join(' ')).toBe('UTF8 INT_64 BOOLEAN INT_32 FLOAT DOUBLE UTF8 UTF8 UTF8 UTF8 UTF8 UTF8');
    expect(await pool.files()).toEqual([]);
  });

  test('a failed COPY leaves no file, commits nothing, and shows no piece of the storage key', async () => {
    const pool = await prepared();
    const { key } = azurite.storage.auth as { key: string };
    pool.overrides.push([
      /^COPY/,
      { number: 105215, message: `Cannot read near SECRET = '${key.slice(0, 30)}...` },
    ]);
    const error = await pool.sink.apply(batchOf(SCHEMA, [FULL])).catch((thrown) => thrown);
    expect(error).toMatchObject({ code: 'SYNAPSE_COPY_FAILED', action: 'retry' });
    expect(pool.sent('COPY INTO')[0]).toContain(key);
    expect(inspect(error, { depth: 9, showHidden: true }) + pool.logs.join()).not.toContain(key.slice(5, 20));
    expect(pool.sent('batch_id =')).toEqual([]);
    expect(await pool.files()).toEqual([]);
  });

  test('a COPY that loads too few rows fails the batch', async () => {
    const pool = await prepared();
    pool.overrides.push([/^SELECT COUNT/, [[0]]]);
    await expect(pool.sink.apply(batchOf(SCHEMA, [FULL]))).rejects.toThrow(/loaded 0 of 1 rows/);
  });

  test('a claim removes what a crash left for its partitions, and nothing else', async () => {
    const pool = await open();
    const left = (partition: number) => `events/warehouse/p${partition}-${'0'.repeat(36)}.parquet`;
    for (const path of [left(1), left(2), 'events/warehouse/notes.txt']) await pool.store.put(path, 'x');
    await pool.sink.claim([0, 1]);
    expect(await pool.files()).toEqual(['events/warehouse/notes.txt', left(2)]);
  });

  test.each([
    [{ auth: { type: 'key', key: 'a2V5a2V5' } }, false, 'blob', 'Storage Account Key', 'a2V5a2V5'],
    [
      { auth: { type: 'sas', token: 'sv=1&sig=abc' } },
      false,
      'blob',
      'Shared Access Signature',
      '?sv=1&sig=abc',
    ],
    [
      { auth: { type: 'connectionString', connectionString: 'AccountName=acct;AccountKey=a2V5==' } },
      false,
      'blob',
      'Storage Account Key',
      'a2V5==',
    ],
    [{ auth: { type: 'key', key: 'a2V5a2V5' } }, true, 'dfs', 'Managed Identity', undefined],
    [{ auth: { type: 'accessToken', token: 'token' } }, false, 'dfs', 'Managed Identity', undefined],
  ] as const)(
    'with %j and managedIdentity %s the pool reads from the %s endpoint by %s',
    (storage, managedIdentity, service, identity, secret) => {
      expect(
        stagingAccess({ path: 'abfss://box@acct.dfs.core.windows.net/tmp/', storage, managedIdentity }),
      ).toEqual({
        url: `https://acct.${service}.core.windows.net/box/tmp`,
        credential: { identity, secret },
      });
    },
  );
});

describe('the table', () => {
  test('is created with the documented types, after old offsets are cleared', async () => {
    const pool = await open();
    pool.columns = 0;
    pool.overrides.push([/^CREATE SCHEMA/, { number: 2714, message: 'Another replica was first.' }]);
    await pool.sink.prepare(SCHEMA);
    expect(pool.sent('CREATE SCHEMA')).toEqual(['CREATE SCHEMA [radio];']);
    expect(pool.sent('CREATE TABLE [radio].[plays] ')[0]).toContain(
      'DELETE FROM [radio].[plays_tailrace];\nCREATE TABLE [radio].[plays] ([id] bigint NOT NULL, [flag] bit NULL, [tiny] smallint NULL, ' +
        '[ratio] real NULL, [score] float NULL, [price] decimal(38,2) NULL, [name] nvarchar(4000) NULL, [bytes] varbinary(8000) NULL, ' +
        '[day] date NULL, [at] datetime2(6) NULL, [counts] nvarchar(4000) NULL)\nWITH (DISTRIBUTION = HASH([id]), CLUSTERED COLUMNSTORE INDEX);',
    );
  });

  test('gets a new column, and keeps a renamed one under its old name', async () => {
    const pool = await open(EVERY_TYPE.slice(0, 3));
    pool.columns = 2;
    const schema = schemaOf(EVERY_TYPE.slice(0, 3));
    Object.assign(schema.columns[1], { name: 'active', formerNames: ['flag'] });
    await pool.sink.prepare(schema);
    expect(pool.sent('ALTER')).toEqual(['ALTER TABLE [radio].[plays] ADD [tiny] smallint NULL;']);
  });

  test.each<[string, Pairing[], Pairing[], object, RegExp]>([
    [
      'a column of another family',
      [ID, ['n', { kind: 'long' }, 'date']],
      [ID, ['n', { kind: 'long' }, '']],
      {},
      /"n" .* is date, which cannot hold long/,
    ],
    [
      'a required column of its own',
      [ID, ['n', { kind: 'long' }, 'int', [], true]],
      [ID],
      {},
      /"n" .* is NOT NULL/,
    ],
    ['no key column', [EVERY_TYPE[1]], [ID], {}, /lacks the key column "id"/],
    ['a missing column under create: false', [ID], EVERY_TYPE.slice(0, 2), { create: false }, /lacks "flag"/],
    [
      'a name too long for it',
      [ID],
      [ID, ['n'.repeat(129), { kind: 'long' }, '']],
      {},
      /1 to 128 characters. Use rename/,
    ],
  ])('stops the sink if it has %s', async (_, table, pipeline, options, message) => {
    const pool = await open(table, options);
    await expect(pool.sink.prepare(schemaOf(pipeline))).rejects.toMatchObject({
      code: 'SYNAPSE_TABLE_MISFIT',
      action: 'stop',
      message: expect.stringMatching(message),
    });
  });

  test('has its text keys compared by code point and length, since = ignores case and trailing spaces', async () => {
    const table: Pairing[] = [['code', { kind: 'string' }, 'nvarchar', [20]]];
    const pool = await prepared(table);
    await pool.sink.apply(batchOf(schemaOf(table), [['a'], ['A'], ['a ']]));
    expect(pool.sent('WHERE EXISTS')[0]).toMatch(
      /\[code\] COLLATE Latin1_General_100_BIN2 = .* AND DATALENGTH\(\[plays\].\[code\]\) = /,
    );
  });
});

test('parks each value that its column would change, and loads the other rows', async () => {
  const cases: [ColumnType, string, number[], fits: Value, misfit: Value, reason: string][] = [
    [{ kind: 'string' }, 'nvarchar', [4], '😀', '😀a', 'its length is 3'],
    [{ kind: 'string' }, 'varchar', [9], 'e', 'é', 'not ASCII'],
    [{ kind: 'string' }, 'nchar', [8], 'a', 'a ', 'ends in a space'],
    [{ kind: 'string' }, 'nvarchar', [-1], 'a', 'a'.repeat(500_001), 'up to 1 MB'],
    [{ kind: 'string' }, 'uniqueidentifier', [], '00000000-0000-4000-8000-00000000000a', 'a', 'not a UUID'],
    [{ kind: 'double' }, 'float', [], 0, NaN, 'no NaN'],
    [{ kind: 'double' }, 'float', [], 1e-300, 5e-324, 'too close to zero'],
    [{ kind: 'double' }, 'real', [], 0.5, 0.1, 'rounded'],
    [{ kind: 'long' }, 'int', [4, 10, 0], -(2n ** 31n), 2n ** 31n, 'out of range'],
    [{ kind: 'byte' }, 'tinyint', [1, 3, 0], 0, -1, 'out of range'],
    [{ kind: 'decimal', precision: 9, scale: 3 }, 'decimal', [5, 5, 2], '999.990', '0.001', 'rounded'],
    [{ kind: 'date' }, 'date', [], 0, parseDate('+010000-01-01'), 'year is out of range'],
    [{ kind: 'timestamp' }, 'datetime2', [7, 23, 3], -1000n, 1n, 'rounded'],
    [{ kind: 'binary' }, 'binary', [2], Buffer.alloc(2), Buffer.alloc(1), 'it has 1 bytes'],
  ];
  const table = [ID, ...cases.map(([type, target, sizes], i): Pairing => [`v${i}`, type, target, sizes])];
  const pool = await prepared(table);
  const rows = cases.map((_, bad): Row => [BigInt(bad), ...cases.map((c, i) => c[i === bad ? 4 : 3])]);
  const batch = batchOf(schemaOf(table), [...rows, [99n, ...cases.map((c) => c[3])]]);
  await pool.sink.apply(batch);
  expect(batch.parked.map(({ reason }) => reason)).toEqual(cases.map((c) => expect.stringContaining(c[5])));
  expect(pool.copied[0].rows.map((row) => row[1])).toEqual([99n]);
});

describe('a change of type', () => {
  const TABLE: Pairing[] = [
    ['id', { kind: 'int' }, 'int', [4, 10, 0], true],
    ['zip', { kind: 'long' }, 'bigint', [8, 19, 0]],
    ['count', { kind: 'string' }, 'nvarchar', [8000]],
  ];
  const changed = (...kinds) => {
    const next = TABLE.map(([name], i) => ({ name, type: { kind: kinds[i] } }));
    return { columns: evolveColumns(schemaOf(TABLE).columns, next, () => undefined), key: [0] };
  };

  test('alters the columns, after clearing the values that would not convert', async () => {
    const pool = await open(TABLE);
    // The scripted table stays as it is.
    await expect(pool.sink.prepare(changed('long', 'string', 'int'))).rejects.toThrow(/cannot hold string/);
    expect(pool.statements.filter((sql) => /^(ALTER|UPDATE)/.test(sql))).toEqual([
      'ALTER TABLE [radio].[plays] ALTER COLUMN [id] bigint NOT NULL;',
      'ALTER TABLE [radio].[plays] ALTER COLUMN [zip] nvarchar(4000) NULL;',
      'UPDATE [radio].[plays] SET [count] = NULL WHERE [count] IS NOT NULL AND TRY_CAST([count] AS int) IS NULL;',
      'ALTER TABLE [radio].[plays] ALTER COLUMN [count] int NULL;',
    ]);
  });

  test('stops with the statements to run where it may not alter', async () => {
    const pool = await open(TABLE, { create: false });
    await expect(pool.sink.prepare(changed('int', 'string', 'string'))).rejects.toThrow(
      /SYNAPSE_TABLE_MISFIT.*ALTER COLUMN \[zip\] nvarchar.*SELECT \[id\], TRY_CAST\(\[zip\].*RENAME OBJECT/s,
    );
    expect(pool.sent('ALTER')).toEqual([]);
  });

  test('goes on with a warning where the pool refuses to widen a key, and parks the keys beyond it', async () => {
    const pool = await open(TABLE);
    pool.overrides.push([/^ALTER/, { number: 5074, message: 'The distribution depends on it.' }]);
    const schema = changed('long', 'long', 'string');
    await pool.sink.prepare(schema);
    await pool.sink.claim([0, 1]);
    const batch = batchOf(
      schema,
      [1n, 2n ** 31n].map((id) => [id, null, null]),
    );
    await pool.sink.apply(batch);
    expect(batch.parked.map(({ change }) => change.key)).toEqual([[2n ** 31n]]);
    expect(pool.logs.join()).toMatch(/distribution depends.*TRY_CAST\(\[id\] AS bigint\)/);
  });

  test('shows a scan the rows that still hold a dropped field', async () => {
    const type: ColumnType = { kind: 'struct', fields: [{ name: 'age', type: { kind: 'int' } }] };
    const table: Pairing[] = [TABLE[0], ['person', type, 'nvarchar', [8000]]];
    const pool = await open(table);
    const stored = [
      ['1', '{"age":30,"ssn":"secret"}'],
      ['2', '{"age":30}'],
    ];
    pool.overrides.push([/^SELECT CAST\(CAST/, stored]);
    expect(await pool.sink.lookup(schemaOf(table), [[1], [2]])).toEqual([
      [1, [30], ['person']],
      [2, [30]],
    ]);
  });
});

describe('offsets', () => {
  test('move by compare-and-set in the one request that deletes and inserts', async () => {
    const pool = await prepared();
    await pool.sink.apply(batchOf(SCHEMA, [FULL]));
    expect(pool.statements.at(-1)).toMatch(
      /BEGIN TRANSACTION;\nUPDATE .* WHEN 0 THEN 9 WHEN 1 THEN 2 END\n.*owner_id = .*partition_id = 0 AND next_offset = 5.*partition_id = 1 AND next_offset IS NULL.*\nIF .* = 2\nBEGIN\nDELETE [^]*INSERT [^]*COMMIT/,
    );
  });

  test('are returned by a claim, and refused in a newer format', async () => {
    const pool = await open();
    pool.overrides = [
      [
        /^SELECT partition_id/,
        [
          [0, '4000000000', 1],
          [1, null, 1],
        ],
      ],
    ];
    expect(await pool.sink.claim([0, 1])).toEqual(new Map([[0, 4_000_000_000]]));
    pool.overrides = [[/^SELECT partition_id/, [[0, '1', 2]]]];
    await expect(pool.sink.claim([0])).rejects.toMatchObject({ code: 'SYNAPSE_OFFSETS_FORMAT' });
  });

  test.each([
    ['another owner', [['fenced']], 'SINK_FENCED', 'retry'],
    ['a missing grant', [['failed', 229, 'The DELETE permission was denied']], 'SYNAPSE_DENIED', 'stop'],
    ['a deadlock', [['failed', 1205, 'Transaction was deadlocked']], 'SYNAPSE_UNAVAILABLE', 'retry'],
    ['no outcome', [], 'SYNAPSE_UNAVAILABLE', 'retry'],
    ['a lost connection', 'hang up', 'SYNAPSE_UNAVAILABLE', 'retry'],
  ])('are not taken as stored after %s', async (_, answer, code, action) => {
    const pool = await prepared();
    pool.overrides.push([/^BEGIN TRY/, answer]);
    await expect(pool.sink.apply(batchOf(SCHEMA, []))).rejects.toMatchObject({ code, action });
  });
});

describe('reading back', () => {
  const selected = [
    '9223372036854775807',
    true,
    '-128',
    0.5,
    0.1,
    PRICE,
    'Zoë 仿 😀',
    Buffer.from([0, 255]),
    '0001-01-01T00:00:00+00:00',
    `${TIME}+00:00`,
    '["1152921504606846976",null]',
  ];

  test('a scan streams exact values in batches, and may be left early', async () => {
    const pool = await open();
    pool.overrides.push([/ AS c0/, Array(4500).fill(selected)]);
    const sizes = [];
    for await (const rows of pool.sink.scan(SCHEMA)) sizes.push(rows.length);
    expect(sizes).toEqual([2000, 2000, 500]);
    for await (const rows of pool.sink.scan(SCHEMA)) {
      expect(rows[0]).toEqual(FULL);
      break;
    }
  });

  test('a lookup asks for its keys only', async () => {
    const pool = await open();
    pool.overrides.push([/ AS c0/, [selected]]);
    expect(await pool.sink.lookup(SCHEMA, [[1n], [2n]])).toEqual([FULL]);
    expect(pool.statements.at(-1)).toMatch(/WHERE \(\[plays\].\[id\] = 1\)\s+OR \(\[plays\].\[id\] = 2\);$/);
  });

  test('nested values come back from their JSON as they were', () => {
    const fields: [ColumnType, Value][] = [
      [
        { kind: 'map', key: { kind: 'string' }, value: { kind: 'int' } },
        [
          ['b', 1],
          ['10', 2],
          ['2', null],
          ['__proto__', 3],
        ],
      ],
      [
        { kind: 'map', key: { kind: 'date' }, value: { kind: 'float' } },
        [
          [-1, Math.fround(0.1)],
          [0, NaN],
        ],
      ],
      [{ kind: 'json' }, '{"n":12345678901234567890.10}'],
      [{ kind: 'binary' }, Buffer.from([1])],
      [{ kind: 'timestamp' }, -1n],
    ];
    const type: ColumnType = { kind: 'struct', fields: fields.map(([type], i) => ({ name: `f${i}`, type })) };
    const value = fields.map(([, value]) => value);
    expect(valueFromJson(valueToJson(value, type), type)).toEqual(value);
  });
});

describe('the connection', () => {
  test('check tries the pool, the table, the staging folder and the grants', async () => {
    const pool = await open();
    const findings = await pool.sink.check(schemaOf([ID]));
    expect(findings.map(({ subject, outcome }) => `${subject}: ${outcome}`)).toEqual([
      'connection: ok',
      'type fit: ok',
      'other columns: warning',
      'staging: ok',
      'permission to write: ok',
    ]);
    expect(await pool.files()).toEqual([]);
    pool.overrides.push([/EngineEdition/, [[11]]]);
    expect(await pool.sink.check(SCHEMA)).toMatchObject([
      { outcome: 'failed', detail: expect.stringContaining('not a dedicated') },
    ]);
  });

  test('a refused sign-in stops the sink', async () => {
    const pool = await open();
    pool.server.refuseLogin = true;
    await expect(pool.sink.prepare(SCHEMA)).rejects.toMatchObject({
      code: 'SYNAPSE_SIGN_IN_FAILED',
      action: 'stop',
    });
  });

  test('no credentials go to a server that declines to encrypt', async () => {
    const pool = await open(EVERY_TYPE, { server: 'localhost' });
    await expect(pool.sink.prepare(SCHEMA)).rejects.toThrow(/SYNAPSE_TLS.*declined to encrypt/);
    expect(pool.server.logins).toBe(0);
  });

  test('shutdown cancels a statement that gets no answer', async () => {
    const pool = await prepared();
    pool.overrides.push([/batch_id =/, 'silence']);
    const applying = pool.sink.apply(batchOf(SCHEMA, []));
    while (pool.sent('batch_id =').length === 0) await new Promise((resolve) => setTimeout(resolve, 5));
    pool.scope.abort();
    await expect(applying).rejects.toMatchObject({ name: 'AbortError' });
  });
});

test.each([
  [{ table: 'a.b.c' }, /schema.table/],
  [{ table: '#temp' }, /temporary/],
  [{ textLength: 'max' }, /index: heap/],
  [{ staging: { path: 's3://bucket/tmp' } }, /abfss/],
  [{ staging: { path: 'az://box/a*' } }, /only letters/],
])('the config %j is refused with its fix', (wrong, fix) => {
  const options = {
    server: 'host',
    database: 'd',
    auth: { type: 'sql', username: 'u', password: 'a-test-password' },
    table: 't',
    staging: { path: 'az://box/tmp' },
  };
  expect(synapseSink.options.safeParse(options).success).toBe(true);
  expect(synapseSink.options.safeParse({ ...options, ...wrong }).error?.issues[0].message).toMatch(fix);
});

describe("a new column with the name of one of the application's", () => {
  const TABLE: Pairing[] = [ID, ['notes', { kind: 'string' }, 'nvarchar', [8000]]];

  test('stops the sink while that holds values, and is noted as its own once it is empty', async () => {
    const pool = await open(TABLE);
    pool.overrides.push(
      [/AS id;$/, [[7]]],
      [/^SELECT stream FROM/, [['id']]],
      [/\[notes\] IS NOT NULL/, [[1]]],
    );
    await expect(pool.sink.prepare(schemaOf(TABLE))).rejects.toThrow(/new column "notes"/);
    expect(await pool.sink.check(schemaOf(TABLE))).toContainEqual(
      expect.objectContaining({ subject: 'type fit', outcome: 'failed' }),
    );
    pool.overrides.pop();
    await pool.sink.prepare(schemaOf(TABLE));
    expect(pool.sent("SELECT N'', N''")).toEqual([
      expect.stringMatching(/\nSELECT N'', N'', N'notes', 0, N'', 1;$/),
    ]);
  });
});

test('a plan sends only queries, and gives the statements that prepare then runs', async () => {
  const pool = await open();
  pool.columns = EVERY_TYPE.length - 2;
  const { statements } = await pool.sink.plan!(SCHEMA);
  expect(pool.statements.filter((sql) => /CREATE|ALTER|INSERT|UPDATE|DELETE/.test(sql))).toEqual([]);
  await pool.sink.prepare(SCHEMA);
  expect(statements).toHaveLength(3);
  expect(statements).toEqual(pool.statements.filter((sql) => /CREATE|ALTER/.test(sql)));
});

describe('a drop', () => {
  const { drop, reaches } = synapseSink.storedOffsets;
  const LOOK = /^SELECT OBJECT_ID/;
  const writesOf = ({ statements }) =>
    statements.filter((sql) => /CREATE|DROP|INSERT|UPDATE|DELETE/.test(sql));

  test("deletes the offsets of the sink's own stream, and nothing else", async () => {
    const pool = await open();
    pool.overrides.push([LOOK, [[7]]]);
    await drop(pool.settings, { ...pool.context, pipeline: "it's" });
    expect(writesOf(pool)).toEqual([
      "DELETE FROM [radio].[plays_tailrace] WHERE pipeline = N'it''s' AND sink = N'warehouse' AND stream = N'stream-1';",
    ]);
  });

  test('writes nothing where there is no table of offsets, and fails if the pool refuses the delete', async () => {
    const pool = await open();
    await drop(pool.settings, pool.context);
    expect(writesOf(pool)).toEqual([]);
    pool.overrides.push(
      [LOOK, [[7]]],
      [/^DELETE/, { number: 229, message: 'The DELETE permission was denied.' }],
    );
    await expect(drop(pool.settings, pool.context)).rejects.toThrow('DELETE permission');
  });

  test('goes only through a sink of the same table', async () => {
    const { settings } = await open();
    const other = { ...settings, table: { ...settings.table, name: 'other' } };
    const target = synapseSink.describe(settings);
    expect([reaches(settings, target), reaches(other, target)]).toEqual([true, false]);
  });
});
