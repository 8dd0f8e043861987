// `node bench/floors.js`: what is left with none of Tailrace's own work. No change to its code can get below these.
import { Command } from 'commander';
import { randomBytes } from 'node:crypto';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { kafkaSettings } from '#libs/core/config';
import { stampHeaders } from '#libs/engine/pipeline';
import { startLocalStack } from '#libs/local-stack';
import {
  Cluster,
  createTopics,
  GroupMember,
  partitionRange,
  Producer,
  sharePartitions,
  TopicReader,
} from '#libs/platform/kafka';
import { median } from './measure.js';
import { runToEnd } from './sides/child.js';
import { cpuSince, usageOf } from './usage.js';

const PARTITIONS = partitionRange(6);
const KEY = randomBytes(16);
const HEADERS = stampHeaders({ order: { epoch: 1.8e9, version: 1 }, time: 1.8e12 });
/** The sizes of the benchmark's rows in the two topics. An update's event holds the row twice. */
const VALUES = { load: randomBytes(152), update: randomBytes(255), latest: randomBytes(107) };
/** About the rows of one transaction in a backlog. */
const BACKLOG_ROWS = 50_000;

/** A topic, with a transactional producer and a reader of what is committed. */
class Hop {
  static async open(cluster, topic) {
    await createTopics(cluster, [{ name: topic, partitions: PARTITIONS.length, config: {} }]);
    const producer = await Producer.open(cluster, { transactionalId: topic });
    const reader = new TopicReader(cluster, topic, new Map(PARTITIONS.map((partition) => [partition, 0])));
    return Object.assign(new Hop(), { topic, producer, reader });
  }

  /** Commits so many records, with a group's offsets if they are given, and resolves once all have been read. */
  async pass(rows, value, consumed) {
    const read = async () => {
      for (let left = rows; left > 0;)
        for (const { records } of await this.reader.read(10_000)) left -= records.length;
    };
    for (let row = 0; row < rows; row++)
      this.producer.put(this.topic, row % PARTITIONS.length, KEY, value, HEADERS);
    await Promise.all([read(), this.producer.commit(consumed)]);
  }
}

/** Gives `work` a function that takes rows through both topics, as the source and the compactor do. */
async function withTopics(brokers, work) {
  const cluster = new Cluster(kafkaSettings.parse({ brokers }));
  const done = new AbortController();
  try {
    const [changes, latest] = [await Hop.open(cluster, 'changes'), await Hop.open(cluster, 'latest')];
    const member = new GroupMember(cluster, 'compactor', sharePartitions('changes', PARTITIONS.length, true));
    await member.run(done.signal, async ({ membership }) => {
      await work(async (rows, value) => {
        await changes.pass(rows, value);
        await latest.pass(rows, VALUES.latest, {
          membership,
          topic: 'changes',
          offsets: changes.reader.positions,
        });
      });
      done.abort();
    });
  } finally {
    cluster.close();
  }
}

async function brokerMicrosPerRow(pass, broker, rows, value) {
  const before = usageOf({ broker });
  for (let left = rows; left > 0; left -= BACKLOG_ROWS) await pass(Math.min(left, BACKLOG_ROWS), value);
  return (cpuSince(before, { broker }).broker * 1e6) / rows;
}

async function medianMs(times, pauseMs, work) {
  const all = [];
  while (all.length < times) {
    await sleep(pauseMs);
    const began = performance.now();
    await work();
    all.push(performance.now() - began);
  }
  return median(all).toFixed(1);
}

function startNode(script) {
  return medianMs(5, 0, () => runToEnd(process.execPath, ['--eval', script], {}));
}

const { rows } = new Command('node bench/floors.js')
  .option('--rows <count>', 'for each figure of CPU', Number, 500_000)
  .parse()
  .opts();

process.chdir(join(import.meta.dirname, '..'));
console.log(`Node.js starts and ends in ${await startNode('')} ms`);
const natives = `require('@node-rs/crc32'); require('@duckdb/node-bindings').open(':memory:')`;
console.log(`  and in ${await startNode(natives)} ms if it loads the native modules and opens DuckDB`);

const folder = mkdtempSync(join(tmpdir(), 'tailrace-floors-'));
const stack = await startLocalStack({ folder, log: console.error });
try {
  const broker = JSON.parse(readFileSync(join(folder, 'kafka/process.json'), 'utf8')).server.pid;
  await withTopics(stack.env.KAFKA_BROKERS, async (pass) => {
    await brokerMicrosPerRow(pass, broker, 2 * BACKLOG_ROWS, VALUES.load);
    for (const kind of ['load', 'update']) {
      const micros = await brokerMicrosPerRow(pass, broker, rows, VALUES[kind]);
      console.log(`The broker takes ${micros.toFixed(2)} µs of CPU for each row of a backlog (${kind})`);
    }
    const commit = () => pass(100, VALUES.update);
    await medianMs(50, 10, commit);
    console.log(`Two transactions of 100 rows and their fetches take ${await medianMs(20, 500, commit)} ms`);
  });
} finally {
  await stack.stop();
  rmSync(folder, { recursive: true, force: true });
}
