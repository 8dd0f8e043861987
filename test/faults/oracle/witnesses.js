// What the topics and targets went through, read with kafkajs's own consumer, avsc, hyparquet and a trigger: none of
// the product's code. Each gives changes in order as `{id, version, name}`. A delete has a null name, and in a
// target no version.
import * as zstd from '@bokuweb/zstd-wasm';
import avro from 'avsc';
import { parquetReadObjects } from 'hyparquet';
import { randomUUID } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { until } from '../until.js';

await zstd.init();
const compressors = { ZSTD: (bytes) => zstd.decompress(bytes) };

export const auditedTable = (schema) => `
  CREATE SCHEMA ${schema};
  CREATE TABLE ${schema}.customers (id integer PRIMARY KEY, name text, version integer);
  CREATE TABLE ${schema}.audit (position bigserial, id integer, name text, version integer);
  CREATE FUNCTION ${schema}.record() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO ${schema}.audit (id, name, version) VALUES (coalesce(NEW.id, OLD.id), NEW.name, NEW.version);
    RETURN NULL;
  END $$;
  CREATE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON ${schema}.customers
    FOR EACH ROW EXECUTE FUNCTION ${schema}.record()`;

export const postgresChanges = ({ query }, schema) =>
  query(`SELECT id, name, version FROM ${schema}.audit ORDER BY position`);

/** Every committed record. */
export async function topicRecords({ kafka, admin }, topic) {
  const ends = await until(`${topic} gave its offsets`, () =>
    admin((client) => client.fetchTopicOffsets(topic)),
  );
  const unread = new Map(
    ends.filter(({ high }) => high > 0).map(({ partition, high }) => [partition, Number(high)]),
  );
  if (unread.size === 0) return [];
  // By offset, since a consumer that loses its place in the group reads records again.
  const records = new Map();
  const consumer = kafka.consumer({
    groupId: `oracle-${randomUUID()}`,
    maxWaitTimeInMs: 100,
    retry: { retries: 20 },
  });
  consumer.on(consumer.events.END_BATCH_PROCESS, ({ payload: { partition, lastOffset } }) => {
    if (Number(lastOffset) + 1 >= unread.get(partition)) unread.delete(partition);
  });
  try {
    await consumer.connect();
    await consumer.subscribe({ topic, fromBeginning: true });
    await consumer.run({
      eachBatch: async ({ batch }) => {
        for (const message of batch.messages) records.set(`${batch.partition}:${message.offset}`, message);
      },
    });
    await until(`${topic} was read to its end`, () => unread.size === 0);
  } finally {
    await consumer.disconnect();
  }
  return [...records.values()];
}

export async function topicChanges(servers, topic, rowOf) {
  const types = new Map();
  const decode = async (bytes) => {
    const id = bytes.readInt32BE(1);
    if (!types.has(id)) {
      const { schema } = await (await fetch(`${servers.registry.running.url}/schemas/ids/${id}`)).json();
      types.set(id, avro.Type.forSchema(JSON.parse(schema)));
    }
    return types.get(id).fromBuffer(bytes.subarray(5));
  };
  const changes = [];
  for (const { key, value, headers } of await topicRecords(servers, topic)) {
    const row = value && rowOf(await decode(value));
    const version = row?.version ?? Number(String(headers['tailrace.order']).split(':')[1]);
    changes.push({ id: (await decode(key)).id, name: row?.name ?? null, version });
  }
  return changes;
}

/** Replays a Delta table's log. Each call of `read` goes on from the last. */
export class DeltaVersions {
  #files = new Map();
  #commitsRead = 0;

  constructor(path, columns) {
    Object.assign(this, { path, columns });
  }

  /** Calls `see` with the rows of each version. */
  async read(see) {
    const log = join(this.path, '_delta_log');
    const commits = readdirSync(log).filter((name) => /^\d{20}\.json$/.test(name));
    for (const name of commits.sort().slice(this.#commitsRead)) {
      const actions = readFileSync(join(log, name), 'utf8')
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line));
      for (const { remove } of actions) if (remove) this.#files.delete(remove.path);
      for (const { add } of actions) if (add) this.#files.set(add.path, await this.#rowsOf(add));
      see([...this.#files.values()].flat());
      this.#commitsRead++;
    }
  }

  #rowsOf({ path }) {
    const file = new Uint8Array(readFileSync(join(this.path, decodeURIComponent(path)))).buffer;
    return parquetReadObjects({ file, compressors, columns: this.columns });
  }
}

/** The changes between a Delta table's versions. */
export class DeltaWitness {
  changes = [];
  /** The keys that a version of the table held more than once. */
  doubled = [];
  #rows = new Map();
  #versions;

  constructor(path) {
    this.#versions = new DeltaVersions(path, ['id', 'name', 'version']);
  }

  async read() {
    await this.#versions.read((rows) => this.#compare(rows));
    return this.changes;
  }

  #compare(version) {
    const rows = new Map();
    for (const row of version) {
      if (rows.has(row.id)) this.doubled.push(row.id);
      rows.set(row.id, row);
      const last = this.#rows.get(row.id);
      if (last?.version !== row.version || last.name !== row.name) this.changes.push(row);
    }
    for (const id of this.#rows.keys())
      if (!rows.has(id)) this.changes.push({ id, name: null, version: null });
    this.#rows = rows;
  }
}
