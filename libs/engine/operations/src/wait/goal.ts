import type { PipelineConfig } from '#libs/core/config';
import { TailraceError } from '#libs/core/errors';
import type { Checkpoint, HeldVersion, KafkaContext, Mark } from '#libs/engine/pipeline';
import type { OperationContext } from '../operation-context.js';

/** What a source was seen to be when the wait began. */
interface Sight {
  /** Its newest version. Undefined for a source without commits. */
  newest: number | undefined;
  /** The first epoch whose versions are the present source's. */
  leastEpoch: number;
  /** The config's transforms, where the pipeline has yet to take them up. */
  transforms: string | undefined;
}

/** What the targets of one pipeline must hold. */
export class Goal {
  /** The mark that showed all that was asked of the source to be done. Undefined until then. */
  private leastSequence: number | undefined;

  private constructor(
    private readonly kafka: KafkaContext,
    private readonly pipeline: string,
    /** Undefined for a source without commits. */
    readonly version: number | undefined,
    private readonly sight: Sight,
    /** The requests that the source must complete first. */
    private readonly requests: string[],
    /** The one of them that this wait has made. */
    private readonly ownRequest: string | undefined,
  ) {}

  /**
   * Without a version it is all that the source holds now, including the resyncs that have been asked for. Sync the
   * checkpoints and the control topic first.
   */
  static async set(
    context: OperationContext,
    pipeline: PipelineConfig,
    version: number | undefined,
    signal: AbortSignal,
  ): Promise<Goal> {
    const { kafka } = context;
    const { name } = pipeline;
    const resyncs = [...kafka.control.requests(name)].flatMap(([id, { type }]) =>
      type === 'resync' ? id : [],
    );
    const sight = await lookAtSource(context, pipeline, version === undefined, signal);
    if (version !== undefined) return new Goal(kafka, name, version, sight, [], undefined);
    const own =
      sight.newest === undefined ? await kafka.control.request(name, { type: 'catch-up' }) : undefined;
    return new Goal(kafka, name, sight.newest, sight, own ? [...resyncs, own] : resyncs, own);
  }

  /** The source's newest version at the start, if the goal lies beyond it and beyond all that was published since. */
  get beyond(): number | undefined {
    const { epoch = 0, version = -1 } = this.kafka.checkpoints.checkpoint(this.pipeline) ?? {};
    const newest = Math.max(this.sight.newest ?? Infinity, epoch >= this.sight.leastEpoch ? version : -1);
    return this.version !== undefined && this.version > newest ? newest : undefined;
  }

  /** What the source has yet to do, for people. */
  get unpublished(): string {
    const { transforms } = this.sight;
    if (
      transforms !== undefined &&
      transforms !== this.kafka.checkpoints.definition(this.pipeline)?.transforms
    )
      return 'The source runs with another key or other transforms than this config has. Restart it with this config.';
    return 'The source has yet to publish it.';
  }

  /** Read it after a sync of the control topic, and pass it to {@link publishedBy} after a later one of the checkpoints. */
  get isServed(): boolean {
    const open = this.kafka.control.requests(this.pipeline);
    return !this.requests.some((id) => open.has(id));
  }

  /** The mark with which the source has published it, or a later one. */
  publishedBy(isServed: boolean): Mark | undefined {
    const { checkpoints } = this.kafka;
    const mark = checkpoints.mark(this.pipeline);
    if (this.leastSequence === undefined) {
      const { transforms } = this.sight;
      const isReshaped = transforms === checkpoints.definition(this.pipeline)?.transforms;
      const isPending =
        transforms !== undefined && (!isReshaped || checkpoints.checkpoint(this.pipeline)?.resync);
      if (!mark || !isServed || isPending) return undefined;
      this.leastSequence = this.requests.length > 0 || transforms !== undefined ? mark.sequence : 0;
    }
    return this.isMetBy(mark) ? mark : undefined;
  }

  isMetBy(held: HeldVersion | undefined): boolean {
    if (!held || this.leastSequence === undefined) return false;
    const { sequence, epoch, version } = held;
    return (
      sequence >= this.leastSequence &&
      epoch >= this.sight.leastEpoch &&
      version >= (this.version ?? -Infinity)
    );
  }

  /** Takes back a request that no source has served. */
  async withdraw(): Promise<void> {
    const { control } = this.kafka;
    if (this.ownRequest && control.requests(this.pipeline).has(this.ownRequest))
      await control.withdraw(this.pipeline, this.ownRequest);
  }
}

async function lookAtSource(
  context: OperationContext,
  pipeline: PipelineConfig,
  wantsAll: boolean,
  signal: AbortSignal,
): Promise<Sight> {
  const { checkpoints } = context.kafka;
  const { name } = pipeline;
  const [checkpoint, definition] = [checkpoints.checkpoint(name), checkpoints.definition(name)];
  const { fingerprintOf } = await import('#libs/contracts/source');
  const isEdited = wantsAll && definition !== undefined && definition.transforms !== fingerprintOf(pipeline);
  const transforms = isEdited ? fingerprintOf(pipeline) : undefined;
  const leastEpoch = wantsAll ? (checkpoint?.epoch ?? 0) : 0;
  const isOtherKind = definition !== undefined && definition.sourceType !== pipeline.source.type;

  if (!context.sourcePlugin(pipeline).hasCommits) {
    if (wantsAll) return { newest: undefined, leastEpoch, transforms };
    throw new TailraceError(
      'USAGE_NO_VERSIONS',
      `The source of ${name} has no commits, so there is no version to name. Leave the version out, to wait for all that it holds now.`,
    );
  }
  return context.withSource(pipeline, new Map(), signal, async (source) => {
    const { version } = await source.head!();
    const position = checkpoint?.position;
    const leadsOn = position === undefined || (!isOtherKind && (await source.commitAt!(position)));
    return { newest: version, leastEpoch: leadsOn ? leastEpoch : epochOfResync(checkpoint!), transforms };
  });
}

/** Of the one under way, or else the least that the next will have. */
function epochOfResync({ epoch, resync }: Checkpoint): number {
  return resync ? epoch : epoch + 1;
}
