import type { SourcePlugin } from '#libs/contracts/source';
import type { WildcardEntry } from '#libs/core/config';
import {
  errorOf,
  persist,
  TableFinder,
  tableWarnings,
  WorkerStatus,
  type KafkaContext,
  type TableList,
} from '#libs/engine/pipeline';
import type { Engine } from '#libs/platform/duckdb';
import { listingWaitMs } from './listing-pace.js';

/** After a failure, the waits grow from this to the usual one. */
const FIRST_RETRY_MS = 1000;
/** These may pass by themselves. */
const OUTAGES = /UNAVAILABLE|UNEXPECTED/;

/** Lists a wildcard entry's tables again and again, and stores what has changed. Every replica does, and they agree. */
export class TableWatch {
  readonly status: WorkerStatus;
  private said = new Set<string>();
  private changedAt = Date.now();

  constructor(
    private readonly kafka: KafkaContext,
    private readonly entry: WildcardEntry,
    private readonly plugin: SourcePlugin,
  ) {
    this.status = new WorkerStatus({ pipeline: entry.name, role: 'source' }, kafka.log);
  }

  async run(engine: Engine, signal: AbortSignal): Promise<void> {
    const { kafka, entry, status } = this;
    const finder = new TableFinder(kafka, entry, this.plugin, () => Promise.resolve(engine));
    await persist([status], signal, async () => {
      const ticket = status.drainTicket;
      await kafka.checkpoints.table.sync(signal);
      const known = kafka.tables.of(entry.name);
      const found = await finder.find(known, signal);
      await this.store(known, found, signal);
      const isOutage = this.report(found);
      if (!isOutage) status.caughtUp(ticket);
      if (isOutage || !status.draining) await status.rest(this.waitMs(found, isOutage), signal);
    });
  }

  private async store(known: TableList, found: TableList, signal: AbortSignal): Promise<void> {
    const { kafka, entry, status } = this;
    const producer = await kafka.producer(undefined);
    if (!kafka.tables.write(producer, entry.name, known, found)) return;
    this.changedAt = Date.now();
    const added = [...found.tables].filter(
      ([pipeline, { state }]) => state === 'followed' && known.tables.get(pipeline)?.state !== state,
    );
    await this.passPausesOn(
      added.map(([pipeline]) => pipeline),
      signal,
    );
    await producer.commit();
    await kafka.checkpoints.table.sync(signal);
    for (const [pipeline, { table }] of added)
      status.log.info({ table }, `Follows ${JSON.stringify(table)} as ${pipeline}`);
  }

  /** A table that comes while its whole entry is paused starts paused. */
  private async passPausesOn(pipelines: string[], signal: AbortSignal): Promise<void> {
    const { control, config } = this.kafka;
    const { name, sinks } = config.wildcards.find((each) => each.name === this.entry.name)!;
    await control.table.sync(signal);
    const paused = [undefined, ...sinks.map((sink) => sink.name)].filter((sink) =>
      control.table.text(name, sink === undefined ? 'pause' : `pause/${sink}`),
    );
    for (const pipeline of pipelines)
      for (const sink of paused) await control.setPaused(pipeline, sink, true);
  }

  /** Returns whether an outage is in the way. */
  private report(list: TableList): boolean {
    const { status } = this;
    const all = tableWarnings(this.entry, list);
    const [failure, ...others] = all.filter(({ isFailure }) => isFailure);
    const warnings = all.filter(({ isFailure }) => !isFailure);
    for (const { code, message } of warnings) if (!this.said.has(message)) status.log.warn({ code }, message);
    this.said = new Set(warnings.map(({ message }) => message));
    status.update({ warnings: warnings.map(({ code, message }) => ({ code, message, count: 1 })) });
    if (!failure) return (status.progress(), false);
    const more = others.length > 0 ? ` "tailrace check" names ${others.length} more.` : '';
    const isOutage = OUTAGES.test(`${failure.code} ${list.tables.get(failure.pipeline ?? '')?.reason}`);
    status.fail(errorOf(failure, isOutage ? 'retry' : 'stop', more), { watching: true });
    return isOutage;
  }

  private waitMs({ tables, listing }: TableList, isOutage: boolean): number {
    const { entry, plugin } = this;
    const usual = listingWaitMs({
      pollInterval: entry.pollInterval,
      tables: tables.size,
      followed: [...tables.values()].filter(({ state }) => state === 'followed').length,
      // A listing that failed may have failed on these very options.
      isCatalog: !listing?.error && Object.hasOwn(entry.source.options() as object, plugin.catalogKey ?? ''),
      quietMs: Date.now() - this.changedAt,
    });
    const retry = isOutage ? FIRST_RETRY_MS + (Date.now() - this.status.failingSince!) / 2 : Infinity;
    return Math.min(usual, retry);
  }
}
