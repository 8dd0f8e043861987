// Makes a history of one schema in a catalog from its seed: steps on its tables, their names and the services.
import { chance } from '../../faults/chance.js';

const NAMES = ['orders', 'order_items', 'order items', 'stock', 'prüfung', 'it"s'];
const KEYS = Array.from({ length: 24 }, (_, number) => number);
const SHAPE = { id: 'long', rev: 'long', score: 'integer', gone: 'boolean', part: 'string', note: 'string' };

/** What happens in the schema, with its weight. A step that does not fit what is there by then is passed over. */
const EVENTS = [
  [4, (g) => g.write('merge', { keys: g.keys(6), deletes: g.keys(3) })],
  [2, (g) => g.write('update', { keys: g.keys(8), column: 'note' })],
  [2, (g) => g.write('delete', { keys: g.keys(6) })],
  [1, (g) => g.write('overwrite', { keys: g.keys(12), kept: g.keys(6) })],
  [1, (g) => g.write(g.pick(['optimize', 'checkpoint']))],
  [3, (g) => ({ op: 'publish', table: g.used(), count: 1 + g.below(3) })],
  [3, (g) => g.create(g.pick(NAMES))],
  [3, (g) => g.create(g.used())],
  [3, (g) => ({ op: 'rename', table: g.used(), to: g.take(g.pick(NAMES)) })],
  [1, (g) => ({ op: 'swap', table: g.used(), to: g.used() })],
  [3, (g) => ({ op: 'drop', table: g.used() })],
  [1, (g) => ({ op: 'view', table: g.pick(NAMES) })],
  [1, (g) => ({ op: 'give-key', table: g.used() })],
];

function generator(seed) {
  const random = chance(seed, 'catalog');
  const names = [];
  let rev = 0;
  const g = {
    ...random,
    oneIn: (count) => random.below(count) === 0,
    keys: (count) => random.shuffled(KEYS).slice(0, count),
    take: (name) => (names.push(name), name),
    used: () => random.pick(names),
    write: (op, details) => ({ op: 'write', table: g.used(), step: { op, ...details, rev: (rev += 2) } }),
    /** It replaces a table of that name. */
    create(name) {
      const properties = { 'delta.enableChangeDataFeed': String(g.oneIn(2)) };
      const step = { op: 'create', shape: SHAPE, keys: g.keys(16), partitioned: false, properties };
      const kind = { managed: g.oneIn(2), keyless: g.oneIn(6) };
      return { op: 'create', table: g.take(name), ...kind, step: { ...step, rev: (rev += 2) } };
    },
  };
  return g;
}

export function generateCatalog(seed) {
  const g = generator(seed);
  const events = EVENTS.flatMap(([weight, event]) => Array(weight).fill(event));
  const steps = [...g.shuffled(NAMES).slice(0, 2).map(g.create), { op: 'check' }];
  for (let left = 16; left > 0; left--) {
    if (g.oneIn(10)) steps.push({ op: 'stop' });
    steps.push(g.pick(events)(g));
    if (g.oneIn(3)) steps.push({ op: 'check' });
  }
  return { seed, sink: 'postgres', config: {}, catalog: { olderCallsOnly: g.oneIn(3), pageSize: 2 }, steps };
}
