// What every store does, on a local server or a real one.
import { randomBytes } from 'node:crypto';

export const BYTES = randomBytes(300_000);

export async function all(items) {
  const found = [];
  for await (const item of items) found.push(item);
  return found;
}
export const paths = async (store, ...args) => (await all(store.list(...args))).map(({ path }) => path);
export const text = async (store, ...args) => (await store.read(...args))?.toString();
export const failure = (work) =>
  work.then(
    () => Promise.reject(new Error('It succeeded.')),
    (error) => error,
  );

/** `open` gives a new, empty store. */
export function itConformsAsStore(open) {
  let store;
  beforeEach(async () => void (store = await open()));

  it('tells an absent file or a folder from an empty file', async () => {
    await store.put('a/empty', '');
    expect(await text(store, 'a/empty')).toBe('');
    for (const path of ['b', 'a', '', 'a/b/c']) {
      expect([
        await store.stat(path),
        await store.read(path),
        await store.read(path, { range: { offset: 1 } }),
      ]).toEqual([undefined, undefined, undefined]);
    }
    expect(await paths(store, 'b')).toEqual([]);
  });

  it('reads a whole file, a stream and ranges', async () => {
    await store.put('big', BYTES);
    await store.put('digits', '0123456789');
    expect((await store.read('big')).equals(BYTES)).toBe(true);
    expect(Buffer.concat(await all(await store.stream('big'))).equals(BYTES)).toBe(true);
    const ranges = [[0, 1], [2, 3], [7], [8, 50], [10, 5], [99], [3, 0]];
    const read = ranges.map(([offset, length]) => text(store, 'digits', { range: { offset, length } }));
    expect(await Promise.all(read)).toEqual(['0', '234', '789', '89', '', '', '']);
  });

  it('gives the same facts in a listing as for one file, and notices a new version', async () => {
    await store.put('file', 'one');
    const info = await store.stat('file');
    expect(info).toMatchObject({ path: 'file', size: 3 });
    expect(new Date(info.modifiedMs).getFullYear()).toBeGreaterThan(2020);
    expect(await all(store.list(''))).toEqual([info]);
    expect(await text(store, 'file', { etag: info.etag })).toBe('one');
    await store.put('file', 'other');
    expect((await failure(store.read('file', { etag: info.etag }))).code).toBe('STORAGE_FILE_CHANGED');
  });

  it('names the folders in a folder, and no files', async () => {
    const names = ['a', 'a b', 'a.b', 'größe', 'z'];
    await Promise.all(
      [...names.map((name) => `lake/${name}/0`), 'lake/a/log/0', 'lake/file'].map((path) =>
        store.put(path, 'x'),
      ),
    );
    expect((await store.folders('lake')).sort()).toEqual(names);
    expect([await store.folders(''), await store.folders('none')]).toEqual([['lake'], []]);
  });

  it('lists in pages and in order, with or without subfolders, after a given path', async () => {
    const logs = Array.from({ length: 8 }, (_, n) => `log/0${n}.json`);
    await Promise.all([...logs, 'log/sub/x', 'log2/y', 'top'].map((path) => store.put(path, 'x')));
    expect(await paths(store, 'log')).toEqual(logs);
    expect(await paths(store, '')).toEqual(['top']);
    expect(await paths(store, 'log/', { recursive: true })).toEqual([...logs, 'log/sub/x']);
    expect(await paths(store, 'log', { startAfter: 'log/03.json' })).toEqual(logs.slice(4));
    expect(await paths(store, 'log', { startAfter: 'log/03' })).toEqual(logs.slice(3));
    expect(await paths(store, '', { recursive: true, startAfter: 'log/06.json' })).toEqual([
      logs[7],
      'log/sub/x',
      'log2/y',
      'top',
    ]);
  });

  it.each(['day=2024-01-01 10%3A00/a+b.parquet', "x/ü😀 #?&=;'[*].txt"])(
    'keeps the name %s',
    async (path) => {
      await store.put(path, path);
      expect(await text(store, path)).toBe(path);
      expect(await paths(store, '', { recursive: true })).toEqual([path]);
    },
  );

  it('lets exactly one of many writers create a file', async () => {
    const won = await Promise.all(
      ['a', 'b', 'c', 'd', 'e'].map((data) => store.putIfAbsent('log/0.json', data)),
    );
    expect(won.filter(Boolean)).toHaveLength(1);
    const winner = 'abcde'[won.indexOf(true)];
    expect(await store.putIfAbsent('log/0.json', winner)).toBe(false);
    expect(await text(store, 'log/0.json')).toBe(winner);
    expect(await paths(store, '', { recursive: true })).toEqual(['log/0.json']);
  });

  it('deletes a file, twice without complaint', async () => {
    await store.put('file', 'x');
    await store.delete('file');
    await store.delete('file');
    expect(await store.stat('file')).toBeUndefined();
  });
}
