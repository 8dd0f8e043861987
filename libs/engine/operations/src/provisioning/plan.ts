// What must exist in Kafka and the registry for some pipelines, for an admin to make. Planning it creates nothing.
import { shapeStep, type Evolved, type Step } from '#libs/contracts/source';
import { sleep, withScope } from '#libs/core/async';
import type { KafkaSettings, PipelineConfig } from '#libs/core/config';
import { hasCode, messageOf } from '#libs/core/errors';
import { pipelineSubjects, type Definition, type KafkaContext } from '#libs/engine/pipeline';
import { createTopics, type SubjectSchema, type TopicSpec } from '#libs/platform/kafka';
import { X509Certificate } from 'node:crypto';
import type { OperationContext } from '../operation-context.js';

/** The plan does without a broker that takes longer to answer. */
const BROKER_PATIENCE_MS = 5000;

export interface Acl {
  principal: string;
  resourceType: 'topic' | 'group' | 'transactionalId';
  patternType: 'prefixed';
  name: string;
  operations: string[];
}

export interface ProvisioningPlan {
  /** A replication factor of null is the broker's default. */
  topics: {
    name: string;
    partitions: number;
    replicationFactor: number | null;
    config: Record<string, string>;
  }[];
  acls: Acl[];
  /** In the order in which to register them. */
  schemas: SubjectSchema[];
  /** What could not be found out, and so is assumed or left out. */
  warnings: string[];
}

export interface PlanOptions {
  /** Such as `User:tailrace`. Default: the one that the config signs in as. */
  principal?: string;
  /** False if the config's brokers are only a stand-in. */
  askBroker: boolean;
  signal: AbortSignal;
}

/** What the cluster knows of the pipelines. */
interface Present {
  specs: TopicSpec[];
  definitions: Map<string, Definition | undefined>;
}

export async function planProvisioning(
  context: OperationContext,
  pipelines: readonly PipelineConfig[],
  { principal, askBroker, signal }: PlanOptions,
): Promise<ProvisioningPlan> {
  const { kafka } = context;
  const warnings: string[] = [];
  const fromConfig: Present = { specs: kafka.topics.allSpecs(pipelines), definitions: new Map() };
  const { specs, definitions } = !askBroker
    ? fromConfig
    : await askCluster(kafka, pipelines, warnings, signal).catch((error: unknown) => {
        warnings.push(
          `Kafka could not be asked, so this follows the config alone. The schemas of a pipeline that has run may differ. ${messageOf(error)}`,
        );
        return fromConfig;
      });

  const schemas: SubjectSchema[] = [];
  for (const pipeline of pipelines) {
    await subjectsOf(context, pipeline, definitions.get(pipeline.name), signal).then(
      (subjects) => schemas.push(...subjects),
      (error: unknown) =>
        warnings.push(
          `The schemas of ${pipeline.name} are left out, as they need its source's columns. ${messageOf(error)}`,
        ),
    );
  }
  signal.throwIfAborted();

  const user = principal ?? principalOf(kafka.cluster.settings);
  if (!user)
    warnings.push('The config names no Kafka user, so the ACLs are for User:tailrace. Give --principal.');
  return {
    topics: specs.map(({ name, partitions, replicationFactor = null, config }) => ({
      name,
      partitions,
      replicationFactor,
      config,
    })),
    acls: aclsFor(user ?? 'User:tailrace', `${kafka.config.topics.prefix}.`),
    schemas,
    warnings,
  };
}

/** For one user that runs everything, and creates nothing. */
function aclsFor(principal: string, name: string): Acl[] {
  const on = (resourceType: Acl['resourceType'], ...operations: string[]): Acl => ({
    principal,
    resourceType,
    patternType: 'prefixed',
    name,
    operations,
  });
  return [
    on('topic', 'Read', 'Write', 'DescribeConfigs'),
    on('group', 'Read'),
    on('transactionalId', 'Write'),
  ];
}

/** As a broker names it unless told otherwise. */
function principalOf({ sasl, auth, tls }: KafkaSettings): string | undefined {
  if (sasl) return 'username' in sasl ? `User:${sasl.username}` : undefined;
  if (auth || typeof tls !== 'object' || !tls.cert) return undefined;
  return `User:${new X509Certificate(tls.cert).subject.split('\n').reverse().join(',')}`;
}

async function askCluster(
  kafka: KafkaContext,
  pipelines: readonly PipelineConfig[],
  warnings: string[],
  signal: AbortSignal,
): Promise<Present> {
  const { cluster, names, topics } = kafka;
  const { topics: existing } = await withScope(signal, (scope) =>
    Promise.race([
      cluster.metadata(topics.allSpecs(pipelines).map(({ name }) => name)),
      sleep(BROKER_PATIENCE_MS, scope.signal).then(() => {
        throw new Error(`No broker answered in ${BROKER_PATIENCE_MS / 1000} s.`);
      }),
    ]),
  );
  const partitions = new Map<string, number>();
  const definitions: Present['definitions'] = new Map();
  for (const { name } of pipelines) {
    const made = existing.get(names.changes(name)) ?? existing.get(names.latest(name));
    if (!made) continue;
    partitions.set(name, made.leaders.length);
    // Reading a table makes its topic exist.
    if (existing.has(names.checkpoints) && existing.has(names.control))
      definitions.set(name, await kafka.definition(name, signal));
  }
  const specs = topics.allSpecs(pipelines, partitions);
  const missing = specs.filter(({ name }) => !existing.has(name));
  const allowed = await withinPolicy(kafka, missing, warnings);
  return { specs: specs.map((spec) => allowed.get(spec.name) ?? spec), definitions };
}

/** The specs as the broker's policy allows them, if it lets this client try them out. */
async function withinPolicy(
  { cluster }: KafkaContext,
  specs: readonly TopicSpec[],
  warnings: string[],
): Promise<Map<string, TopicSpec>> {
  try {
    const tried = specs.length > 0 ? await createTopics(cluster, specs, true) : [];
    warnings.push(...tried.flatMap(({ adjustment }) => adjustment ?? []));
    return new Map(tried.map(({ spec }) => [spec.name, spec]));
  } catch (error) {
    if (!hasCode(error, 'KAFKA_NOT_ALLOWED')) warnings.push(messageOf(error));
    return new Map();
  }
}

/** For the source's newest columns, and before them for those of the next step, which a stopped source waits for. */
async function subjectsOf(
  context: OperationContext,
  pipeline: PipelineConfig,
  definition: Definition | undefined,
  signal: AbortSignal,
): Promise<SubjectSchema[]> {
  const { checkpoints, names, schemas } = context.kafka;
  const { name } = pipeline;
  const position =
    definition?.sourceType === pipeline.source.type ? checkpoints.checkpoint(name)?.position : undefined;
  const shapes = await context.withSource(pipeline, checkpoints.entries(name), signal, async (source) => {
    const engine = await context.engine();
    const shapeOf = async (step: Step): Promise<Evolved> => {
      const shaping = engine.use(
        (session) => shapeStep(session, pipeline, source, step, definition, true),
        signal,
      );
      return (await shaping.finally(() => step.release?.())).evolved;
    };
    // A source that cannot take its next step resyncs to the newest.
    const next =
      position === undefined
        ? undefined
        : await source
            .next(position)
            .then((step) => step && shapeOf(step))
            .catch(() => undefined);
    return [next ?? [], await shapeOf(await source.snapshot(position, { acceptReplaced: true }))].flat();
  });
  const subjects = new Map<string, SubjectSchema>();
  for (const { schema, keyChanged } of shapes) {
    const keys = definition && !keyChanged ? await schemas.keysFor(name, schema, definition) : undefined;
    for (const each of pipelineSubjects(names, pipeline, schema, keys))
      subjects.set(each.subject + each.schema, each);
  }
  return [...subjects.values()];
}
