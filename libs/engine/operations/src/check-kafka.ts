// The part of `check` that asks the brokers. It passes only what it has seen, and names what is hidden from it.
import { inParallel } from '#libs/core/async';
import type { PipelineConfig } from '#libs/core/config';
import { counted, hasCode, type Finding } from '#libs/core/errors';
import { DAY_MS, type KafkaContext } from '#libs/engine/pipeline';
import { createTopics, groupOffsets, topicConfig, type TopicSpec } from '#libs/platform/kafka';
import type { Checklist } from './checklist.js';
import { REQUESTS_AT_ONCE } from './status/lag.js';

/** What Kafka gives a topic unless told otherwise. */
const DEFAULTS: Record<string, string> = {
  'cleanup.policy': 'delete',
  'retention.ms': '7 days',
  'delete.retention.ms': 'one day',
  'max.message.bytes': '1 MB',
  'min.insync.replicas': '1',
};

/** A topic as it is, or as it would be made. */
export interface SeenTopic {
  wanted: TopicSpec;
  exists: boolean;
  replicas: number | undefined;
  config: Partial<Record<string, string>>;
}

const warning = (subject: string, detail: string): Finding => ({ subject, outcome: 'warning', detail });

export async function checkKafka(
  kafka: KafkaContext,
  pipelines: readonly PipelineConfig[],
  list: Checklist,
  hasRun: boolean,
): Promise<void> {
  const { cluster, names, topics } = kafka;
  const specs = topics.allSpecs(pipelines);
  const { brokers } = await cluster.metadata([]);
  const seen: SeenTopic[] = [];
  await list.test('topics', async () => {
    const copies = hasRun ? await verifyDataTopics(kafka, pipelines) : [];
    seen.push(...(await existingTopics(kafka, specs)));
    const missing = await topics.missing(specs);
    const created = missing.length > 0 ? await createTopics(cluster, missing, true) : [];
    for (const [i, { spec, replicas = spec.replicationFactor, config }] of created.entries())
      seen.push({ wanted: missing[i]!, exists: false, replicas, config: { ...spec.config, ...config } });
    const detail = `${specs.length - missing.length} exist, and ${missing.length} can be created`;
    const warnings = [...copies, ...adjustmentsOf(created)].map((each) => warning('topics', each));
    return [{ subject: 'topics', outcome: 'ok', detail }, ...warnings];
  });
  await list.test('transactions', async () => {
    const { timeoutMs } = await kafka.producer(names.checkTransaction);
    return timeoutMs < 60_000 ? `allowed, for up to ${timeoutMs / 1000} s each` : 'allowed';
  });
  await list.test('consumer groups', async () => {
    const groups = pipelines.flatMap(({ name, sinks }) => [
      names.compactorGroup(name),
      ...sinks.map((sink) => names.sinkGroup(name, sink.name)),
    ]);
    await inParallel([names.sourceGroup, ...groups], REQUESTS_AT_ONCE, async (group) => {
      await groupOffsets(cluster, group, names.checkpoints, [0]);
    });
    return 'allowed';
  });
  if (seen.length > 0)
    list.findings.push(
      ...judgeHidden(seen),
      ...judgeRetention(seen),
      ...judgeReplication(seen, brokers.length),
    );
}

/** Each once, however many topics it is made to. */
function adjustmentsOf(created: readonly { spec: TopicSpec; adjustment?: string }[]): string[] {
  const alike = new Map<string, string[]>();
  for (const { spec, adjustment } of created) {
    const kind = adjustment?.replaceAll(spec.name, '');
    if (kind) alike.set(kind, [...(alike.get(kind) ?? []), adjustment!]);
  }
  return [...alike.values()].map(([first, ...others]) =>
    others.length > 0 ? `${first} The same goes for ${counted(others.length, 'more topic')}.` : first!,
  );
}

/** Throws if a pipeline's topics were tampered with, and says which are copies. */
async function verifyDataTopics(
  kafka: KafkaContext,
  pipelines: readonly PipelineConfig[],
): Promise<string[]> {
  const copies: string[] = [];
  await kafka.checkpoints.table.sync();
  await inParallel(pipelines, REQUESTS_AT_ONCE, async ({ name }) => {
    const definition = kafka.checkpoints.definition(name);
    if (!definition) return;
    await kafka.topics.verify(name, definition).catch((error: unknown) => {
      if (!hasCode(error, 'PIPELINE_RESTARTED')) throw error;
      copies.push(error.reason);
    });
  });
  return copies;
}

async function existingTopics({ cluster }: KafkaContext, specs: readonly TopicSpec[]): Promise<SeenTopic[]> {
  const { topics } = await cluster.metadata(specs.map(({ name }) => name));
  return Promise.all(
    specs
      .filter(({ name }) => topics.has(name))
      .map(async (wanted) => ({
        wanted,
        exists: true,
        replicas: topics.get(wanted.name)!.replicas,
        config: await topicConfig(cluster, wanted.name, Object.keys(DEFAULTS)),
      })),
  );
}

/** A few of their names. */
function listOf(topics: readonly SeenTopic[]): string {
  const names = topics.map(({ wanted }) => wanted.name);
  return names.length > 3
    ? `${names.slice(0, 2).join(', ')} and ${names.length - 2} more topics`
    : names.join(', ');
}

export function judgeHidden(topics: readonly SeenTopic[]): Finding[] {
  const hiddenIn = ({ wanted, exists, config }: SeenTopic): string[] =>
    Object.keys(DEFAULTS).filter(
      (setting) =>
        exists && !config[setting] && (setting in wanted.config || setting === 'min.insync.replicas'),
    );
  const hidden = new Set(topics.flatMap(hiddenIn));
  if (hidden.size === 0) return [];
  const defaults = [...hidden].map((setting) => `${setting} (${DEFAULTS[setting]})`).join(', ');
  const losesRecords = hidden.has('cleanup.policy')
    ? ' A topic that should be compacted, and is not, loses records.'
    : '';
  return [
    warning(
      'settings',
      `The broker does not show these settings of ${listOf(topics.filter((topic) => hiddenIn(topic).length > 0))}, ` +
        `so Kafka's defaults must be assumed: ${defaults}.${losesRecords} ` +
        'Grant DescribeConfigs on the topics, or have an admin compare them with "tailrace topics".',
    ),
  ];
}

export function judgeRetention(topics: readonly SeenTopic[]): Finding[] {
  const byRisk = new Map<string, SeenTopic[]>();
  for (const topic of topics) {
    const risk = retentionRisk(topic, '');
    if (risk) byRisk.set(risk, [...(byRisk.get(risk) ?? []), topic]);
  }
  return byRisk.size > 0
    ? [...byRisk.values()].map((some) =>
        warning('retention', retentionRisk(some[0]!, listOf(some), some.length)!),
      )
    : [{ subject: 'retention', outcome: 'ok', detail: 'a day or more' }];
}

/** Said of `names`, which are so many topics like this one. */
function retentionRisk({ wanted, config }: SeenTopic, names: string, count: number = 1): string | undefined {
  const setting = ['retention.ms', 'delete.retention.ms'].find((each) => each in wanted.config);
  if (!setting) return undefined;
  const [ms, configured] = [Number(config[setting]), Number(wanted.config[setting])];
  if (Number.isNaN(ms)) {
    const stop = ' A sink that is away for longer stops until you accept the gap.';
    return `${setting} of ${names} cannot be seen, and is taken to be ${DEFAULTS[setting]} at most.${setting === 'retention.ms' ? '' : stop}`;
  }
  if (ms < 0) return undefined;
  const facts = `${names} ${count === 1 ? 'has' : 'have'} ${setting}=${ms}`;
  if (ms < DAY_MS)
    return `${facts}, so a reader that is away for less than a day can miss changes. Raise it.`;
  return ms < configured
    ? `${facts}, and not the config's ${configured}. Raise it, or lower the config's.`
    : undefined;
}

export function judgeReplication(topics: readonly SeenTopic[], brokers: number): Finding[] {
  const byVerdict = new Map<string, { isSound: boolean; topics: SeenTopic[] }>();
  for (const topic of topics) {
    const { replicas, config } = topic;
    const inSync = config['min.insync.replicas'];
    const facts = `replication factor ${replicas ?? 'unknown'} and min.insync.replicas ${inSync ?? 'unknown'}`;
    const risk = replicationRisk(replicas, inSync === undefined ? undefined : Number(inSync), brokers);
    const verdict = risk ? `${facts}: ${risk}` : `${facts}${brokers === 1 ? ', on a single broker' : ''}`;
    if (!byVerdict.has(verdict)) byVerdict.set(verdict, { isSound: !risk, topics: [] });
    byVerdict.get(verdict)!.topics.push(topic);
  }
  return [...byVerdict].map(([verdict, { isSound, topics: some }]) => ({
    subject: 'replication',
    outcome: isSound ? 'ok' : 'warning',
    detail: byVerdict.size === 1 && isSound ? verdict : `For ${listOf(some)}, ${verdict}`,
  }));
}

function replicationRisk(
  replicas: number | undefined,
  inSync: number | undefined,
  brokers: number,
): string | undefined {
  if (replicas === undefined)
    return 'the broker does not say what they will get. Run "tailrace check" again once they exist.';
  if (inSync !== undefined && inSync > replicas)
    return 'that many replicas are never in sync, and brokers before Kafka 3.7 refuse every write. Lower it.';
  if (replicas === 1)
    return brokers > 1
      ? "one broker's disk holds the only copy. Use 3 replicas: see topics.replicationFactor."
      : undefined;
  if ((inSync ?? 1) === 1)
    return 'a write that only one broker holds may count as done, and be lost with it. Use 3 replicas, with 2 in sync.';
  if (inSync === replicas) return 'writes stop whenever one broker is down. Use 3 replicas, with 2 in sync.';
  return undefined;
}
