// Reads after the first bypass the SDK's middleware. The server here checks their signatures by Amazon's description.
import { openStore } from '#libs/platform/storage';
import { createHash, createHmac } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';

const auth = { type: 'accessKey', accessKeyId: 'id', secretAccessKey: 'secret', sessionToken: 'session' };
const CONTENT = 'abcdef';

function signatureOf({ method, url, headers }) {
  const [, scope, signed] = /Credential=id\/(\S+), SignedHeaders=(\S+),/.exec(headers.authorization)!;
  const [path, query = ''] = url.split('?');
  const lines = signed.split(';').map((name) => `${name}:${headers[name]}\n`);
  const canonical = [method, path, query, lines.join(''), signed, headers['x-amz-content-sha256']].join('\n');
  const digest = createHash('sha256').update(canonical).digest('hex');
  const text = ['AWS4-HMAC-SHA256', headers['x-amz-date'], scope, digest].join('\n');
  const hmac = (key, data) => createHmac('sha256', key).update(data).digest();
  return [...scope.split('/'), text].reduce(hmac, 'AWS4secret').toString('hex');
}

let region, seen, refusal, store;
const server = createServer((request, response) => {
  const { url, headers } = request;
  seen.push({ path: url.split('?')[0], bySdk: 'amz-sdk-invocation-id' in headers });
  const refuse = (status, code, more = {}) =>
    response.writeHead(status, more).end(`<Error><Code>${code}</Code><Message>No.</Message></Error>`);
  if (!headers.authorization.endsWith(signatureOf(request)) || headers['x-amz-security-token'] !== 'session')
    return refuse(403, 'SignatureDoesNotMatch');
  if (!headers.authorization.includes(`/${region}/`))
    return refuse(301, 'PermanentRedirect', { 'x-amz-bucket-region': region });
  if (refusal) return refuse(refusal.status, refusal.code);
  const body = headers.range ? CONTENT.slice(2, 4) : CONTENT;
  response.writeHead(headers.range ? 206 : 200, {
    etag: '"tag"',
    'last-modified': 'Thu, 01 Jan 2026 00:00:00 GMT',
    'content-length': body.length,
    ...(headers.range && { 'content-range': 'bytes 2-3/6' }),
  });
  response.end(body);
});

beforeAll(() => once(server.listen(0, '127.0.0.1'), 'listening'));
afterAll(() => once((server.close().closeAllConnections(), server), 'close'));
beforeEach(async () => {
  [region, seen, refusal] = ['eu-west-1', [], undefined];
  const endpoint = `http://127.0.0.1:${server.address().port}`;
  store = await openStore('s3://lake/table', { endpoint, region, auth }, { folder: '.' });
});

test('a later read has the address and the result of the first, whatever the name', async () => {
  const name = "a b/é+=&?#%20!'()*~.parquet";
  const first = await store.stat(name);
  expect(await store.stat(name)).toEqual(first);
  expect(String(await store.read(name, { range: { offset: 2, length: 2 } }))).toBe('cd');
  expect(String(await store.read(name))).toBe(CONTENT);
  expect(seen).toEqual([true, false, false, false].map((bySdk) => ({ path: seen[0].path, bySdk })));
});

test('reads follow a bucket to another region', async () => {
  await store.stat('a');
  region = 'us-west-2';
  for (let i = 0; i < 2; i++) expect(String(await store.read('a'))).toBe(CONTENT);
  expect(seen.at(-1).bySdk).toBe(false);
});

test('a later read tells a missing file from a missing bucket and from a denial', async () => {
  await store.stat('a');
  refusal = { status: 404, code: 'NoSuchKey' };
  expect([await store.stat('a'), await store.read('a')]).toEqual([undefined, undefined]);
  refusal = { status: 404, code: 'NoSuchBucket' };
  await expect(store.read('a')).rejects.toMatchObject({ code: 'STORAGE_NO_BUCKET' });
  refusal = { status: 403, code: 'AccessDenied' };
  await expect(store.read('a')).rejects.toThrow(/403 AccessDenied No\./);
  expect(seen.filter(({ bySdk }) => bySdk)).toHaveLength(1);
});
