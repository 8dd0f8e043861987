import { schemaOf, SinkWorker } from '#test/conformance/sink-worker';
import { uniqueName } from '#test/stack';
import pg from 'pg';
import { range, useTargets } from './targets.js';

const { database, createTarget } = await useTargets();
const USERS = schemaOf({ id: 'int', email: 'string' });
const entry = { identity: {}, share: () => 1 };

/** Sinks of one entry, for the tables t0, t1 and so on, whose sessions have a name of their own. */
async function startEntry(tables) {
  const [target, name] = [await createTarget(), uniqueName('a')];
  const url = Object.assign(new URL(database.url), { search: `application_name=${name}` }).href;
  const start = (i) =>
    new SinkWorker(
      () => target.open({ url, table: `${target.schema}.t${i}` }, { entry, pipeline: `gold.t${i}` }),
      USERS,
    ).start();
  const workers = [];
  for (const i of range(tables)) workers.push(await start(i));
  const sessions = async () =>
    (await database.query(`SELECT pid FROM pg_stat_activity WHERE application_name = '${name}'`)).length;
  return { target, workers, start, sessions };
}

const write = (worker, version) => worker.write({ version, rows: [[1, `v${version}`]] });

describe("the sinks of an entry's tables", () => {
  it('share eight connections, and still fence a worker that was replaced', async () => {
    const { target, workers, start, sessions } = await startEntry(12);
    await Promise.all(workers.map((worker) => write(worker, 1)));
    expect(await sessions()).toBe(8);

    await write(await start(0), 2);
    await expect(write(workers[0], 3)).rejects.toMatchObject({ code: 'SINK_FENCED' });
    await workers[0].close();
    await write(workers[1], 4);
    expect(await target.values('SELECT t0.email, t1.email AS other FROM t0, t1')).toEqual([['v2', 'v4']]);
  });

  it('write a table while more tables are locked than there are connections', async () => {
    const { target, workers } = await startEntry(10);
    const [free, ...blocked] = workers;
    const holder = new pg.Client({ connectionString: database.url });
    await holder.on('error', () => undefined).connect();
    await holder.query(`BEGIN; LOCK ${range(9, 1).map((i) => `${target.schema}.t${i}`)}`);
    const outcomes = Promise.allSettled(blocked.map((worker) => write(worker, 1)));
    await write(free, 1).finally(() => holder.end());
    const codes = (await outcomes).map((outcome) => outcome.status === 'rejected' && outcome.reason.code);
    expect(new Set(codes)).toEqual(new Set([false, 'POSTGRES_BUSY']));
    expect(await target.values('SELECT email FROM t0')).toEqual([['v1']]);
  });
});
