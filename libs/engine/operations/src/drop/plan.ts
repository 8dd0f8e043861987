// What a drop would remove. Each thing is found by its exact name, never by how a name begins. Planning removes nothing.
import { nearest, type SinkConfig } from '#libs/core/config';
import { messageOf, someOf, TailraceError } from '#libs/core/errors';
import type { KafkaContext } from '#libs/engine/pipeline';
import { groupExists, listTopics } from '#libs/platform/kafka';
import type { OperationContext } from '../operation-context.js';
import { describeLeftover } from './leftovers.js';
import {
  ifReadable,
  isEntry,
  isMeantBy,
  lastReportOf,
  markOf,
  recordedPipelines,
  recordedSinks,
  recordsOf,
  tablesOf,
  type DropMark,
  type Scope,
} from './records.js';

const PARKED = /^([\w-]+)\.parked(-key|-value)?$/;

export interface SinkState extends DropMark {
  name: string;
  /** A sink of the config through which the offsets in its target can be removed. */
  through: SinkConfig | undefined;
}

export interface DropPlan extends Scope {
  isInConfig: boolean;
  /** The config that last ran it, if that had another path. */
  otherConfig: string | null;
  sinks: SinkState[];
  topics: string[];
  groups: string[];
  subjects: string[];
  /** Why the subjects are not known, if the registry gave no list. */
  registryFailure: string | undefined;
  /** How many it has in the checkpoints, control and status topics. */
  records: number;
}

/** The names that exist. */
interface Inventory {
  topics: Set<string>;
  subjects: Set<string>;
  registryFailure?: string;
}

/** A plan for each of the pipelines, or for each of those sinks of them. Throws on a name that nothing knows. */
export async function planDrop(
  context: OperationContext,
  { pipeline = [], sink = [] }: { pipeline?: string[]; sink?: string[] },
): Promise<DropPlan[]> {
  const { kafka } = context;
  await Promise.all(tablesOf(kafka).map((table) => table.sync()));
  const inventory = await takeInventory(kafka);
  const { pipelines: configured, wildcards } = kafka.config;
  const gone = wildcards.flatMap(({ name }) =>
    [...kafka.tables.of(name).tables].flatMap(([each, { state }]) =>
      ['gone', 'excluded'].includes(state) ? each : [],
    ),
  );
  const known = [
    ...new Set([
      ...[...configured, ...wildcards].map(({ name }) => name),
      ...recordedPipelines(kafka),
      ...gone,
    ]),
  ];
  const pipelines = [...new Set(pipeline.flatMap((name) => meantBy(kafka, inventory, known, name)))];
  const scopes =
    sink.length > 0
      ? [...new Set(sink)].flatMap((name) => sinkScopes(kafka, inventory, name, pipelines, known))
      : pipelines.map((name) => ({ pipeline: name }));
  if (scopes.length === 0) throw unnamed(known);
  const plans: DropPlan[] = [];
  for (const scope of scopes) plans.push(await planOne(context, inventory, scope));
  return plans;
}

export function isEmpty({ topics, groups, subjects, records }: DropPlan): boolean {
  return topics.length + groups.length + subjects.length + records === 0;
}

async function takeInventory({ cluster, registry }: KafkaContext): Promise<Inventory> {
  const topics = new Set(await listTopics(cluster));
  return registry.subjects().then(
    (subjects) => ({ topics, subjects: new Set(subjects) }),
    (error: unknown) => ({ topics, subjects: new Set(), registryFailure: messageOf(error) }),
  );
}

/** The pipeline of that name, or those that it stands for. An entry comes after its tables. */
function meantBy(kafka: KafkaContext, inventory: Inventory, known: string[], name: string): string[] {
  if (known.includes(name) && !isEntry(kafka, name)) return [name];
  const asWritten = kafka.config.wildcards.flatMap((entry) =>
    [...kafka.tables.of(entry.name).tables].flatMap(([each, { table }]) =>
      `${entry.name}.${table}` === name ? each : [],
    ),
  );
  const meant = known.filter((each) =>
    asWritten.length > 0 ? asWritten.includes(each) : isMeantBy(name, each),
  );
  const entries = meant.filter((each) => isEntry(kafka, each));
  const isOfEntry = (each: string): boolean => entries.some((entry) => each.startsWith(`${entry}.`));
  const tables = known.filter((each) => (meant.includes(each) || isOfEntry(each)) && !entries.includes(each));
  if (meant.length > 0) return [...tables, ...entries];
  if (!name.includes('*') && hasOnlyNames(kafka, inventory, name)) return [name];
  throw unknown('pipeline', name, known);
}

/**
 * Whether a pipeline with no records has topics or subjects. The pipeline `b.c` under the prefix `a` has the same
 * names as `c` under `a.b`, so they count only where no such other prefix is in use.
 */
function hasOnlyNames({ names }: KafkaContext, { topics, subjects }: Inventory, pipeline: string): boolean {
  const own = [names.changes(pipeline), names.latest(pipeline), names.rejected(pipeline)];
  const parts = own[0]!.split('.');
  const rivals = [-2, -3].map((end) => `${parts.slice(0, end).join('.')}.checkpoints`);
  if (rivals.some((topic) => topic !== names.checkpoints && topics.has(topic))) return false;
  return own.some((topic) => topics.has(topic) || subjects.has(`${topic}-value`));
}

/** With no pipeline named, the sink's name must be in one alone. */
function sinkScopes(
  kafka: KafkaContext,
  inventory: Inventory,
  sink: string,
  named: string[],
  known: string[],
): Scope[] {
  const sinks = new Map((named.length > 0 ? named : known).map((it) => [it, sinksOf(kafka, inventory, it)]));
  const having = [...sinks.keys()].filter((pipeline) => sinks.get(pipeline)!.includes(sink));
  if (having.length === 0) throw unknown('sink', sink, [...new Set([...sinks.values()].flat())]);
  if (having.length > 1 && named.length === 0) throw unnamed(having);
  return having.map((pipeline) => ({ pipeline, sink }));
}

/** A group's name is no evidence: a subscriber's may look just like a sink's. */
function sinksOf(kafka: KafkaContext, { topics, subjects }: Inventory, pipeline: string): string[] {
  if (isEntry(kafka, pipeline)) return [];
  const start = kafka.names.sinkGroup(pipeline, '');
  const withParking = [...topics, ...subjects].flatMap(
    (name) => (name.startsWith(start) ? PARKED.exec(name.slice(start.length))?.[1] : undefined) ?? [],
  );
  const configured = configOf(kafka, pipeline)?.map(({ name }) => name) ?? [];
  return [...new Set([...configured, ...recordedSinks(kafka, pipeline), ...withParking])];
}

function configOf({ config }: KafkaContext, pipeline: string): SinkConfig[] | undefined {
  return config.pipelines.find(({ name }) => name === pipeline)?.sinks;
}

async function planOne(context: OperationContext, inventory: Inventory, scope: Scope): Promise<DropPlan> {
  const { kafka } = context;
  const { names } = kafka;
  const { pipeline, sink } = scope;
  const sinks = sink === undefined ? sinksOf(kafka, inventory, pipeline) : [sink];
  const isWhole = sink === undefined;
  const entry = isEntry(kafka, pipeline)
    ? kafka.config.wildcards.find(({ name }) => name === pipeline)
    : undefined;
  const isListed = isWhole && kafka.tables.of(pipeline.split('.')[0]!).tables.has(pipeline);
  const topics = [
    ...(isWhole ? [names.changes(pipeline), names.latest(pipeline), names.rejected(pipeline)] : []),
    ...sinks.map((name) => names.parked(pipeline, name)),
  ];
  const groups = [
    ...(isWhole ? [names.compactorGroup(pipeline)] : []),
    ...sinks.map((name) => names.sinkGroup(pipeline, name)),
    ...(entry?.sinks ?? []).map(({ name }) => names.throttleGroup(pipeline, name)),
  ];
  const exist = await Promise.all(groups.map((group) => groupExists(kafka.cluster, group)));
  return {
    ...scope,
    isInConfig: isWhole
      ? !!(entry ?? configOf(kafka, pipeline))
      : !!configOf(kafka, pipeline)?.some(({ name }) => name === sink),
    otherConfig: describeLeftover(kafka, scope).otherConfig,
    sinks: sinks.map((name) => sinkState(context, pipeline, name)),
    topics: topics.filter((topic) => inventory.topics.has(topic)),
    groups: groups.filter((_, i) => exist[i]),
    subjects: topics
      .flatMap((topic) => [`${topic}-key`, `${topic}-value`])
      .filter((subject) => inventory.subjects.has(subject)),
    registryFailure: inventory.registryFailure,
    records: tablesOf(kafka).reduce(
      (sum, table) => sum + recordsOf(kafka, table, scope).length,
      Number(isListed),
    ),
  };
}

function sinkState(context: OperationContext, pipeline: string, name: string): SinkState {
  const { kafka } = context;
  const scope = { pipeline, sink: name };
  const mark = markOf(kafka, scope);
  const stream = ifReadable(() => kafka.checkpoints.definition(pipeline))?.stream;
  const own = configOf(kafka, pipeline)?.filter((each) => each.name === name) ?? [];
  const target = lastReportOf(kafka, scope)?.target ?? mark?.target ?? (own[0] && context.targetOf(own[0]));
  const reaches = (sink: SinkConfig): boolean =>
    context.targetOf(sink) !== undefined &&
    !!context.sinkPlugin(sink).storedOffsets?.reaches(sink.options(), target!);
  const others = [...kafka.config.pipelines, ...kafka.config.wildcards].flatMap(({ sinks }) => sinks);
  return {
    name,
    streams: [...new Set([...(mark?.streams ?? []), ...(stream ? [stream] : [])])],
    target,
    through: target === undefined ? undefined : [...own, ...others].find(reaches),
  };
}

function unnamed(pipelines: string[]): TailraceError {
  return new TailraceError(
    'USAGE_NAME_PIPELINE',
    `Say which pipeline is meant, with --pipeline. There are: ${someOf(pipelines, 20) || 'none'}.`,
  );
}

function unknown(kind: string, name: string, known: string[]): TailraceError {
  const guess = nearest(name, known);
  return new TailraceError(
    'USAGE_UNKNOWN_NAME',
    `There is no ${kind} "${name}", in the config or in Kafka. ${guess ? `Did you mean "${guess}"?` : `There are: ${someOf(known, 20) || 'none'}.`}`,
  );
}
