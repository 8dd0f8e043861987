// The manual's samples of events and of --json output, held against one real run.
import { customers, rowsUpTo } from '#test/customers';
import { events } from '#test/topics';
import { readFileSync } from 'node:fs';

/** The JSON blocks under a heading of a reference page. */
function samples(page, heading) {
  const text = readFileSync(new URL(`../../../docs/reference/${page}.md`, import.meta.url), 'utf8');
  const section = text.split(/^## /m).find((each) => each.startsWith(`${heading}\n`));
  return [...section.matchAll(/^```json\n(.*?)^```/gms)].map(([, json]) => JSON.parse(json));
}

/** The value with each scalar replaced by its type. Where either side is null the type is unknown, and not compared. */
function shapeOf(value, other) {
  if (value === null || other === null) return 'unknown';
  if (Array.isArray(value)) return value.slice(0, 1).map((first) => shapeOf(first, other?.[0]));
  if (typeof value !== 'object') return typeof value;
  return Object.fromEntries(
    Object.entries(value).map(([name, each]) => [name, shapeOf(each, other?.[name])]),
  );
}

const expectShape = (actual, sample) => expect(shapeOf(actual, sample)).toEqual(shapeOf(sample, actual));
const withoutTimes = (value) =>
  JSON.parse(JSON.stringify(value, (name, each) => (['ts_ms', 'epoch'].includes(name) ? typeof each : each)));

let project, topic;

beforeAll(async () => {
  let table;
  ({ project, table, topic } = await customers({
    table: { rows: rowsUpTo(2) },
    pipeline: { audit: { every: '1d' } },
    topics: { partitions: 1 },
  }));
  expect((await project.runOnce()).errors).toEqual([]);
  await table.commit({
    upsert: [
      { id: 1, name: 'Customer 1', score: 5 },
      { id: 2, name: 'Customer 2', score: 2 },
      { id: 3, name: 'NUL \0', score: 3 },
    ],
    append: [{ id: null, name: 'Nobody', score: 0 }],
    delete: [0],
  });
  expect((await project.runOnce()).errors).toEqual([]);
  // For the plan to have a row to show.
  await table.commit({ upsert: [{ id: 2, name: 'Customer 2', score: 6 }] });
});

const recordsOf = async (name) => (await events(topic(name))).map(({ key, value }) => ({ key, value }));

test.each([
  ['The changes topic', 'changes', 4],
  ['The latest topic', 'latest', 2],
])('the samples under "%s" are records that a pipeline publishes', async (heading, name, count) => {
  const records = await recordsOf(name);
  const documented = samples('events', heading);
  expect(documented).toHaveLength(count);
  expect(withoutTimes(records)).toEqual(expect.arrayContaining(withoutTimes(documented)));
});

test.each([
  'check',
  'topics',
  'status',
  'wait',
  'verify',
  'plan',
  'why --key 1',
  'parked list',
  'parked rejected',
])('"%s --json" prints the members and types of its sample', async (command) => {
  const { stdout } = await project.cli([
    ...command.split(' '),
    '--json',
    ...(command === 'wait' ? ['--timeout', '0'] : []),
  ]);
  const [sample] = samples('json-output', `\`${command.split(' --')[0]}\``);
  expectShape(JSON.parse(command === 'topics' ? stdout : stdout.split('\n')[0]), sample);
});
