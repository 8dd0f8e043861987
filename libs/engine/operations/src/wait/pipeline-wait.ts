import type { PipelineConfig, SinkConfig } from '#libs/core/config';
import { counted } from '#libs/core/errors';
import { hasCompacted, standingOf, type SinkStanding } from '#libs/engine/applier';
import { reportsOf, type KafkaContext, type Mark, type Report } from '#libs/engine/pipeline';
import { countMembers, groupOffsets, listOffsets, partitionRange } from '#libs/platform/kafka';
import type { OperationContext } from '../operation-context.js';
import { auditStatusOf } from '../status/audits.js';
import type { Goal } from './goal.js';
import { StopCheck } from './stop-check.js';

/** A parked row often only waits for another, and goes through at its first retry. */
const RETRY_MS = 1200;
/** The changes still to come may replace a parked row, but they are not waited for longer than this. */
const PARKED_BEHIND_MS = 5000;
/** The version that is being published may remove what stops a sink, but is not waited for longer than this. */
const PUBLISHING_MS = 10_000;

/**
 * - `ready`: the target holds it.
 * - `stopped`, `held`, `paused`, `parked`, `differs`: a person must act.
 * - `down`, `unwritten`: a service does not run, or the source has no such version. Nothing is on its way.
 * - `behind`: it is on its way.
 */
export type WaitState =
  'ready' | 'stopped' | 'held' | 'paused' | 'parked' | 'differs' | 'down' | 'unwritten' | 'behind';

export interface TargetWait {
  pipeline: string;
  sink: string;
  state: WaitState;
  /** Null for a source without commits. */
  wanted: number | null;
  /** The newest version that the target holds whole, and when the source made it. */
  version: number | null;
  versionTime: string | null;
  /** What is in the way. Null when it is ready. */
  reason: string | null;
  /** The error code of a stop or a hold. */
  code: string | null;
}

type Verdict = Pick<TargetWait, 'state' | 'reason'> & { code?: string };

/** Whether a sink's stop is for an earlier version than the goal, which may be the very commit that removes its cause. */
type Doubt = 'earlier' | 'maybe earlier';

/** What all pipelines of a wait share. */
export interface Asker {
  /** The request to look at the targets that the pipeline's sinks must have served. Zero if none could be made. */
  ticketOf(pipeline: string): number;
  /** Has the pipeline's stopped workers try again, and its sinks retry their parked rows. */
  askAgain(pipeline: string): void;
}

/** Judges the sinks of one pipeline against its goal, round after round. */
export class PipelineWait {
  readonly targets: TargetWait[];
  private readonly kafka: KafkaContext;
  private readonly since = Date.now();
  private readonly holding = new Set<string>();
  private readonly stops = new Map<string, StopCheck>();
  /** By sink: since when it has had parked rows, and since when nothing else has been in the way. */
  private readonly parked = new Map<string, { since: number; aloneSince?: number }>();

  constructor(
    private readonly context: OperationContext,
    readonly pipeline: PipelineConfig,
    readonly goal: Goal,
    private readonly asker: Asker,
  ) {
    this.kafka = context.kafka;
    this.targets = pipeline.sinks.map((sink) => ({
      ...{ pipeline: pipeline.name, sink: sink.name, state: 'behind', wanted: goal.version ?? null },
      ...{ version: null, versionTime: null, reason: 'Kafka has not answered.', code: null },
    }));
  }

  get isReady(): boolean {
    return this.targets.every(({ state }) => state === 'ready');
  }

  /** As far as the sinks have last noted. */
  get isHeld(): boolean {
    return this.holding.size === this.targets.length;
  }

  /** The rows known to be waiting, as of the workers' last reports. */
  get backlog(): number {
    const isOurs = ({ sink }: Report): boolean =>
      !sink || this.targets.some((target) => target.sink === sink);
    return this.reports
      .filter(isOurs)
      .reduce((sum, { backlog, step }) => sum + backlog + (step?.left ?? 0), 0);
  }

  /** Sync the tables first. */
  async look(isServed: boolean, sourceReplicas: number): Promise<void> {
    const mark = this.goal.publishedBy(isServed);
    const ofSource = mark ? undefined : this.judgeSource(sourceReplicas);
    for (const [i, sink] of this.pipeline.sinks.entries()) {
      const target = this.targets[i]!;
      if (target.state === 'ready') continue;
      const standing = await this.standingOf(sink);
      const ofSink = await this.judgeSink(sink, standing, mark, ofSource);
      const { state, reason, code = null } = mostPressing(ofSource, ofSink);
      const { version = null, time } = standing?.held ?? {};
      const versionTime = time === undefined ? null : new Date(time).toISOString();
      Object.assign(target, { state, reason, code, version, versionTime });
    }
  }

  private get reports(): Report[] {
    return reportsOf(this.kafka, this.pipeline.name);
  }

  private async standingOf(sink: SinkConfig): Promise<SinkStanding | undefined> {
    const { cluster, names, checkpoints } = this.kafka;
    const { name } = this.pipeline;
    const definition = checkpoints.definition(name);
    if (!definition) return undefined;
    const topic = names[await this.context.feedOf(name, sink)](name);
    const partitions = partitionRange(definition.partitions);
    const committed = await groupOffsets(cluster, names.sinkGroup(name, sink.name), topic, partitions);
    const mark = checkpoints.mark(name);
    const standing = standingOf(committed, definition, mark);
    if (!standing.isUnnoted || standing.isInDoubt || !mark) return standing;

    // All that tells then is that the sink is at the end of a topic that has the version.
    if (topic === names.latest(name) && !(await hasCompacted(this.kafka, name, mark, partitions)))
      return standing;
    const ends = await listOffsets(cluster, topic, partitions, 'end');
    const isAtEnd = partitions.every((partition) => committed.get(partition)!.offset >= ends.get(partition)!);
    if (!isAtEnd) return standing;
    return {
      ...standing,
      reached: mark,
      held: standing.hasParked ? undefined : mark,
      looked: standing.looked || Infinity,
    };
  }

  private judgeSource(replicas: number): Verdict {
    const { control, checkpoints } = this.kafka;
    const { name } = this.pipeline;
    if (control.isPaused(name)) return paused(`Pipeline ${name}`, `--pipeline ${name}`);
    const hold = checkpoints.checkpoint(name)?.held?.id;
    const isAllowed = [...control.requests(name).values()].some(
      (it) => it.type === 'allow-deletes' && it.hold === hold,
    );
    const reports = this.reports.filter(
      ({ role, state }) => role === 'source' && !(isAllowed && state === 'held'),
    );
    const verdict = this.judgeStage('The source', reports, replicas);
    const { beyond, version } = this.goal;
    if (beyond !== undefined && !needsPerson(verdict))
      return {
        state: 'unwritten',
        reason: `The source has no version ${version} yet: its newest is ${beyond}.`,
      };
    return verdict ?? { state: 'behind', reason: this.goal.unpublished };
  }

  private async judgeSink(
    sink: SinkConfig,
    standing: SinkStanding | undefined,
    mark: Mark | undefined,
    ofSource: Verdict | undefined,
  ): Promise<Verdict> {
    const { cluster, names, control } = this.kafka;
    const { name } = this.pipeline;
    const replicas = await countMembers(cluster, names.sinkGroup(name, sink.name));
    const reports = this.reports.filter((report) => report.sink === sink.name);
    const isPaused = control.isPaused(name, sink.name);
    const hasLooked = (standing?.looked ?? 0) >= this.asker.ticketOf(name);
    const holds = this.goal.isMetBy(standing?.held);
    if (holds) this.holding.add(sink.name);
    else this.holding.delete(sink.name);
    // A stop that comes with later changes says nothing against the version before them.
    const stoppedLater = holds && standing!.held!.sequence < (mark?.sequence ?? 0) && reports.some(isStopped);
    if (holds && (hasLooked || replicas === 0 || isPaused || stoppedLater))
      return { state: 'ready', reason: null };

    const scope = `--pipeline ${name}${control.isPaused(name) ? '' : ` --sink ${sink.name}`}`;
    if (isPaused) return paused(`Sink ${sink.name}`, scope);
    // A table that is new to an entry has no workers until the source has taken it up.
    if (!standing) return { state: 'behind', reason: this.goal.unpublished };
    const doubt = replicas > 0 && !isUnattended(ofSource) ? this.doubtOf(reports, mark) : undefined;
    const own = this.judgeStage(`Sink ${sink.name}`, reports, replicas, doubt);
    const rows = holds ? undefined : this.judgeRows(sink, standing, reports, hasLooked || replicas === 0);
    const compactor = mark && !holds ? await this.judgeCompactor(sink, mark) : undefined;
    const doing = holds
      ? 'has yet to look at its target'
      : standing.isInDoubt
        ? 'is comparing its target with the pipeline'
        : 'has yet to apply it';
    return mostPressing(own, rows, compactor, { state: 'behind', reason: `Sink ${sink.name} ${doing}.` });
  }

  private doubtOf(reports: readonly Report[], mark: Mark | undefined): Doubt | undefined {
    const { refused } = reports.find((it) => isStopped(it) && it.error?.code === 'COMMIT_HELD') ?? {};
    if (refused) return this.goal.isMetBy(refused) ? undefined : 'earlier';
    if (Date.now() - this.since > PUBLISHING_MS) return undefined;
    return mark ? 'maybe earlier' : 'earlier';
  }

  private judgeRows(
    sink: SinkConfig,
    standing: SinkStanding,
    reports: readonly Report[],
    hasLooked: boolean,
  ): Verdict | undefined {
    const audit = auditStatusOf(reports);
    if (
      standing.isInDoubt &&
      hasLooked &&
      audit?.warning &&
      !audit.running &&
      audit.missing + audit.different > 0
    )
      return { state: 'differs', reason: audit.warning };
    const error = standing.isInDoubt && reports.find((report) => report.audit?.error)?.audit!.error;
    if (error)
      return {
        state: 'behind',
        reason: `Sink ${sink.name} could not compare its target, and will try again. ${error}`,
      };
    if (!standing.hasParked) return void this.parked.delete(sink.name);

    const now = Date.now();
    const seen = this.parked.get(sink.name) ?? { since: now };
    this.parked.set(sink.name, seen);
    if (hasLooked && this.goal.isMetBy(standing.reached)) seen.aloneSince ??= now;
    const isFinal = now - (seen.aloneSince ?? now) > RETRY_MS || now - seen.since > PARKED_BEHIND_MS;
    const count = reports.reduce((sum, { parked }) => sum + parked, 0);
    const list = `tailrace parked --pipeline ${this.pipeline.name} --sink ${sink.name}`;
    const reason = `Sink ${sink.name} has ${count > 0 ? counted(count, 'parked row') : 'parked rows'}. See "${list}".`;
    return { state: isFinal ? 'parked' : 'behind', reason };
  }

  private async judgeCompactor(sink: SinkConfig, mark: Mark): Promise<Verdict | undefined> {
    const { kafka, context } = this;
    const { name } = this.pipeline;
    if ((await context.feedOf(name, sink)) === 'changes') return undefined;
    if (await hasCompacted(kafka, name, mark, partitionRange(mark.offsets.length))) return undefined;
    const replicas = await countMembers(kafka.cluster, kafka.names.compactorGroup(name));
    return this.judgeStage(
      'The compactor',
      this.reports.filter(({ role }) => role === 'compactor'),
      replicas,
    );
  }

  /** Undefined for one that is at work. A stop for an earlier version counts as an outage. */
  private judgeStage(
    stage: string,
    reports: readonly Report[],
    replicas: number,
    doubt?: Doubt,
  ): Verdict | undefined {
    const { asker, stops } = this;
    if (!stops.has(stage)) stops.set(stage, new StopCheck(() => asker.askAgain(this.pipeline.name)));
    const stop = stops
      .get(stage)!
      .judge(doubt === 'earlier' ? [] : reports, replicas, doubt === 'maybe earlier');
    if (stop) {
      const state = ['MASS_DELETE_HELD', 'COMMIT_HELD'].includes(stop.code) ? 'held' : 'stopped';
      return { state, code: stop.code, reason: `${stage} is ${state}. ${stop.message}` };
    }
    const failure = reports.find((report) => report.state === 'retrying' || isStopped(report))?.error;
    const last = failure ? ` Its last attempt failed with ${failure.message}` : '';
    if (replicas === 0)
      return { state: 'down', reason: `${stage} is not running. Start it with "tailrace run".${last}` };
    return failure && { state: 'behind', reason: `${stage} is trying again.${last}` };
  }
}

export function needsPerson(verdict: Pick<TargetWait, 'state'> | undefined): boolean {
  return ['stopped', 'held', 'paused', 'parked', 'differs'].includes(verdict?.state ?? '');
}

export function isUnattended(verdict: Pick<TargetWait, 'state'> | undefined): boolean {
  return verdict?.state === 'down' || verdict?.state === 'unwritten';
}

/** Among equals, the first. */
function mostPressing(...verdicts: (Verdict | undefined)[]): Verdict {
  return verdicts.find(needsPerson) ?? verdicts.find(isUnattended) ?? verdicts.find(Boolean)!;
}

function isStopped({ state }: Report): boolean {
  return state === 'stopped' || state === 'held';
}

function paused(what: string, scope: string): Verdict {
  return { state: 'paused', reason: `${what} is paused. Run "tailrace resume ${scope}".` };
}
