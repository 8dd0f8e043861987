import { createLogger, TailraceError } from '#libs/core/errors';
import { serveHealth } from '#libs/engine/host';
import { WorkerStatus } from '#libs/engine/pipeline';
import { customers } from '#test/customers';
import { startFaultProxy } from '#test/servers/fault-proxy';
import { eventually } from '#test/project';
import { env } from '#test/stack';
import { StuckDetector } from '../src/stuck-detector.js';

const MINUTE = 60_000;
const opened = [];
afterEach(async () => {
  for (const close of opened.splice(0).reverse()) await close();
});

async function serve(reports) {
  const { url, close } = await serveHealth(reports, { host: '127.0.0.1' });
  opened.push(close);
  const get = (path) => fetch(url + path);
  return {
    url,
    get,
    probes: async () => ({
      live: (await get('/health/live')).status,
      ready: (await get('/health/ready')).status,
    }),
    /** Tailrace's samples, by name and labels. */
    async metrics() {
      const lines = (await (await get('/metrics')).text()).matchAll(/^tailrace_(\S+) (.*)/gm);
      return Object.fromEntries([...lines].map(([, series, value]) => [series, Number(value)]));
    },
  };
}

const worker = (sink) =>
  new WorkerStatus({ pipeline: 'customers', role: 'sink', sink }, createLogger('silent'));
const APP = 'pipeline="customers",role="sink",sink="app"';

test("a source's warnings are counted by code and column, and go when it has none", async () => {
  const source = new WorkerStatus({ pipeline: 'orders', role: 'source' }, createLogger('silent'));
  const health = await serve(() => [source.report(), worker('app').report()]);
  const counts = async () =>
    Object.entries(await health.metrics())
      .filter(([series]) => series.startsWith('source_warnings'))
      .map(
        ([series, value]) =>
          `${/pipeline="orders".*code="(.*)",column="(.*)"/.exec(series).slice(1)} ${value}`,
      );
  const warning = (code, count, column?) => ({ code, column, count, message: '' });
  source.update({
    warnings: [warning('A', 2, 'total'), warning('A', 3, 'email'), warning('B', 4), warning('B', 1)],
  });
  for (let scrape = 0; scrape < 2; scrape++)
    expect(await counts()).toEqual([', 0', 'A,total 2', 'A,email 3', 'B, 5']);
  source.update({ warnings: undefined });
  expect(await counts()).toEqual([', 0']);
});

test('in an outage of its target a sink is alive but not ready, and its metrics follow', async () => {
  const proxy = await startFaultProxy(env.DATABASE_URL, /COMMIT/);
  opened.push(() => proxy.stop());
  const { project, table } = await customers({ sink: { url: proxy.through(env.DATABASE_URL) } });
  const running = await project.start();
  opened.push(running.stop);
  await running.drain();
  const health = await serve(() => [running.now().sink()]);
  expect(await health.probes()).toEqual({ live: 200, ready: 200 });

  void proxy.inject('refused');
  await table.commit({ upsert: [{ id: 1, name: 'Changed' }], delete: [2, 3] });
  await eventually(async () => expect(await health.probes()).toEqual({ live: 200, ready: 503 }));
  const during = await health.metrics();
  expect(during[`state{${APP},state="retrying"}`]).toBe(1);
  expect(during[`failures_total{${APP}}`]).toBeGreaterThan(0);

  proxy.heal();
  await eventually(async () =>
    expect(await health.metrics()).toMatchObject({
      [`rows_written_total{${APP}}`]: 11,
      [`rows_deleted_total{${APP}}`]: 2,
      [`version{${APP}}`]: 1,
      [`partitions{${APP}}`]: 2,
      [`parked_rows{${APP}}`]: 0,
      [`lag_rows{${APP}}`]: 0,
      [`lag_seconds{${APP}}`]: 0,
      [`state{${APP},state="retrying"}`]: 0,
      [`state{${APP},state="running"}`]: 1,
    }),
  );
  expect(await health.probes()).toEqual({ live: 200, ready: 200 });
});

test.each([
  [
    'fails for a worker that is silent in an idle process',
    { silent: 16, cpuShare: 0, state: 'running' },
    503,
  ],
  ['holds through a shorter silence', { silent: 14, cpuShare: 0, state: 'running' }, 200],
  ['holds through a long computation', { silent: 60, cpuShare: 0.9, state: 'running' }, 200],
  ['holds for a replica with no work', { silent: 60, cpuShare: 0, state: 'standby' }, 200],
])('liveness %s', async (_, { silent, cpuShare, state }, live) => {
  const status = worker('app');
  status.update({ state });
  const start = status.report().aliveAt;
  let passed = 0;
  const detector = new StuckDetector(
    () => start + passed,
    () => passed * cpuShare,
  );
  const health = await serve(() => detector.mark([status.report()]));
  passed = silent * MINUTE;
  expect((await health.probes()).live).toBe(live);
});

test('stays ready while one worker can work, and shows codes but no messages', async () => {
  const workers = [worker('app'), worker('web')];
  const health = await serve(() => workers.map((each) => each.report()));
  workers[0].fail(new TailraceError('REFUSED', 'The row of Customer 17 was refused.'));
  expect(await health.probes()).toEqual({ live: 200, ready: 200 });
  workers[1].fail(new TailraceError('REFUSED', 'The row of Customer 17 was refused.'));
  expect(await health.probes()).toEqual({ live: 200, ready: 503 });
  const body = await (await health.get('/health/ready')).text();
  expect(body).toContain('REFUSED');
  expect(body).not.toContain('Customer 17');
});

test('reports lag while rows wait, and counts nothing twice over several scrapes', async () => {
  const status = worker('app');
  status.progress({ written: 5, rejected: 1 });
  status.update({ backlog: 40, versionTime: Date.now() - MINUTE, parked: 3, throttleUse: 0.5 });
  const health = await serve(() => [status.report()]);
  await health.metrics();
  const metrics = await health.metrics();
  expect(metrics).toMatchObject({
    [`rows_written_total{${APP}}`]: 5,
    [`rows_rejected_total{${APP}}`]: 1,
    [`lag_rows{${APP}}`]: 40,
    [`parked_rows{${APP}}`]: 3,
    [`throttle_use_ratio{${APP}}`]: 0.5,
  });
  expect(metrics[`lag_seconds{${APP}}`]).toBeGreaterThanOrEqual(60);
});

test('names the fix when its port is taken', async () => {
  const port = Number(new URL((await serve(() => [])).url).port);
  await expect(serveHealth(() => [], { host: '127.0.0.1', port })).rejects.toThrow(
    /PORT_UNAVAILABLE.*--port/,
  );
});
