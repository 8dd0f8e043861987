import { parseConfig } from '#libs/core/config';
import { plugins } from '#services/cli';
import { stringify } from 'yaml';

const DELTA = { type: 'delta', path: './lake' };
const POSTGRES = { type: 'postgres', url: 'postgres://app@localhost/shop', table: 't' };
const COSMOS = {
  type: 'cosmos',
  endpoint: 'https://localhost',
  auth: { type: 'key', key: 'a2V5' },
  database: 'd',
  container: 'c',
};

const parse = (source, sink) => {
  const text = stringify({
    pipelines: { p: { source, key: 'id', sinks: { app: { ...sink, consistency: 'commit' } } } },
  });
  return parseConfig(text, '/no/such/tailrace.yaml', plugins, { env: {} });
};

test.each([
  POSTGRES,
  { ...POSTGRES, deletes: 'soft' },
  { ...POSTGRES, url: '${UNSET}' },
  { type: 'delta', path: './copy' },
])('consistency: commit is accepted for a Delta table into %j', (sink) =>
  expect(parse(DELTA, sink).pipelines[0].sinks[0].consistency).toBe('commit'),
);

test.each([
  ['a files source has no commits', { type: 'files', path: './in', format: 'csv' }, POSTGRES],
  ['a cosmos sink cannot write a commit at once', DELTA, COSMOS],
  ['strategy: updateOnly', DELTA, { ...POSTGRES, strategy: 'updateOnly' }],
  ['deletes: ignore', DELTA, { ...POSTGRES, deletes: 'ignore' }],
  ['mode: append', DELTA, { type: 'delta', path: './copy', mode: 'append' }],
])('consistency: commit is refused where it cannot hold: %s', (reason, source, sink) => {
  expect(() => parse(source, sink)).toThrow(new RegExp(`sinks.app.consistency.*cannot hold.*${reason}`));
});
