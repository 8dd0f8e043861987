import { CosmosConnection, type ContainerFacts } from '#libs/connectors/cosmos/client';
import { HISTORY_LOST, type Source, type SourceContext, type Step } from '#libs/contracts/source';
import type { Column } from '#libs/core/change';
import { hasCode, TailraceError, type Finding } from '#libs/core/errors';
import type { Json } from '#libs/core/text';
import { ChangeFeed, lsnOf, WHOLE_FEED } from './change-feed.js';
import { checkDeletes, checkFeed, checkMerges } from './checks.js';
import {
  columnsOf,
  declarationsOf,
  grow,
  inferKey,
  mayBeRetyped,
  redeclaredColumn,
} from './columns/inference.js';
import { isRemoval } from './columns/item-rows.js';
import { countMisfits } from './columns/misfits.js';
import { ContainerWatch } from './container-watch.js';
import { EchoFilter } from './echo-filter.js';
import { toFeedItem, type FeedItem } from './feed-item.js';
import { FeedStep } from './feed-step.js';
import type { Lookup } from './key-holders.js';
import { countNearMarks, marksMayHaveExpired, restAfterSnapshot, shortestMarkTtl } from './missed-deletes.js';
import type { CosmosSourceOptions } from './options.js';
import {
  foreignCheckpoint,
  POSITION_FORMAT,
  readPosition,
  type FeedMode,
  type FeedRange,
  type Position,
} from './position.js';
import { sequenceAfter } from './shared-key.js';
import { Stage } from './stage.js';
import { sweep, type SweepResult } from './sweep.js';

/** A step is one Kafka transaction. */
const STEP_BYTES = 3 * 2 ** 20;
const STEP_MS = 2000;
/** An idle position is stored this often, so that it stays within the retention of all-versions mode. */
const IDLE_CHECKPOINT_SECONDS = 300;

/** A container's change feed as steps of upserts. */
export class CosmosSource implements Source {
  readonly defaultKey: string[];
  private readonly echoes = new EchoFilter();
  private readonly feeds: Record<FeedMode, ChangeFeed>;
  /** It has read every range to its end since it was opened. */
  private hasCaughtUp = false;
  /** The position last made or asked from, for its columns. */
  private latest: Position | undefined;
  /** Where idle polls have moved to from a stored position. */
  private idle: { from: string; position: Position } | undefined;

  static async open(options: CosmosSourceOptions, context: SourceContext): Promise<CosmosSource> {
    const connection = await CosmosConnection.open(options, context);
    try {
      const watch = await ContainerWatch.open(connection, context.pipeline);
      return new CosmosSource(connection, watch, options, context);
    } catch (error) {
      connection.close();
      throw error;
    }
  }

  private constructor(
    private readonly connection: CosmosConnection,
    private readonly watch: ContainerWatch,
    private readonly options: CosmosSourceOptions,
    private readonly context: SourceContext,
  ) {
    const { partitionKey, rid } = watch.facts;
    this.defaultKey = inferKey(partitionKey, [], options).map(({ name }) => name);
    this.feeds = {
      latestVersion: new ChangeFeed(connection, rid, 'latestVersion', context.signal),
      allVersionsAndDeletes: new ChangeFeed(connection, rid, 'allVersionsAndDeletes', context.signal),
    };
  }

  async columns(): Promise<Column[]> {
    return columnsOf((this.latest ??= await this.sampled()), this.options);
  }

  async next(stored: Json | undefined): Promise<Step | undefined> {
    await this.connection.refreshBudget();
    if (stored === undefined) {
      const { position, items } = await this.begin();
      return this.advance(position, items);
    }
    const checkpoint = (this.latest = this.accept(readPosition(stored)));
    const from = JSON.stringify(stored);
    const step = await this.advance(
      this.idle?.from === from ? this.idle.position : checkpoint,
      [],
      checkpoint,
    );
    this.idle = step ? undefined : { from, position: this.latest };
    return step;
  }

  /** No step has a plan. */
  replay(): Promise<Step> {
    return Promise.reject(foreignCheckpoint());
  }

  /** It holds the sink's own writes too: left out, they would be taken for deleted. */
  async snapshot(stored: Json | undefined, { acceptReplaced = false } = {}): Promise<Step> {
    const { options, watch } = this;
    const previous = stored === undefined ? undefined : readPosition(stored);
    if (previous && !acceptReplaced) watch.requireOwn(previous);
    await this.connection.refreshBudget();
    const sameKey = previous?.key.map(({ name }) => name).join() === this.defaultKey.join();
    const position = this.blank(sameKey ? previous! : await this.sampled());
    if (previous && watch.owns(previous)) this.feeds[options.mode].expect(previous.ranges);
    const [stage, begunAt] = [await Stage.open(this.context.engine), Date.now()];
    try {
      position.readUntil = this.connection.serverSeconds();
      const since =
        options.mode === 'latestVersion' ? undefined : await this.feeds[options.mode].start('now');
      const existing = since ? backfillOf(since.ranges) : [WHOLE_FEED];
      position.ranges = await this.stageAll('latestVersion', existing, position, stage);
      if (since) position.ranges = await this.stageAll(options.mode, since.ranges, position, stage);
      await watch.reread();
      position.caughtUpAt = this.connection.serverSeconds();
      this.hasCaughtUp = true;
      position.restsUntil = restAfterSnapshot(begunAt);
      const retyped = previous !== undefined && mayBeRetyped(previous, options);
      return new FeedStep(
        position,
        { stage },
        { caughtUp: true, retyped },
        options,
        this.lookupFrom(position),
      );
    } catch (error) {
      await stage.release();
      // No checkpoint is at fault, so another try may well succeed.
      if (!hasCode(error, HISTORY_LOST)) throw error;
      throw new TailraceError('COSMOS_UNAVAILABLE', error.reason, { action: 'retry' });
    }
  }

  async check(position?: Json): Promise<Finding[]> {
    const { connection, options } = this;
    const budget = await connection.checkBudget();
    const from = position === undefined ? this.startTime() : 'now';
    const feed = await checkFeed(connection, this.feeds[options.mode], from);
    const merges = feed.outcome === 'ok' ? await checkMerges(connection, options) : [];
    return [feed, ...merges, await checkDeletes(options, this.facts), budget];
  }

  close(): Promise<void> {
    this.connection.close();
    return Promise.resolve();
  }

  private get facts(): ContainerFacts {
    return this.watch.facts;
  }

  private startTime(): Date | 'now' {
    const { start } = this.options;
    return start === 'now' || start === 'beginning' ? 'now' : new Date(start);
  }

  /** A position at the feed's beginning, which keeps what is known of the documents. */
  private blank({ key, inferred, markTtl }: Pick<Position, 'key' | 'inferred' | 'markTtl'>): Position {
    return {
      format: POSITION_FORMAT,
      container: this.facts.rid,
      instance: this.facts.instance,
      mode: this.options.mode,
      ranges: [WHOLE_FEED],
      key,
      inferred,
      declared: declarationsOf(this.options),
      markTtl,
      version: 0,
      readUntil: 0,
      caughtUpAt: this.connection.serverSeconds(),
    };
  }

  /** A position at the feed's beginning, with the columns of its first documents. */
  private async sampled(): Promise<Position> {
    const sample: FeedItem[] = [];
    const { partitionKey } = this.facts;
    await sweep(this.feeds.latestVersion, [WHOLE_FEED], {
      partitionKey,
      startedAt: Infinity,
      take: (items) => void sample.push(...items),
      isFull: () => sample.length > 0,
    });
    const position = this.blank({ key: inferKey(partitionKey, sample, this.options), inferred: [] });
    this.absorb(position, sample);
    return this.blank(position);
  }

  private async begin(): Promise<{ position: Position; items: FeedItem[] }> {
    const { mode, start } = this.options;
    const position = await this.sampled();
    if (mode === 'latestVersion' && start === 'beginning') return { position, items: [] };
    const { ranges, items } = await this.feeds[mode].start(this.startTime());
    return {
      position: { ...position, ranges, backfill: start === 'beginning' ? backfillOf(ranges) : undefined },
      items: items.map((raw) => toFeedItem(raw, mode, this.facts.partitionKey)),
    };
  }

  private async stageAll(
    mode: FeedMode,
    ranges: FeedRange[],
    position: Position,
    stage: Stage,
  ): Promise<FeedRange[]> {
    const { finished } = await sweep(this.feeds[mode], ranges, {
      partitionKey: this.facts.partitionKey,
      // In the latest-version feed a document that changes moves to the end, so only a drained range has given them all.
      startedAt: mode === 'latestVersion' ? Infinity : this.connection.serverSeconds(),
      take: async (items) => {
        this.absorb(position, items);
        if (items.length > 0) await stage.add(items);
        await this.connection.refreshBudget();
      },
      isFull: () => false,
    });
    return finished;
  }

  /** Undefined if there is nothing new and `checkpoint` is recent enough to stand. */
  private async advance(from: Position, first: FeedItem[], checkpoint?: Position): Promise<Step | undefined> {
    const { options } = this;
    const read = [...first];
    const isResuming = checkpoint !== undefined && !this.hasCaughtUp;
    const { position, caughtUp, hasGaps } = await this.readOn(from, read);
    await this.watch.confirm(read);
    // A snapshot sees the echoes too, and `verify` needs it to find no column that the feed has not.
    this.absorb(position, read);
    this.latest = position;
    this.hasCaughtUp ||= caughtUp;

    const now = this.connection.serverSeconds();
    const waited = { ...from, markTtl: position.markTtl };
    const wasAway = hasGaps && marksMayHaveExpired(waited, options, this.facts, { now, isResuming });
    if (wasAway) position.absences = (from.absences ?? 0) + 1;
    const hardDeletes = read.filter(({ document }) => !document).length;
    if (hardDeletes > 0) position.hardDeletes = (from.hardDeletes ?? 0) + hardDeletes;

    const retyped = mayBeRetyped(from, options);
    const isRecent = checkpoint && now < checkpoint.readUntil + IDLE_CHECKPOINT_SECONDS;
    if (caughtUp && read.length === 0 && isRecent && !wasAway && !retyped) return undefined;

    const seesEveryEdit = from.mode === 'allVersionsAndDeletes' && !from.backfill;
    const items = options.skipOwnWrites
      ? read.filter((item) => !this.echoes.isEcho(item, seesEveryEdit ? Infinity : from.readUntil))
      : read;
    const content = { items, sequence: from.sequence ?? from.version };
    return new FeedStep(position, content, { caughtUp, retyped }, options, this.lookupFrom(position));
  }

  /** Adds a step's worth of items to `read`. */
  private async readOn(
    from: Position,
    read: FeedItem[],
  ): Promise<{ position: Position; caughtUp: boolean } & Pick<SweepResult, 'hasGaps'>> {
    const [startedAt, deadline] = [this.connection.serverSeconds(), Date.now() + STEP_MS];
    let bytes = 0;
    const { unfinished, finished, drained, hasGaps } = await sweep(
      this.feeds[from.backfill ? 'latestVersion' : from.mode],
      from.backfill ?? from.ranges,
      {
        partitionKey: this.facts.partitionKey,
        startedAt,
        take: (items) => {
          for (const item of items) read.push(item);
          bytes += JSON.stringify(items).length;
        },
        isFull: (everyRangeSeen) =>
          bytes >= STEP_BYTES || (everyRangeSeen && read.length > 0 && Date.now() > deadline),
      },
    ).catch(async (error: unknown) => {
      if (hasCode(error, HISTORY_LOST)) await this.watch.reread();
      throw error;
    });
    const caughtUp = !from.backfill && unfinished.length === 0;
    const position: Position = {
      ...from,
      instance: this.facts.instance,
      declared: declarationsOf(this.options),
      caughtUpAt: caughtUp ? startedAt : from.caughtUpAt,
      ...(from.backfill
        ? { backfill: unfinished.length > 0 ? unfinished : undefined }
        : { ranges: [...unfinished, ...finished], readUntil: drained ? startedAt : from.readUntil }),
    };
    return { position, caughtUp, hasGaps };
  }

  /** Adds what the items show to the position. */
  private absorb(position: Position, items: FeedItem[]): void {
    const { options } = this;
    const removals = items.filter((item) => isRemoval(item, options.softDelete));
    const live = items.filter((item) => !isRemoval(item, options.softDelete)).map((item) => item.document!);
    position.inferred = grow(position, live, options);
    position.misfits = countMisfits(position, live, options);
    position.nearMarks = countNearMarks(position, live, options);
    position.markTtl = shortestMarkTtl(position, removals, this.facts);
    position.sequence = sequenceAfter(position.sequence ?? position.version, items);
    position.version = items.reduce((highest, { lsn }) => Math.max(highest, lsn), position.version);
  }

  private lookupFrom({ mode, ranges }: Position): Lookup {
    return {
      connection: this.connection,
      partitionKey: this.facts.partitionKey,
      // A page of each range leaves the session a token that is no older than the range's own.
      catchUp: async () => {
        for (const range of this.hasCaughtUp ? [] : ranges) await this.feeds[mode].touch(range);
      },
    };
  }

  private accept(position: Position): Position {
    const { options } = this;
    this.watch.requireFeedOf(position);
    if (position.mode !== options.mode) {
      throw new TailraceError(
        HISTORY_LOST,
        `The checkpoint is in the feed of mode ${position.mode}, not ${options.mode}.`,
      );
    }
    const column = redeclaredColumn(position, options);
    if (column === undefined) return position;
    throw new TailraceError(HISTORY_LOST, `The documents were read before "columns.${column}" was changed.`);
  }
}

/**
 * All-versions mode cannot start at the beginning, so the documents from before its tokens come from the latest-version
 * feed. Later ones are left to the all-versions feed, which would otherwise take them back to an older version.
 */
function backfillOf(ranges: FeedRange[]): FeedRange[] {
  return ranges.map((range) => ({ ...range, token: '', until: lsnOf(range.token) }));
}
