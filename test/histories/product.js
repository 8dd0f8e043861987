// Tailrace itself, in this process. All histories share one view of Kafka, and each starts and stops its own services.
import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

const ROLES = ['source', 'compactor', 'sink'];

/** `build` is the folder of a copy of the build. */
export async function loadProduct(build, folder, servers) {
  const load = (path) => import(pathToFileURL(join(build, 'dist', path, 'src/index.js')));
  const [{ parseConfig }, { createLogger }, client, operations, { KafkaContext }, { createDecoder }, cli] =
    await Promise.all([
      ...[
        'core/config',
        'core/errors',
        'platform/kafka',
        'engine/operations',
        'engine/pipeline',
        'subscriber',
      ].map((name) => load(`libs/${name}`)),
      load('services/cli'),
    ]);
  const configOf = (pipelines, others) => {
    const settings = {
      kafka: { brokers: [servers.brokers], sessionTimeout: '60s' },
      schemaRegistry: { url: servers.registry },
      topics: { partitions: 1 },
      limits: { giveUpAfter: '20s', memory: '100MB', scratchFolder: join(folder, 'scratch') },
      pipelines,
      ...others,
    };
    return parseConfig(JSON.stringify(settings), join(folder, 'tailrace.yaml'), cli.plugins);
  };
  const log = createLogger('info', { write: (line) => appendFileSync(join(folder, 'tailrace.log'), line) });
  const kafka = new KafkaContext(
    configOf({ none: { source: { type: 'delta', path: '.' }, key: 'id' } }),
    log,
  );
  const { cluster, names } = kafka;
  const decode = createDecoder({ url: servers.registry });

  /** A history has its own config, and its own group: sources that share one take each other's pipelines. */
  const kafkaFor = (name, config) => {
    const ownNames = Object.create(names, { sourceGroup: { value: `${names.sourceGroup}.${name}` } });
    return Object.create(kafka, { config: { value: config }, names: { value: ownNames } });
  };

  async function startServices(own, pipelines) {
    const services = await Promise.all(ROLES.map((role) => cli.startRole(role, own, pipelines)));
    return {
      reports: () => services.flatMap((service) => service.reports()),
      async drain() {
        for (const service of services) await service.drain();
      },
      stop: () => Promise.all(services.map((service) => service.stop())),
    };
  }

  return {
    async start(name, settings) {
      const config = configOf({ [name]: settings });
      return startServices(kafkaFor(name, config), config.pipelines);
    },

    /** A wildcard entry changes its config's pipelines, so it has a view of Kafka, and a prefix, to itself. */
    async startEntry(name, catalog, settings) {
      const config = configOf({ gold: settings }, { catalog, topics: { partitions: 1, prefix: name } });
      const own = new KafkaContext(config, log);
      const services = await startServices(own, config.wildcards);
      async function stop({ deleteTopics = false } = {}) {
        await services.stop();
        const topics = own.topics.allSpecs(config.pipelines).map((spec) => spec.name);
        await own.close();
        if (deleteTopics) await client.deleteTopics(cluster, topics);
      }
      return { ...services, stop };
    },
    allowDeletes: (name) => operations.allowDeletes(kafka, name),
    resync: (name) => operations.requestResync(kafka, name),

    async endOfChanges(name) {
      if (!kafka.checkpoints.definition(name)) return 0;
      return (await client.listOffsets(cluster, names.changes(name), [0], 'stable')).get(0);
    },

    /** The events between two offsets, as a subscriber decodes them. */
    async changes(name, from, to) {
      const reader = new client.TopicReader(cluster, names.changes(name), new Map([[0, from]]));
      const records = [];
      try {
        while (reader.positions.get(0) < to)
          for (const slice of await reader.read(1000)) records.push(...slice.records);
      } finally {
        reader.close();
      }
      return Promise.all(records.map(({ key, value, headers }) => decode({ key, value, headers })));
    },

    deleteTopics: (name, sink) =>
      client.deleteTopics(cluster, [
        names.changes(name),
        names.latest(name),
        names.rejected(name),
        names.parked(name, sink),
      ]),
    close: () => kafka.close(),
  };
}
