import type { Needs, Part, Reject, SourceWarning, Step } from '#libs/contracts/source';
import type { Column } from '#libs/core/change';
import type { Finding } from '#libs/core/errors';
import type { Json } from '#libs/core/text';
import type { Session } from '#libs/platform/duckdb';
import { columnsOf } from './columns/inference.js';
import { ItemRows, type Verdict } from './columns/item-rows.js';
import { countLosses, misfitWarnings } from './columns/misfits.js';
import type { FeedItem } from './feed-item.js';
import { KeyHolders, type Lookup } from './key-holders.js';
import { countKeylessMarks, missedDeleteWarnings, whyKeyMissesDeletes } from './missed-deletes.js';
import type { CosmosSourceOptions } from './options.js';
import { tallied, writePosition, type Position } from './position.js';
import {
  contenders,
  hiddenDocuments,
  inSequence,
  judged,
  liveDocuments,
  sequenced,
  sharedKeyWarnings,
} from './shared-key.js';
import type { Stage } from './stage.js';

/** A snapshot's items, or the changes since a position that had this sequence. */
export type Content = { stage: Stage } | { items: FeedItem[]; sequence: number };

/**
 * Feed items as upserts, in a form that is right for the pipeline's key. What falls short depends on the pipeline's rules,
 * so the counts in its position and warnings are complete once its parts have been read.
 */
export class FeedStep implements Step {
  readonly kind = 'upserts';
  readonly columns: Column[];
  readonly caughtUp: boolean;
  readonly retyped: boolean;
  private readonly rows: ItemRows;
  private needs: Needs | undefined;
  private changes: Promise<readonly FeedItem[]> | undefined;
  private snapshotCounted: Promise<void> | undefined;

  constructor(
    private end: Position,
    private readonly content: Content,
    { caughtUp, retyped }: { caughtUp: boolean; retyped: boolean },
    private readonly options: CosmosSourceOptions,
    private readonly lookup: Lookup,
  ) {
    this.columns = columnsOf(end, options);
    this.caughtUp = caughtUp;
    this.retyped = retyped;
    this.rows = new ItemRows(this.columns, end.key, lookup.partitionKey, options);
  }

  get position(): Json {
    return writePosition(this.end);
  }

  get version(): number {
    return this.isKeyShared ? (this.end.sequence ?? this.end.version) : this.end.version;
  }

  narrow(needs: Needs): void {
    this.needs = needs;
  }

  async *parts(session: Session, skip: number = 0): AsyncIterable<Part> {
    const { content } = this;
    if (skip > 0) return;
    if ('stage' in content) {
      for await (const part of this.rows.part(session, content.stage.pages())) {
        await (this.snapshotCounted ??= this.countSnapshot(session, content.stage, part.sql));
        yield { ...part, sql: this.snapshotRows(part.sql) };
      }
    } else if (content.items.length > 0) {
      yield* this.rows.part(session, [await (this.changes ??= this.keyedChanges(session, content))]);
    }
  }

  async *rejects(): AsyncIterable<Reject> {
    const { content } = this;
    for await (const items of 'stage' in content ? content.stage.pages() : [content.items])
      yield* items.flatMap((item) => this.rows.rejectOf(item) ?? []);
  }

  warnings(): SourceWarning[] | undefined {
    const warnings = [
      ...missedDeleteWarnings(this.end, this.lacking, this.options),
      ...sharedKeyWarnings(this.end),
      ...misfitWarnings(this.end, this.columns, this.needs?.columns),
    ];
    return warnings.length > 0 ? warnings : undefined;
  }

  check(): Finding[] {
    const { end, lacking } = this;
    if (lacking.length === 0) return [];
    const changed =
      `The feed does not say that a document's [${lacking.join(', ')}] changed, so the row of its old key stays until a resync. ` +
      'If that can happen, make the key of id and the partition key, or turn on the audit.';
    const deleted = `Hard deletes are followed only by a resync, which reads the whole container. ${whyKeyMissesDeletes(end.key, lacking)}`;
    return [
      ...(end.mode === 'latestVersion'
        ? []
        : [{ subject: 'deletes', outcome: 'warning', detail: deleted } as const]),
      { subject: 'changes of key', outcome: 'warning', detail: changed },
    ];
  }

  async release(): Promise<void> {
    if ('stage' in this.content) await this.content.stage.release();
  }

  private get keySources(): readonly string[] {
    return this.needs?.key ?? this.end.key.map(({ name }) => name);
  }

  /** Several documents can have one key. */
  private get isKeyShared(): boolean {
    return !this.end.key.every(({ name }) => this.keySources.includes(name));
  }

  /** What the key needs and a hard delete does not carry. */
  private get lacking(): string[] {
    return this.keySources.filter((source) => !this.end.key.some(({ name }) => name === source));
  }

  private snapshotRows(sql: string): string {
    const live = liveDocuments(sql, this.end.key);
    if (!this.isKeyShared) return this.lacking.length > 0 ? live : sql;
    const rules = this.needs?.rules;
    return sequenced(rules?.verdicts ? contenders(judged(live, rules), this.keySources) : live);
  }

  private async countSnapshot(session: Session, stage: Stage, sql: string): Promise<void> {
    await this.countLosses(session, stage.pages());
    const rules = this.needs?.rules;
    if (!this.isKeyShared || rules?.hasWinner) return;
    const hidden = hiddenDocuments(judged(liveDocuments(sql, this.end.key), rules), this.keySources);
    const [found] = await session.all<{ count: number; id: string }>(
      `SELECT count(*)::DOUBLE AS count, min(id) AS id FROM (${hidden})`,
    );
    this.end = { ...this.end, hidden: tallied(undefined, found!.count, found!.id) };
  }

  private async keyedChanges(
    session: Session,
    { items, sequence }: Extract<Content, { items: unknown }>,
  ): Promise<readonly FeedItem[]> {
    await this.countLosses(session, [items]);
    const keyless = countKeylessMarks(items, this.lacking, this.options);
    if (keyless > 0) this.end = { ...this.end, hardDeletes: (this.end.hardDeletes ?? 0) + keyless };
    const keyed = this.lacking.length > 0 ? items.filter(({ document }) => document) : items;
    if (!this.isKeyShared) return keyed;

    const hasWinner = this.needs?.rules?.hasWinner ?? false;
    const rules = { sources: this.keySources, hasWinner, verdictsOf: this.judgeIn(session) };
    const { items: settled, hidden } = await new KeyHolders(rules, this.lookup).settle(
      inSequence(keyed, sequence),
    );
    this.end = { ...this.end, hidden: tallied(this.end.hidden, hidden.length, hidden[0]?.id) };
    return settled;
  }

  private async countLosses(
    session: Session,
    pages: AsyncIterable<FeedItem[]> | FeedItem[][],
  ): Promise<void> {
    const { end, needs, options } = this;
    if (needs)
      this.end = { ...end, misfits: await countLosses(end, pages, needs, options, this.judgeIn(session)) };
  }

  private judgeIn(session: Session): (items: readonly FeedItem[]) => Promise<Verdict[]> {
    return (items) => this.rows.verdictsOf(session, items, this.needs?.rules);
  }
}
