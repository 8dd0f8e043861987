import { cosmosSink } from '#libs/connectors/cosmos/sink';
import { Change, SchemaCodecs, type Sink } from '#libs/contracts/sink';
import { limitSettings } from '#libs/core/config';
import { silentLogger } from '#libs/core/errors';
import { contentsOf, DATABASE, startCosmosAccount, type CosmosAccount } from '#test/cosmos';
import { eventually } from '#test/project';
import { uniqueName } from '#test/stack';
import { afterAll, afterEach, beforeAll, describe, expect, it } from '@jest/globals';
import { BatchSize } from '../src/batch-size.js';

let account: CosmosAccount;
const opened: Sink[] = [];
beforeAll(async () => void (account = await startCosmosAccount()));
afterEach(async () => {
  account.standIn.heal();
  await Promise.all(opened.splice(0).map((sink) => sink.close()));
});
afterAll(() => account.stop());

const schemaOf = (kinds: object, key = [0]) => ({
  columns: Object.entries(kinds).map(([name, kind]) => ({ name, type: { kind } })),
  key,
});
const PEOPLE = schemaOf({ id: 'string', name: 'string' });

async function open({
  container = uniqueName('c'),
  schema = PEOPLE,
  pipeline = 'people',
  prepare = true,
  ...keys
} = {}) {
  const options = cosmosSink.options.parse({ ...account.keysOf(container), create: true, ...keys });
  const sink = await cosmosSink.open(options, {
    pipeline,
    sink: 'web',
    stream: 'one',
    share: 1,
    folder: '.',
    limits: limitSettings.parse({}),
    log: silentLogger,
    signal: new AbortController().signal,
  });
  opened.push(sink);
  if (prepare) await sink.prepare(schema);
  const codecs = new SchemaCodecs(schema);
  const app = account.database.container(container);
  async function apply(version: number, entries: unknown[][], epoch = 1_800_000_000) {
    const parked: string[] = [];
    const changes = entries.map(([key, row]) =>
      Change.of(codecs, { order: { epoch, version }, time: 0 }, key, row),
    );
    const park = async (refusals) => void parked.push(...refusals.map(({ code }) => code));
    await sink.apply({ changes, from: new Map(), to: new Map(), park });
    return parked.sort();
  }
  return {
    sink,
    app,
    container,
    apply,
    put: (version: number, ...rows: unknown[][]) =>
      apply(
        version,
        rows.map((row) => [schema.key.map((at) => row[at]), row]),
      ),
    remove: (version: number, ...key: unknown[]) => apply(version, [[key, null]]),
    contents: () => contentsOf(app),
    /** Reads a document, changes it and writes it back, as an application does. */
    async edit(id: string, change: (document) => object) {
      await app.item(id, id).replace(change((await app.item(id, id).read()).resource));
    },
    async scan() {
      const rows = [];
      for await (const page of sink.scan(schema)) rows.push(...page);
      return rows.sort();
    },
  };
}

async function requestsOf(work: () => Promise<unknown>) {
  account.standIn.requests.length = 0;
  await work();
  return account.standIn.requests.map(({ kind }) => kind);
}

describe('the newer version', () => {
  it('wins over an older row, an older delete and an older epoch', async () => {
    const { put, remove, apply, contents } = await open();
    await put(5, ['a', 'new']);
    await put(4, ['a', 'old']);
    await remove(4, 'a');
    await apply(99, [[['a'], ['a', 'older epoch']]], 1_700_000_000);
    expect(await contents()).toEqual([{ id: 'a', name: 'new' }]);
  });

  it('wins when a stalled write lands after it', async () => {
    const stalled = await open();
    await stalled.put(1, ['a', 'first']);
    const fault = account.standIn.inject({ match: ({ kind }) => kind === 'replace', hold: 3_600_000 });
    const late = stalled.put(2, ['a', 'stalled']);
    await fault.reached;
    await (await open({ container: stalled.container })).put(3, ['a', 'newest']);
    fault.remove();
    await late;
    expect(await stalled.contents()).toEqual([{ id: 'a', name: 'newest' }]);
  });

  it('is written again at equal order if the application changed it, whether or not the stamp was kept', async () => {
    const { put, edit, contents } = await open();
    await put(5, ['a', 'A'], ['b', 'B']);
    await edit('a', (document) => ({ ...document, name: 'edited' }));
    await edit('b', () => ({ id: 'b', name: 'replaced' }));
    await put(5, ['a', 'A'], ['b', 'B']);
    expect((await contents()).map(({ name }) => name)).toEqual(['A', 'B']);
  });

  it('is not judged by a stamp that was copied from another document', async () => {
    const { put, app, scan } = await open();
    await put(9, ['a', 'A']);
    await app.items.create({ ...(await app.item('a', 'a').read()).resource, id: 'b' });
    await put(1, ['b', 'B']);
    expect(await scan()).toContainEqual(['b', 'B']);
  });

  it('stops at a stamp of a newer format', async () => {
    const { put, app } = await open();
    await app.items.create({ id: 'a', _tailrace: { format: 2 } });
    await expect(put(1, ['a', 'A'])).rejects.toMatchObject({ code: 'COSMOS_STAMP_TOO_NEW', action: 'stop' });
  });
});

describe('request units', () => {
  it('go to one create for a new row, a read and a replace for a changed one, and a read for a replay', async () => {
    const { put } = await open();
    const rows = (name: string) => Array.from({ length: 10 }, (_, i) => [`k${i}`, name]);
    expect(await requestsOf(() => put(1, ...rows('first')))).toEqual(Array(10).fill('create'));
    await put(2, ...rows('second'));
    expect(await requestsOf(() => put(3, ['k0', 'third']))).toEqual(['read', 'replace']);
    expect(await requestsOf(() => put(3, ['k0', 'third']))).toEqual(['read']);
  });

  it('bound a batch to a few seconds of the budget', async () => {
    const { sink, put } = await open({ create: { throughput: 1000 }, throttle: { throughputFraction: 0.3 } });
    expect(sink.batchRows!()).toBe(75);
    await put(1, ['a', 'A']);
    expect(sink.throttleUse!()).toBeGreaterThan(0);
  });

  it('bound a batch with no budget to what the container has been seen to take', async () => {
    expect((await open()).sink.batchRows!()).toBe(200);
    const size = new BatchSize();
    const after = (rows: number, seconds: number) => (size.observe(rows, seconds), size.rows);
    expect([after(10, 0.001), after(200, 0.1), after(800, 0.4), after(0, 0)]).toEqual([200, 800, 3200, 3200]);
    expect([after(3200, 8), after(1200, 60)]).toEqual([1200, 200]);
  });
});

const range = (count: number) => Array.from({ length: count }, (_, i) => i);
const people = (count: number, name: string) => range(count).map((i) => [`k${1000 + i}`, name]);
const documentsOf = (rows: unknown[][]) => rows.map(([id, name]) => ({ id, name }));
const USERS = schemaOf({ id: 'string', tenant: 'string', email: 'string' }, [0, 1]);

describe('batches', () => {
  it.each([
    ['hash version 1', { paths: ['/id'] }],
    ['hash version 2', { paths: ['/id'], version: 2 }],
  ])('take new, changed and deleted rows in few requests, under %s', async (_, partitionKey) => {
    const { id } = await account.createContainer([], { partitionKey });
    const { put, apply, contents } = await open({ container: id });
    await put(1, ['first', 'A']);
    expect(await requestsOf(() => put(1, ...people(160, 'new')))).toEqual(Array(2).fill('batch'));
    await put(2, ...people(160, 'changed'));
    expect(await requestsOf(() => put(3, ...people(160, 'é')))).toEqual(Array(4).fill('batch'));
    expect(await contents()).toEqual(documentsOf([['first', 'A'], ...people(160, 'é')]));
    const deletes = people(160, '').map(([key]) => [[key], null]);
    expect(await requestsOf(() => apply(4, deletes))).toEqual(Array(4).fill('batch'));
    expect(await contents()).toHaveLength(1);
  });

  it('that stall lose to newer rows and tombstones', async () => {
    const stalled = await open({ deletes: 'tombstone' });
    const rows = people(60, 'stalled');
    await stalled.put(1, ...people(30, 'first'));
    const fault = account.standIn.inject({ match: ({ writes }) => writes, hold: 3_600_000, times: 2 });
    const late = stalled.put(2, ...rows);
    await eventually(() => fault.hits === 2);
    const newer = await open({ container: stalled.container, deletes: 'tombstone' });
    await newer.apply(
      3,
      rows.map(([key], i) => [[key], i % 2 ? null : [key, 'newest']]),
    );
    fault.remove();
    expect(await late).toEqual([]);
    expect(await stalled.scan()).toEqual(people(60, 'newest').filter((_, i) => i % 2 === 0));
  });

  it('lose no row to 429s inside them or to a split', async () => {
    const { put, container, contents } = await open();
    await put(1, ...people(60, 'first'));
    account.standIn.split(DATABASE, container);
    account.standIn.storm(0.3, 1);
    account.standIn.requests.length = 0;
    expect(await put(2, ...people(120, 'second'))).toEqual([]);
    account.standIn.heal();
    expect(account.standIn.requests.map(({ status }) => status)).toEqual(expect.arrayContaining([207, 410]));
    expect(await contents()).toEqual(documentsOf(people(120, 'second')));
  });

  it('park only the row that is refused, and stay within the size of a request', async () => {
    const { id } = await account.createContainer(['/tenant'], { defaultTtl: -1 });
    const schema = schemaOf({ id: 'string', tenant: 'string', ttl: 'int', body: 'string' }, [0, 1]);
    const { put, contents } = await open({ container: id, schema });
    const rows = range(40).map((i) => [`k${i}`, 't', i === 7 ? -5 : -1, 'x'.repeat(60_000)]);
    account.standIn.requests.length = 0;
    expect(await put(1, ...rows)).toEqual(['COSMOS_ITEM_INVALID']);
    expect(account.standIn.requests.map(({ status }) => status)).not.toContain(413);
    expect(await contents()).toHaveLength(39);
  });

  it('give way to single reads for an identity that may not send them', async () => {
    const { put, sink } = await open();
    const rows = people(40, 'A');
    await put(1, ...rows);
    account.standIn.inject({ match: ({ kind }) => kind === 'batch', status: 401, times: Infinity });
    const keys = rows.map(([key]) => [key]);
    expect((await sink.lookup(PEOPLE, keys)).sort()).toEqual(rows);
  });
});

describe('the budget', () => {
  it("leaves the application its share of a physical partition that takes all of one tenant's rows", async () => {
    const throttled = await startCosmosAccount({ throttles: true, ranges: 10 });
    try {
      const { id } = await throttled.createContainer(['/tenant'], { throughput: 10_000 });
      const throttle = { throughputFraction: 0.5 };
      const keys = { ...throttled.keysOf(id), schema: USERS, throttle };
      const { put, sink } = await open(keys);
      const begun = performance.now();
      await put(1, ...range(150).map((i) => [`u${i}`, 'big', `${i}@example.com`]));
      // What may be saved up, and what is under way, come to less than a second's worth.
      const allowed = 500 * ((performance.now() - begun) / 1000 + 1);
      expect(throttled.standIn.charged(({ writes }) => writes)).toBeLessThan(allowed);
      expect(throttled.standIn.requests.map(({ status }) => status)).not.toContain(429);
      expect(sink.batchRows!()).toBeLessThan((3 * 500) / 6);
    } finally {
      await throttled.stop();
    }
  });
});

describe('unique keys', () => {
  const user = (i: number, mail = i) => [`u${i}`, 't', `${mail}@example.com`];
  async function openUnique(keys = {}, paths = ['/email']) {
    const uniqueKeyPolicy = { uniqueKeys: [{ paths }] };
    const { id } = await account.createContainer(['/tenant'], { defaultTtl: -1, uniqueKeyPolicy });
    return open({ container: id, schema: USERS, ...keys });
  }

  it.each([3, 30])('park the duplicate among %i createOnly rows, and not one that exists', async (count) => {
    const { put, contents } = await openUnique({ strategy: 'createOnly' });
    await put(1, user(0));
    expect(await put(2, ...range(count).map((i) => user(i)), user(99, 0))).toEqual(['COSMOS_UNIQUE_KEY']);
    expect(await contents()).toHaveLength(count);
  });

  it('are not blamed for a document that a lagging replica lacks', async () => {
    const { put } = await openUnique({ strategy: 'createOnly' });
    await put(1, user(0));
    account.standIn.inject({ match: ({ kind }) => kind === 'read', status: 404, times: 3 });
    expect(await put(2, user(0))).toEqual([]);
  });

  it.each(['overwrite', 'merge'])(
    'allow many tombstones with %s, which free their values',
    async (strategy) => {
      const { put, remove, scan } = await openUnique({ strategy, deletes: 'tombstone' });
      await put(1, user(0), user(1), user(2));
      for (const id of ['u0', 'u1', 'u2', 'never written']) expect(await remove(2, id, 't')).toEqual([]);
      expect(await put(3, user(3, 0), ['u4', 't', null], user(1))).toEqual([]);
      await put(1, user(2));
      expect(await scan()).toEqual([user(1), user(3, 0), ['u4', 't', null]]);
    },
  );

  it('allow tombstones where they cover a nested field, or only columns of the key', async () => {
    const schema = schemaOf({ code: 'int', tenant: 'string', n: 'int' }, [0, 1, 2]);
    for (const paths of [['/tenant', '/contact/email'], ['/code']]) {
      const { put, remove } = await openUnique({ schema, deletes: 'tombstone' }, paths);
      expect([...(await remove(1, 7, 't', 1)), ...(await remove(1, 7, 't', 2))]).toEqual([]);
      expect(await put(2, [7, 't', 3])).toEqual([]);
    }
  });

  it('let values pass along a chain of rows in one batch', async () => {
    const { put, scan } = await openUnique();
    await put(1, ...range(4).map((i) => user(i)));
    const shifted = range(4).map((i) => user(i, i + 1));
    expect(await put(2, ...shifted)).toEqual([]);
    expect(await scan()).toEqual(shifted);
  });

  it.each(['overwrite', 'merge'])(
    'let rows swap and rotate values with %s, and park only a duplicate',
    async (strategy) => {
      const { app, put, scan, contents } = await openUnique({ strategy });
      await put(1, ...range(7).map((i) => user(i)), ['u7', 't', null]);
      await app.item('u0', 't').patch([{ op: 'add', path: '/note', value: 'theirs' }]);
      const moved = [user(0, 1), user(1, 0), user(2, 3), user(3, 4), user(4, 2)];
      const withNull = [['u6', 't', null], user(7, 6)];
      expect(await put(2, ...moved, user(5, 0), ...withNull)).toEqual(['COSMOS_UNIQUE_KEY']);
      expect(await scan()).toEqual([...moved, user(5), ...withNull]);
      expect((await contents())[0].note).toBe(strategy === 'merge' ? 'theirs' : undefined);
    },
  );

  it('change nothing in a swap if a newer row gets in first', async () => {
    const { container, put, scan } = await openUnique();
    const other = await open({ container, schema: USERS });
    await put(1, user(0), user(1));
    const held = account.standIn.inject({ match: ({ kind }) => kind === 'batch', hold: Infinity });
    const swapping = put(2, user(0, 1), user(1, 0));
    await held.reached;
    await other.put(3, user(1, 9));
    held.remove();
    await swapping;
    expect(await scan()).toEqual([user(0), user(1, 9)]);
  });

  it('let the halves of a swap through that never meet, once one document has an unused value', async () => {
    const { app, put, scan } = await openUnique();
    await put(1, user(0), user(1));
    const retry = async () => [...(await put(2, user(0, 1))), ...(await put(2, user(1, 0)))];
    expect(await retry()).toHaveLength(2);
    await app.item('u1', 't').patch([{ op: 'set', path: '/email', value: 'unused' }]);
    expect(await retry()).toEqual([]);
    expect(await scan()).toEqual([user(0, 1), user(1, 0)]);
  });
});

describe('deletes', () => {
  it('forget the version when hard', async () => {
    const { put, remove, contents } = await open();
    await put(1, ['a', 'A']);
    await remove(2, 'a');
    expect(await contents()).toEqual([]);
    await put(1, ['a', 'A']);
    expect(await contents()).toHaveLength(1);
  });

  it('are not lost to a replica that has not seen the document yet', async () => {
    const { put, remove, contents } = await open();
    await put(1, ['a', 'A']);
    account.standIn.inject({ match: ({ kind }) => kind === 'read', status: 404 });
    await remove(2, 'a');
    expect(await contents()).toEqual([]);
  });

  it('hold off older rows as tombstones, and give way to newer ones', async () => {
    const { put, remove, contents, scan } = await open({ deletes: 'tombstone', tombstoneTtl: '1h' });
    await remove(2, 'a');
    await put(1, ['a', 'stalled']);
    expect(await contents()).toEqual([{ id: 'a', _deleted: true, ttl: 3600 }]);
    expect(await scan()).toEqual([]);
    await put(3, ['a', 'back']);
    expect(await contents()).toEqual([{ id: 'a', name: 'back' }]);
  });

  it('cannot be tombstones in a container that never expires them', async () => {
    const { id } = await account.createContainer();
    await expect(open({ container: id, deletes: 'tombstone' })).rejects.toMatchObject({
      code: 'COSMOS_TTL_OFF',
    });
  });
});

describe('strategies', () => {
  it("merge keeps the application's fields, through a concurrent edit and a delete", async () => {
    const { put, remove, app, edit, contents, scan } = await open({ strategy: 'merge' });
    await app.items.create({ id: 'a', cart: 1 });
    expect(await scan()).toEqual([]);
    const fault = account.standIn.inject({ match: ({ kind }) => kind === 'replace', hold: 3_600_000 });
    const merging = put(1, ['a', 'A']);
    await fault.reached;
    await edit('a', (document) => ({ ...document, cart: 2 }));
    fault.remove();
    await merging;
    expect(await contents()).toEqual([{ id: 'a', cart: 2, name: 'A' }]);
    expect(await scan()).toEqual([['a', 'A']]);
    await remove(2, 'a');
    await put(1, ['a', 'stalled']);
    expect(await contents()).toEqual([{ id: 'a', cart: 2 }]);
    expect(await scan()).toEqual([]);
  });

  it('merge lets two pipelines share a document, each with its own order, until both have left', async () => {
    const names = await open({ strategy: 'merge' });
    const schema = schemaOf({ id: 'string', score: 'int' });
    const scores = await open({ strategy: 'merge', container: names.container, pipeline: 'scores', schema });
    await names.put(900, ['a', 'A']);
    await scores.put(2, ['a', 7]);
    await names.put(899, ['a', 'stalled']);
    expect(await names.contents()).toEqual([{ id: 'a', name: 'A', score: 7 }]);
    await names.remove(901, 'a');
    expect(await names.contents()).toEqual([{ id: 'a', score: 7 }]);
    await scores.remove(3, 'a');
    expect(await names.contents()).toEqual([]);
  });

  it('merge takes back a field that has left the overflow column', async () => {
    const schema = schemaOf({ id: 'string', _extra: 'json' });
    const { put, app, contents, scan } = await open({ strategy: 'merge', schema });
    await app.items.create({ id: 'a', cart: 1 });
    await put(1, ['a', '{"x":1,"y":2}']);
    await put(2, ['a', '{"y":3}']);
    expect(await contents()).toEqual([{ id: 'a', cart: 1, y: 3 }]);
    expect(await scan()).toEqual([['a', '{"y":3}']]);
  });

  it('createOnly neither changes nor deletes a document', async () => {
    const { put, remove, contents } = await open({ strategy: 'createOnly' });
    await put(1, ['a', 'first']);
    await put(2, ['a', 'second']);
    await remove(3, 'a');
    expect(await contents()).toEqual([{ id: 'a', name: 'first' }]);
  });
});

describe('keys', () => {
  it('may be composite, hold forbidden characters and feed a hierarchical partition key', async () => {
    const schema = schemaOf({ tenant: 'string', n: 'long', v: 'int' }, [0, 1]);
    const { put, remove, scan, sink, contents } = await open({
      schema,
      partitionKey: ['/tenant', '/n', '/id'],
    });
    const rows = ['a/b', 'a?b#', 'é\\ ', '', '50%2F'].map((tenant, i) => [
      tenant,
      2n ** 53n - 2n + BigInt(i),
      i,
    ]);
    expect(await put(1, ...rows)).toEqual([]);
    expect(await scan()).toEqual(rows.toSorted());
    expect(await sink.lookup(schema, [rows[1].slice(0, 2), ['none', 1n]])).toEqual([rows[1]]);
    for (const [tenant, n] of rows.slice(1)) await remove(2, tenant, n);
    expect(await contents()).toEqual([
      { id: 'a~2Fb|9007199254740990', tenant: 'a/b', n: 9007199254740990, v: 0 },
    ]);
  });

  it('from another container keep their id and a nested partition key of any type', async () => {
    const schema = schemaOf(
      { id: 'string', 'address.city': 'string', address: 'json', _extra: 'json' },
      [0, 1],
    );
    const { put, remove, scan, contents } = await open({ schema, partitionKey: '/address/city' });
    const rows = [
      ['a~2F', '7', '{"city":"7","zip":1}', null],
      ['a~2F', '~json:7', '{"city":7}', null],
      ['a~2F', '~json:null', '{"city":null}', null],
      ['a~2F', '~json:', null, '{"address":null}'],
    ];
    expect(await put(1, ...rows)).toEqual([]);
    expect(await scan()).toEqual(rows.toSorted());
    for (const [id, city] of rows.slice(1)) await remove(2, id, city);
    expect(await contents()).toEqual([{ id: 'a~2F', address: { city: '7', zip: 1 } }]);
  });

  it('must cover the partition key, and nothing is created otherwise', async () => {
    const container = uniqueName('c');
    await expect(open({ container, partitionKey: '/name' })).rejects.toMatchObject({
      code: 'CONFIG_COSMOS_PARTITION_KEY',
      message: expect.stringContaining('Add "name" to the key'),
    });
    await expect(open({ container, create: false })).rejects.toMatchObject({
      code: 'COSMOS_CONTAINER_NOT_FOUND',
    });
  });

  it("must agree with the container's partition key", async () => {
    const { id } = await account.createContainer(['/tenant']);
    await expect(open({ container: id, partitionKey: '/id' })).rejects.toThrow('is partitioned by [/tenant]');
  });

  it.each(['id', '_ts', '_tailrace'])('leave no room for another column named %s', async (name) => {
    const schema = schemaOf({ code: 'string', [name]: 'string' });
    await expect(open({ schema })).rejects.toMatchObject({ code: 'CONFIG_COSMOS_COLUMN' });
  });
});

describe('a key that changed its type', () => {
  const retyped = (from: string, to: string) => ({
    columns: [{ name: 'code', type: { kind: to }, formerTypes: [{ kind: from }], retypings: 1 }],
    key: [0],
  });

  it('leaves no document of the pipeline under a partition key of the old type', async () => {
    const before = await open({ schema: schemaOf({ code: 'int' }), partitionKey: '/code' });
    await before.put(1, [1]);
    await before.app.items.create({ id: '2', code: 2 });
    const after = await open({ schema: retyped('int', 'string'), container: before.container });
    await after.put(2, ['1']);
    expect(await after.contents()).toEqual([
      { id: '1', code: '1' },
      { id: '2', code: 2 },
    ]);
  });

  it('deletes the documents whose key the new type cannot hold', async () => {
    const before = await open({ schema: schemaOf({ code: 'string' }) });
    await before.put(1, ['1'], ['one']);
    const after = await open({ schema: retyped('string', 'int'), container: before.container });
    expect((await after.contents()).map(({ id }) => id)).toEqual(['1']);
  });
});

describe('jsonColumns', () => {
  it("is asked for before a row that came back from Delta turns the application's object into text", async () => {
    const schema = schemaOf({ id: 'string', address: 'string', _extra: 'string' });
    const { put, app, contents } = await open({ schema });
    await app.items.create({ id: 'a', address: { city: 'City 1' } });
    expect(await put(1, ['a', '{"city":"City 1"}', null])).toEqual(['COSMOS_FIELD_FLATTENED']);
    expect(await contents()).toEqual([{ id: 'a', address: { city: 'City 1' } }]);
  });

  it('writes a string column as the JSON that it spells, and refuses a name that is none', async () => {
    const { put, contents } = await open({ jsonColumns: 'name' });
    await put(1, ['a', '{"first":"Customer 17"}']);
    expect(await contents()).toEqual([{ id: 'a', name: { first: 'Customer 17' } }]);
    await expect(open({ jsonColumns: 'nmae' })).rejects.toMatchObject({ code: 'CONFIG_COSMOS_COLUMN' });
  });
});

describe('a row that Cosmos DB cannot take', () => {
  it('is parked with its reason while the others flow', async () => {
    const { put, remove, contents } = await open({ schema: schemaOf({ id: 'string', body: 'json' }) });
    const parked = await put(
      1,
      ['large', JSON.stringify('é'.repeat(2 ** 20))],
      ['deep', '['.repeat(20_000) + ']'.repeat(20_000)],
      ['broken', '{'],
      ['k'.repeat(1024), '1'],
      ['fine', '1'],
    );
    expect(parked).toEqual([
      'COSMOS_ITEM_INVALID',
      'COSMOS_ITEM_INVALID',
      'COSMOS_ITEM_TOO_LARGE',
      'COSMOS_KEY_UNUSABLE',
    ]);
    expect(await remove(2, 'k'.repeat(1024))).toEqual([]);
    expect(await contents()).toEqual([{ id: 'fine', body: 1 }]);
  });

  it.each([
    ['COSMOS_UNIQUE_KEY', { status: 409 }],
    ['COSMOS_PARTITION_FULL', { status: 403, substatus: 1014 }],
    ['COSMOS_ITEM_INVALID', { status: 400 }],
  ])('is parked as %s', async (code, fault) => {
    const { put } = await open();
    account.standIn.inject({ match: ({ writes }) => writes, times: Infinity, ...fault });
    expect(await put(1, ['a', 'A'])).toEqual([code]);
  });

  it('is told from a container that has gone', async () => {
    const { put, remove, app } = await open();
    await app.delete();
    await expect(put(1, ['a', 'A'])).rejects.toMatchObject({ action: 'retry' });
    await expect(remove(1, 'a')).rejects.toMatchObject({ action: 'retry' });
  });
});

it("gives the container's identity, which a restore changes and a split does not", async () => {
  const { sink, container } = await open();
  const identity = await sink.identity!();
  const restore = account.standIn.backUp(DATABASE, container);
  account.standIn.split(DATABASE, container);
  expect(await sink.identity!()).toBe(identity);
  restore();
  expect(await sink.identity!()).not.toBe(identity);
});

describe('verification', () => {
  it("shows fields of the wrong type and added documents, and leaves out another pipeline's", async () => {
    const schema = schemaOf({ code: 'int', name: 'string' });
    const { put, edit, app, scan, container } = await open({ schema });
    await put(1, [1, null], [2, 'B']);
    await edit('1', (document) => ({ ...document, name: 5 }));
    await edit('2', (document) => ({ ...document, code: 77 }));
    await app.items.create({ id: '3', name: 'added' });
    await app.items.create({ id: 'settings' });
    await (await open({ container, pipeline: 'other' })).put(1, ['4', 'D']);
    expect(await scan()).toEqual([
      [1, '(not a string) 5'],
      [3, 'added'],
    ]);
  });

  it('normalizes rows to what a scan gives', async () => {
    const schema = schemaOf({ id: 'string', body: 'json', zero: 'double' });
    const { sink, put, scan } = await open({ schema });
    const row = ['a', '{ "n": 1.0, "big": 9007199254740993 }', -0];
    await put(1, row);
    expect(await scan()).toEqual([['a', '{"n":1,"big":"9007199254740993"}', 0]]);
    expect(await sink.normalize!(schema, [row])).toEqual(await scan());
  });

  it('checks a container without writing to it', async () => {
    const { id } = await account.createContainer();
    const { sink, contents } = await open({
      container: id,
      prepare: false,
      throttle: { requestUnitsPerSecond: 500 },
    });
    expect((await sink.check(PEOPLE)).map(({ outcome }) => outcome)).toEqual(Array(5).fill('ok'));
    account.standIn.inject({ match: ({ writes }) => writes, status: 403 });
    expect(await sink.check(PEOPLE)).toContainEqual(
      expect.objectContaining({ subject: 'permission to write', outcome: 'failed' }),
    );
    expect(await contents()).toEqual([]);
  });
});
