import type { Snapshot, Transaction } from '#libs/connectors/delta/log';
import { SINK_FENCED, type Batch, type Offsets, type SinkContext, type Writer } from '#libs/contracts/sink';
import { TailraceError } from '#libs/core/errors';

const FORMAT = 1;

/**
 * A sink's offsets, as `txn` actions whose appId is `tailrace:FORMAT:PIPELINE:SINK:STREAM:PARTITION`. The same with
 * `:claim` at its end counts the partition's owners, and with `:parking` it is where the last batch that parked rows ends.
 */
export class StoredOffsets {
  private readonly owner: string;
  private readonly prefix: string;
  /** The counts that the table must hold for this worker to write. */
  private claims: Transaction[] = [];
  private isOwner = false;

  constructor(
    private readonly table: string,
    { pipeline, sink, stream }: Pick<SinkContext, 'pipeline' | 'sink' | 'stream'>,
  ) {
    this.owner = `${encodeURIComponent(pipeline)}:${encodeURIComponent(sink)}:`;
    this.prefix = `tailrace:${FORMAT}:${this.owner}${encodeURIComponent(stream)}:`;
  }

  read(snapshot: Snapshot, partitions: Iterable<number>): Offsets {
    this.checkFormat(snapshot);
    const offsets = new Map<number, number>();
    for (const partition of partitions) {
      const stored = snapshot.transactions.get(this.prefix + partition);
      if (stored) offsets.set(partition, stored.version);
    }
    return offsets;
  }

  /** Those of every partition. */
  readAll(snapshot: Snapshot): Offsets {
    const names = [...snapshot.transactions.keys()].filter((appId) => appId.startsWith(this.prefix));
    return this.read(
      snapshot,
      names.map((appId) => Number(appId.slice(this.prefix.length))).filter(Number.isInteger),
    );
  }

  /** Notes the partitions' owners. This worker takes their place once its claims are stored, unless another is first. */
  claim({ transactions }: Snapshot, partitions: number[]): void {
    const appIds = partitions.map((partition) => `${this.prefix}${partition}:claim`);
    this.claims = appIds.map((appId) => ({ appId, version: transactions.get(appId)?.version ?? 0 }));
    this.isOwner = false;
  }

  /** The actions that make this worker the owner; none once it is. */
  unstoredClaims(): Transaction[] {
    return this.isOwner ? [] : this.claims.map(({ appId, version }) => ({ appId, version: version + 1 }));
  }

  claimsStored(): void {
    if (!this.isOwner) [this.claims, this.isOwner] = [this.unstoredClaims(), true];
  }

  /** The actions to commit before rows of the batch are parked. None if it moves no offset, or has said so already. */
  announceParking(snapshot: Snapshot, batch: Batch): Transaction[] {
    this.expect(snapshot, batch);
    return this.advance(batch)
      .map(({ appId, version }) => ({ appId: `${appId}:parking`, version }))
      .filter(({ appId, version }) => version > (snapshot.transactions.get(appId)?.version ?? 0));
  }

  /**
   * Whether a batch that has parked rows may yet be committed. Then its worker must be fenced at once: a successor
   * releases those rows as it reads their events again, and they would be lost if the offsets moved past them after that.
   */
  isParking({ transactions }: Snapshot, partitions: number[]): boolean {
    const versionOf = (name: string | number): number => transactions.get(this.prefix + name)?.version ?? 0;
    return partitions.some((partition) => versionOf(`${partition}:parking`) > versionOf(partition));
  }

  /** Throws if another worker has become the owner since the claim, or the table does not hold the offsets that the batch starts from. */
  expect(snapshot: Snapshot, { from, to }: Pick<Batch, 'from' | 'to'>, alsoChecked: number[] = []): void {
    const partitions = new Set([...from.keys(), ...to.keys(), ...alsoChecked]);
    const stored = this.read(snapshot, partitions);
    if (
      this.claims.every(
        ({ appId, version }) => (snapshot.transactions.get(appId)?.version ?? 0) === version,
      ) &&
      [...partitions].every((partition) => stored.get(partition) === from.get(partition))
    ) {
      return;
    }
    throw new TailraceError(
      SINK_FENCED,
      `Another worker has taken over this one's partitions in ${this.table}, or moved their offsets. This one ` +
        'starts again from the offsets stored there.',
      { action: 'retry' },
    );
  }

  /** The actions that store the offsets that the batch moves. */
  advance({ from, to }: Pick<Batch, 'from' | 'to'>): Transaction[] {
    return [...to]
      .filter(([partition, offset]) => from.get(partition) !== offset)
      .map(([partition, version]) => ({ appId: this.prefix + partition, version }));
  }

  otherWriters({ transactions }: Snapshot): Writer[] {
    const writers = new Map<string, Writer>();
    for (const [appId, { version }] of transactions) {
      const [, name, ...parts] = /^(tailrace:\d+:([^:]*):([^:]*):([^:]*):)\d+$/.exec(appId) ?? [];
      if (name === undefined || name === this.prefix) continue;
      const [pipeline, sink, stream] = parts.map(decodeURIComponent) as [string, string, string];
      writers.set(name, { pipeline, sink, stream, progress: (writers.get(name)?.progress ?? 0) + version });
    }
    return [...writers.values()];
  }

  private checkFormat({ transactions }: Snapshot): void {
    for (const appId of transactions.keys()) {
      const [, format, rest] = /^tailrace:(\d+):(.*)$/.exec(appId) ?? [];
      if (Number(format) > FORMAT && rest!.startsWith(this.owner)) {
        throw new TailraceError(
          'DELTA_OFFSETS_NEWER',
          `${this.table} holds this sink's offsets in format ${format}, and this version reads format ${FORMAT}. ` +
            'Upgrade Tailrace.',
        );
      }
    }
  }
}
