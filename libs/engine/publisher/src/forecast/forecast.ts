import { HISTORY_LOST, requireUniqueKeys, shapeStep, type Source, type Step } from '#libs/contracts/source';
import type { OnProgress } from '#libs/core/async';
import type { PipelineConfig } from '#libs/core/config';
import { asTailraceError, hasCode, TailraceError } from '#libs/core/errors';
import type { Json } from '#libs/core/text';
import type { Checkpoint, Definition, KafkaContext } from '#libs/engine/pipeline';
import { SpillFile, type Engine, type Session } from '#libs/platform/duckdb';
import { KeyIndex } from '../keys/key-index.js';
import { REFUSALS } from '../refusal-watch.js';
import { Requests } from '../requests.js';
import type { ReadFrom } from '../resync/published-state.js';
import { orderResync, reasonToResync, snapshotFor } from '../resync/resync-order.js';
import type { Shape } from '../step/change-summary.js';
import type { PlannedRecords } from './planned-records.js';
import { PlannedState } from './planned-state.js';
import { PlannedStep, type Workplace } from './planned-step.js';

/** Enough for a recreated table with a held commit in it. More follow only where a resync gets nowhere. */
const MOST_RESYNCS = 5;
const SPOOL_MEMORY_BYTES = 2 ** 22;

/** Where a run of a pipeline's source would end. */
export interface Outcome {
  checkpoint: Checkpoint | undefined;
  /** Undefined if the pipeline would publish nothing at all. */
  definition: Definition | undefined;
  /** The stored definition, if sinks can go on in its topics. */
  resumed: Definition | undefined;
  /** Why it would resync, for each time that it would. */
  resyncs: string[];
  rejected: number;
  /** What would stop it or hold it there. */
  obstacle?: TailraceError;
  /** What the topics would hold then: all of it, or what a reader has yet to get. It needs a definition. */
  records(start?: ReadFrom): PlannedRecords;
}

export interface ForecastContext {
  /** Its checkpoints and requests are synced. */
  kafka: KafkaContext;
  pipeline: PipelineConfig;
  source: Source;
  /** The map that the source was opened with. It moves on with the forecast. */
  entries: Map<string, Json>;
  engine: Engine;
  /** The planned events go with it. */
  session: Session;
  signal: AbortSignal;
  onProgress: OnProgress;
}

/** A resync that is due, and the refusal that it would try to get past, if that is its cause. */
interface Due {
  reason: string;
  trial?: TailraceError;
}

/** Takes the steps that `SourceWorker` would take from the stored state, and publishes, registers and stores nothing. */
export class Forecast {
  private readonly state: PlannedState;
  private readonly place: Workplace;
  private readonly requests: Requests;
  private readonly assumedApprovals = new Map<string, string>();
  private readonly resyncs: string[] = [];
  private rejected = 0;
  private shape: (Shape & { columns: string }) | undefined;
  /** The newest version that the work in hand takes in. */
  private examined: number | undefined;
  /** Snapshots that planned events still read. */
  private readonly kept: Step[] = [];

  constructor(private readonly context: ForecastContext) {
    const { kafka, pipeline, entries, session } = context;
    this.state = new PlannedState(kafka, pipeline, entries);
    this.place = { ...context, state: this.state, file: new SpillFile(session, SPOOL_MEMORY_BYTES) };
    this.requests = new Requests(kafka.control, pipeline.name);
  }

  /** Goes as far as a run would. After `allowDeletes` it goes on from there. */
  async run(): Promise<Outcome> {
    const { state } = this;
    const { signal } = this.context;
    const obstacle = await this.work().then(() => undefined, asTailraceError);
    signal.throwIfAborted();
    const { checkpoint, definition, resumed } = state;
    const found = { checkpoint, definition, resumed, resyncs: [...this.resyncs], rejected: this.rejected };
    return { ...found, obstacle, records: state.recordsNow(signal) };
  }

  /** Assumes that the operator approves the hold at which the last run ended. */
  allowDeletes(): void {
    const { id } = this.state.checkpoint!.held!;
    this.assumedApprovals.set(id, id);
  }

  async close(): Promise<void> {
    this.dropShape();
    for (const step of this.kept) await step.release?.();
  }

  private approvals(): Map<string, string> {
    return new Map([...this.requests.approvals(), ...this.assumedApprovals]);
  }

  private get operatorRequest(): Due | undefined {
    return [...this.requests.resyncs().values()].find(({ byOperator }) => byOperator);
  }

  private async work(): Promise<void> {
    const { state } = this;
    const { source } = this.context;
    if (this.assumedApprovals.size === 0) await state.inspectTopics(this.operatorRequest !== undefined);
    const reason = await reasonToResync(state, source);
    let due: Due | undefined = reason === undefined ? undefined : { reason };
    for (let resyncs = 0; resyncs <= MOST_RESYNCS; resyncs++) {
      try {
        if (due) await this.resync(due);
        due = undefined;
        if (!(due = await this.follow())) return;
      } catch (error) {
        if (due?.trial || !state.checkpoint || !source.head || !hasCode(error, ...REFUSALS)) throw error;
        if ((await source.head()).version === this.examined) throw error;
        due = { reason: `a later version puts right what stopped it (${error.code})`, trial: error };
      }
    }
    throw new TailraceError(
      'PIPELINE_UNSETTLED',
      `Pipeline ${state.pipeline.name} would resync again and again, because ${due!.reason}.`,
    );
  }

  /** Step after step, to the source's end or to a resync. */
  private async follow(): Promise<Due | undefined> {
    const { state } = this;
    const { source } = this.context;
    for (let isAtEnd = false; !isAtEnd;) {
      const { pending, position } = state.checkpoint ?? {};
      let step: Step | undefined;
      try {
        step = await (pending ? source.replay(pending.plan) : source.next(position));
        const reason = step && (await this.take(step));
        if (reason) return { reason };
        isAtEnd = !step || (step.caughtUp && !pending);
      } catch (error) {
        this.examined = step?.kind === 'snapshot' ? step.version : (state.checkpoint?.version ?? -1) + 1;
        if (hasCode(error, HISTORY_LOST) && state.checkpoint)
          return { reason: `history that it needs is gone (${error.reason})` };
        if (this.operatorRequest && asTailraceError(error).action === 'stop') return this.operatorRequest;
        throw error;
      } finally {
        if (step?.kind === 'snapshot') this.kept.push(step);
        else await step?.release?.();
      }
    }
    const warning = state.checkpoint?.warnings?.find(({ resyncAt }) => resyncAt !== undefined);
    const [request] = this.requests.resyncs().values();
    return (
      request ?? (warning && { reason: `its source has changes that it could not follow (${warning.code})` })
    );
  }

  /** Returns why a resync must take the step's place, if one must. */
  private async take(step: Step): Promise<string | undefined> {
    const { state } = this;
    const { engine, pipeline, signal, onProgress } = this.context;
    const columns = JSON.stringify(step.columns);
    if (this.shape?.columns !== columns) {
      const { transforms, evolved } = await this.shapeOf(step, false);
      if (evolved.resyncReason) return evolved.resyncReason;
      if (!state.checkpoint?.pending)
        await engine.use((session) => requireUniqueKeys(session, pipeline.name, step, transforms), signal);
      state.define(evolved, transforms.inputs);
      this.dropShape();
      this.shape = { columns, transforms, index: new KeyIndex(engine, transforms) };
    }
    const { shape } = this;
    step.narrow?.(shape.transforms.needs);
    const planned = new PlannedStep(this.place, step, shape.transforms);
    try {
      if (step.kind !== 'changes') await planned.rows();
      else {
        const done = state.events.reduce((sum, { places }) => sum + places, 0);
        onProgress({ label: pipeline.name, done, note: `reading up to version ${step.version}` });
        await planned.changes(shape, new Set(this.approvals().values()));
      }
    } finally {
      this.rejected += planned.rejected;
    }
    return undefined;
  }

  private async resync({ reason, trial }: Due): Promise<void> {
    const { state, requests } = this;
    const open = { resyncs: () => requests.resyncs(), approvals: () => this.approvals() };
    const order = orderResync(state, open, reason, trial);
    const noted = (): unknown => this.resyncs.at(-1) === reason || this.resyncs.push(reason);
    if (!trial) noted();
    const step = await snapshotFor(state, this.context.source, order);
    const { definition } = state;
    this.examined = step.version;
    try {
      const mark = order.begun.resync!;
      const { transforms, evolved } = await this.shapeOf(step, mark.acceptReplaced);
      state.define(evolved, transforms.inputs);
      this.dropShape();
      mark.everyRow ||= evolved.reborn !== undefined || evolved.keyChanged;
      const planned = new PlannedStep(this.place, step, transforms);
      await planned.resync(order);
      this.rejected = planned.rejected;
      requests.fulfil(order.requests);
      noted();
    } catch (error) {
      if (trial && !state.checkpoint?.resync) state.definition = definition;
      throw trial && !step.caughtUp && asTailraceError(error).action === 'stop' ? trial : error;
    } finally {
      await step.release?.();
    }
  }

  private shapeOf(step: Step, accepted: boolean): ReturnType<typeof shapeStep> {
    const { engine, pipeline, source } = this.context;
    return engine.use((session) =>
      shapeStep(session, pipeline, source, step, this.state.definition, accepted),
    );
  }

  private dropShape(): void {
    this.shape?.index.close();
    this.shape = undefined;
  }
}
