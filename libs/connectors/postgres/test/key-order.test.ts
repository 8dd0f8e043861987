import { Change, SchemaCodecs } from '#libs/contracts/sink';
import { schemaOf } from '#test/conformance/sink-worker';
import fc from 'fast-check';
import { inKeyOrder } from '../src/write/key-order.js';

const codecs = new SchemaCodecs(schemaOf({ region: 'string', id: 'long', tag: 'binary' }, 3));
const stamp = { order: { epoch: 1, version: 1 }, time: 0 };

test('orders keys column by column, text by its bytes, however much of it they share', () => {
  const text = fc.string({ unit: fc.constantFrom('\0', 'a', 'é', 'the same start'), maxLength: 4 });
  const key = fc.tuple(
    text,
    fc.bigInt(-2n, 2n),
    text.map((each) => Buffer.from(each)),
  );
  const compare = (a, b) =>
    Buffer.compare(Buffer.from(a[0]), Buffer.from(b[0])) || Number(a[1] - b[1]) || Buffer.compare(a[2], b[2]);
  fc.assert(
    fc.property(text, fc.array(key, { maxLength: 40, size: 'max' }), (shared, some) => {
      const keys = some.map(([region, ...rest]) => [shared + region, ...rest]);
      const changes = keys.map((each) => Change.of(codecs, stamp, each, null));
      expect(inKeyOrder(changes).map((change) => change.key)).toEqual(keys.toSorted(compare));
    }),
    { seed: 5, numRuns: 200 },
  );
});

test('orders numbers however close or far apart they are, and keeps equal ones in their order', () => {
  const numbers = new SchemaCodecs(schemaOf({ id: 'double' }, 1));
  const number = fc.oneof(fc.double({ noNaN: true }), fc.integer({ min: -3, max: 3 }));
  fc.assert(
    fc.property(fc.array(number, { maxLength: 40, size: 'max' }), (ids) => {
      const changes = ids.map((id) => Change.of(numbers, stamp, [id], null));
      const expected = [...ids.keys()].sort((a, b) => Number(ids[a] > ids[b]) - Number(ids[a] < ids[b]));
      expect(inKeyOrder(changes).map((change) => changes.indexOf(change))).toEqual(expected);
    }),
    { seed: 5, numRuns: 200 },
  );
});
