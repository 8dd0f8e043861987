// What the source makes of documents under a pipeline's key, filters and selection.
import { liveRows, relationsOf, shapeStep, type Step } from '#libs/contracts/source';
import { describe, expect, it } from '@jest/globals';
import { account, ALL_VERSIONS, engine, open } from './reader.js';

/** A pipeline on a new container. Its rows are given as the values of `v`. */
async function pipeline(settings, keys = {}, paths = ['/state'], more = {}) {
  const app = await account.createContainer(paths, more);
  const source = await open(app.id, keys);
  const published = new Map();
  let position;
  const shaped = (step: Step, work) =>
    engine.use(async (session) => {
      const { transforms } = await shapeStep(
        session,
        { name: 'orders', ...settings },
        source,
        step,
        undefined,
      );
      for await (const relation of relationsOf(session, step, transforms))
        await work(session, relation, transforms);
      return (step.warnings() ?? []).map(({ code, count, severity }) => [code, count, severity]);
    });
  const it = {
    app,
    warnings: [],
    /** Writes each document in a later second than the one before. */
    async write(...documents) {
      for (const document of documents) {
        account.standIn.advanceClock(1);
        await app.items.upsert(document);
      }
    },
    async follow(...documents) {
      await it.write(...documents);
      for (let step; (step = await source.next(position)); position = step.position) {
        it.warnings = await shaped(step, async (session, { sql }, { keyList }) => {
          const list = `to_json([${keyList}])::VARCHAR AS key, v, __tailrace_removed AS removed`;
          for (const { key, v, removed } of await session.all(
            `SELECT ${list} FROM (${sql}) ORDER BY __tailrace_rank`,
          ))
            if (removed) published.delete(key);
            else published.set(key, v);
        });
      }
      return [...published.values()].sort();
    },
    async snapshot() {
      const step = await source.snapshot(position);
      const rows = [];
      const warnings = await shaped(step, async (session, relation, transforms) => {
        rows.push(...(await session.all(liveRows(relation, step, transforms))).map(({ v }) => v));
      }).finally(() => step.release());
      return { rows: rows.sort(), warnings };
    },
  };
  return it;
}

describe('documents that share a key', () => {
  const order = (state, old = false) => ({ id: 'a', no: 'N1', state, v: state, old });

  it.each(['id', 'no'])('keep their row while "where" keeps one of them, by %s', async (key) => {
    const orders = await pipeline({ key: [key], where: 'NOT old' });
    await orders.follow(order('open'));
    await orders.follow(order('done'));
    expect(await orders.follow(order('open', true))).toEqual(['done']);
    expect([orders.warnings, await orders.snapshot()]).toEqual([[], { rows: ['done'], warnings: [] }]);
    expect(await orders.follow(order('done', true))).toEqual([]);
  });

  it('do not bring back one that "where" leaves out in place of one that it keeps', async () => {
    const orders = await pipeline({ key: ['id'], where: 'NOT old' }, ALL_VERSIONS);
    await orders.follow(order('open'), order('paid', true), order('done'));
    await orders.app.item('a', 'done').delete();
    expect(await orders.follow()).toEqual(['open']);
  });

  it.each([
    ['is deleted by deleteWhen', { derive: { gone: 'old' }, deleteWhen: 'gone' }, []],
    ['is replaced', {}, ['open']],
  ])('are reported if the row of one %s, unless winnerBy is set', async (_, settings, rows) => {
    for (const winnerBy of [undefined, 'v']) {
      const orders = await pipeline({ key: ['id'], winnerBy, ...settings });
      const warnings = winnerBy ? [] : [['COSMOS_KEY_SHARED', 1, 'doubt']];
      expect(await orders.follow(order('done'), order('open', true))).toEqual(rows);
      expect([orders.warnings, await orders.snapshot()]).toEqual([warnings, { rows, warnings }]);
    }
  });

  it('are not reported if the one that meets deleteWhen came first', async () => {
    const orders = await pipeline({ key: ['id'], deleteWhen: 'old' });
    expect(await orders.follow(order('open', true), order('done'))).toEqual(['done']);
    expect([orders.warnings, (await orders.snapshot()).warnings]).toEqual([[], []]);
  });
});

describe('a delete', () => {
  it('asks for a resync if its mark has lost the key', async () => {
    const orders = await pipeline({ key: ['no'] }, { softDelete: { field: 'gone' } }, ['/id']);
    await orders.follow({ id: 'a', no: 'N1', v: 1 }, { id: 'b', no: 'N2', v: 2 });
    await orders.follow({ id: 'a', gone: true }, { id: 'b', no: 'N2', gone: true });
    expect(orders.warnings).toEqual([['COSMOS_DELETES_MISSED', 1, undefined]]);
    expect(await orders.snapshot()).toEqual({ rows: [], warnings: [] });
  });

  it('is reported if its mark has another type or letter case', async () => {
    const orders = await pipeline({ select: ['v'] }, { softDelete: { field: 'gone' } }, ['/id']);
    const marks = [{ Gone: true }, { gone: 'True' }, { gone: 1 }, { gone: false }, { gone: null }];
    await orders.follow(...marks.map((mark, v) => ({ id: `d${v}`, v, ...mark })));
    expect(orders.warnings).toEqual([['COSMOS_MISFIT', 3, 'doubt']]);
  });

  it("asks for a resync if its mark may have had the container's time to live", async () => {
    const orders = await pipeline({}, { softDelete: { field: 'gone' } }, ['/id'], { defaultTtl: 100 });
    await orders.follow({ id: 'a', v: 1, ttl: -1 }, { id: 'b', gone: true, ttl: 9000 });
    await orders.write({ id: 'a', gone: true });
    account.standIn.advanceClock(200);
    await orders.follow();
    expect(orders.warnings).toEqual([['COSMOS_DELETES_MISSED', 1, undefined]]);
  });

  it.each([
    [['/"first name"'], { 'first name': 'x' }, ['x']],
    [['/a/b', '/b'], { b: 'x' }, [{}, 'x']],
  ])('finds its row under the partition key %j', async (paths, fields, partitionKey) => {
    const orders = await pipeline({}, ALL_VERSIONS, paths);
    expect(await orders.follow({ id: 'a', v: 1, ...fields })).toEqual([1]);
    await orders.app.item('a', partitionKey).delete();
    expect(await orders.follow()).toEqual([]);
  });
});

it.each([
  ['loss', { select: ['v', 'total'] }],
  ['loss', { where: 'total > 0' }],
  ['loss', { derive: { twice: 'total * 2' } }],
  [undefined, {}],
  [undefined, { select: ['v', 'total'], where: "v = 'order'" }],
  [undefined, { select: ['v', 'total'], derive: { total: "coalesce(total, (_extra->>'total')::DOUBLE)" } }],
])('a misfit has the severity %s under %j', async (severity, settings) => {
  const orders = await pipeline(settings, {}, ['/id']);
  await orders.follow({ id: 'a', v: 'order', total: 1 });
  await orders.follow({ id: 'b', v: 'quote', total: '2' });
  await orders.follow({ id: 'c', v: 'order', total: 3 });
  const warnings = [['COSMOS_MISFIT', 1, severity]];
  expect([orders.warnings, (await orders.snapshot()).warnings]).toEqual([warnings, warnings]);
});
