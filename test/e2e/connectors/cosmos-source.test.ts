import { contentsOf, startCosmosAccount, type CosmosAccount } from '#test/cosmos';
import { createProject } from '#test/project';
import { createDatabase } from '#test/stack';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { exitStatusFor } from '../../../libs/engine/host/process/src/summary.js';

let account: CosmosAccount;
beforeAll(async () => void (account = await startCosmosAccount()));
afterAll(() => account.stop());

it('keeps targets right through moves, deletes that carry no key, expired marks and a declared type', async () => {
  const [orders, copy, drifting, entities, entityCopy, database] = await Promise.all([
    account.createContainer(['/state']),
    account.createContainer(),
    account.createContainer(['/id'], { defaultTtl: -1 }),
    account.createContainer(['/Id']),
    account.createContainer(['/Id']),
    createDatabase(),
  ]);
  const cosmos = ({ id }, keys = {}) => ({ type: 'cosmos', ...account.keysOf(id), ...keys });
  const postgres = (table) => ({ type: 'postgres', url: database.url, table });
  const everyChange = cosmos(orders, { mode: 'allVersionsAndDeletes' });
  const settings = (columns?) => ({
    topics: { partitions: 1 },
    pipelines: {
      moved: { source: everyChange, key: ['id'], sinks: { copy: cosmos(copy) } },
      natural: { source: everyChange, key: ['no'], sinks: { app: postgres('numbered') } },
      paid: {
        source: cosmos(drifting, { softDelete: { field: 'gone' }, columns }),
        where: 'total IS NOT NULL',
        sinks: { app: postgres('paid') },
      },
      entities: { source: cosmos(entities), sinks: { copy: cosmos(entityCopy) } },
    },
  });
  const order = (n, state = 'open') => ({ id: `o${n}`, no: `N${n}`, state });
  const rows = async (sql) => (await database.query(sql)).map((row) => Object.values(row).join(' '));
  for (let n = 0; n < 8; n++) {
    await orders.items.create(order(n));
    await drifting.items.create({ id: `d${n}`, total: 10 });
  }
  await entities.items.create({ id: 'Order|1', Id: '1', n: 1 });
  const project = createProject(settings());
  expect((await project.runOnce()).errors).toEqual([]);
  expect(await contentsOf(entityCopy)).toEqual(await contentsOf(entities));

  for (const [n, state] of ['paid', 'sent', 'done', 'void'].entries()) {
    await orders.items.create(order(n, state));
    await orders.item(`o${n}`, 'open').delete();
  }
  await orders.item('o7', 'open').delete();
  await drifting.items.upsert({ id: 'd0', total: '19.99' });
  await drifting.items.upsert({ id: 'd7', total: 10, gone: true, ttl: 1 });
  account.standIn.advanceClock(5);
  const second = await project.runOnce();
  expect(second.errors).toEqual([]);
  const left = await contentsOf(orders);
  expect(await contentsOf(copy)).toEqual(left);
  expect(await rows('select id, state from numbered order by id')).toEqual(
    left.map((it) => `${it.id} ${it.state}`),
  );
  expect(await rows('select id from paid order by id')).toEqual(['d1', 'd2', 'd3', 'd4', 'd5', 'd6']);
  expect(second.source('paid').warnings).toMatchObject([
    { code: 'COSMOS_MISFIT', column: 'total', count: 1 },
  ]);
  expect(exitStatusFor(second.reports)).toBe(1);
  for (const command of [['status', '--check'], ['verify']]) {
    expect(await project.cli([...command, '--pipeline', 'paid'])).toMatchObject({
      status: 1,
      stdout: expect.stringContaining('Column "total" (double) is NULL'),
    });
  }

  for (const [total, ten] of [
    ['decimal(10,2)', '10.00'],
    ['string', '10'],
  ]) {
    project.configure(settings({ total }));
    const run = await project.runOnce({ pipeline: ['paid'] });
    expect([run.errors, run.source('paid').warnings]).toEqual([[], undefined]);
    expect(exitStatusFor(run.reports)).toBe(0);
    expect(await rows('select total from paid order by id limit 2')).toEqual(['19.99', ten]);
  }
}, 120_000);
