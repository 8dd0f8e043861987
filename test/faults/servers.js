// Three brokers, Postgres and a registry, each of which can be stopped and started again on its data.
import { freePort, startKafka, startPostgres, startSchemaRegistry } from '#libs/local-stack';
import kafkajs from 'kafkajs';
import { join } from 'node:path';
import pg from 'pg';
import { kafkaRequests, Wire } from './wire.js';

const NODES = [1, 2, 3];
const REPLICATED = {
  'inter.broker.listener.name': 'PLAINTEXT',
  'default.replication.factor': 3,
  'min.insync.replicas': 2,
  'offsets.topic.replication.factor': 3,
  'offsets.topic.num.partitions': 3,
  'transaction.state.log.replication.factor': 3,
  'transaction.state.log.min.isr': 2,
  'transaction.state.log.num.partitions': 3,
  'broker.session.timeout.ms': 4000,
  'controller.quorum.fetch.timeout.ms': 3000,
  'leader.imbalance.check.interval.seconds': 20,
  'replica.fetch.backoff.ms': 200,
  'log.cleaner.dedupe.buffer.size': 2 ** 22,
  'num.network.threads': 1,
  'num.io.threads': 2,
  'group.coordinator.threads': 1,
};

/** A server that `start` brings back on the same folder and port. */
async function restartable(launch) {
  const server = { start: async () => void (server.running = await launch()) };
  await server.start();
  return server;
}

export async function startServers(folder) {
  const wire = new Wire();
  const voters = {};
  const ports = {};
  for (const node of NODES) {
    voters[node] = await freePort();
    const [direct, behind] = [await freePort(), await freePort()];
    ports[node] = { direct, behind, wired: await wire.listen(behind, kafkaRequests, await freePort()) };
  }
  const [postgresPort, registryPort] = [await freePort(), await freePort()];
  const broker = (nodeId) => {
    const { direct, behind, wired } = ports[nodeId];
    const advertised = `PLAINTEXT://127.0.0.1:${direct},WIRED://127.0.0.1:${wired}`;
    return startKafka({
      folder: join(folder, `kafka-${nodeId}`),
      ...{ nodeId, voters, port: direct },
      listeners: { WIRED: { port: behind, protocol: 'PLAINTEXT' } },
      properties: { ...REPLICATED, 'advertised.listeners': advertised },
      jvmArguments: ['-Xmx384m'],
    });
  };
  const [postgres, registry, ...brokers] = await Promise.all([
    restartable(() => startPostgres({ folder: join(folder, 'postgres'), port: postgresPort })),
    restartable(() => startSchemaRegistry({ folder: join(folder, 'registry'), port: registryPort })),
    ...NODES.map((node) => restartable(() => broker(node))),
  ]);

  const settings = {
    brokers: NODES.map((node) => `127.0.0.1:${ports[node].direct}`),
    logLevel: kafkajs.logLevel.NOTHING,
    connectionTimeout: 10_000,
    retry: { initialRetryTime: 100, maxRetryTime: 1000, retries: 5 },
  };
  const kafka = new kafkajs.Kafka(settings);
  // A frozen broker takes a connection and never answers.
  const impatient = () =>
    new kafkajs.Kafka({
      ...settings,
      requestTimeout: 4000,
      brokers: settings.brokers.filter((_, at) => !brokers[at].frozen),
    });
  const pool = new pg.Pool({ connectionString: postgres.running.url }).on('error', () => {});
  pool.on('connect', (client) => client.on('error', () => {}));
  return {
    wire,
    postgres,
    registry,
    /** By node id. */
    brokers: new Map(NODES.map((node, at) => [node, brokers[at]])),
    wiredBrokers: NODES.map((node) => `127.0.0.1:${ports[node].wired}`),
    /** The harness's own clients, which pass the wire by. */
    kafka,
    query: async (sql) => (await pool.query(sql)).rows,
    /** On a new connection each time, since a kept one holds on to brokers that are gone. */
    async admin(work) {
      const admin = impatient().admin();
      try {
        await admin.connect();
        return await work(admin);
      } finally {
        await admin.disconnect();
      }
    },
    async stop() {
      wire.close();
      await pool.end();
      await Promise.all([
        ...brokers.map(({ running }) => running.kill()),
        ...[postgres, registry].map(({ running }) => running.stop()),
      ]);
    },
  };
}
