import { aligned, Backoff, Bell, inBackground, withScope } from '#libs/core/async';
import { TailraceError } from '#libs/core/errors';
import type { GroupOffset } from './admin.js';
import type { Cluster } from './connection/cluster.js';
import { brokerError, OUSTED } from './errors.js';
import type { Broker, Membership } from './protocol/kafkajs-parts.js';
import { groupsFenceTransactions } from './protocol/versions.js';
import type { Sharing } from './sharing.js';

/** How long the others wait for a member to finish its batch and join again. */
const REBALANCE_TIMEOUT_MS = 60_000;
const REBALANCING = 'REBALANCE_IN_PROGRESS';

/** Whether members can wait for the offsets of open transactions, and have their own refused once they are ousted. */
export function hasStableOffsets(cluster: Cluster): Promise<boolean> {
  return cluster.offers(groupsFenceTransactions);
}

/** A member's hold on its share of the work, for one generation of the group. */
export interface GroupSession<Share> {
  share: Share;
  membership: Membership;
  /** Aborts when the share must be given up. */
  signal: AbortSignal;
  /**
   * Throws unless the group still gives this share to this member. A worker calls it after taking its fences, so that
   * one that was frozen and has been replaced cannot fence its successor and then go on.
   */
  confirm(): Promise<void>;
  commit(topic: string, offsets: ReadonlyMap<number, GroupOffset>): Promise<void>;
  /** Gives the share up, and joins again with what the member offers by then. */
  rejoin(): void;
}

/** A member of a Kafka group. It heartbeats on a connection of its own, however long the work takes. */
export class GroupMember<Share> {
  private readonly lane: string;
  private memberId = '';
  /** As the group has accepted it. */
  private sessionTimeout = 0;

  constructor(
    private readonly cluster: Cluster,
    private readonly groupId: string,
    /** A function is asked at each join. */
    private readonly sharing: Sharing<Share> | (() => Sharing<Share>),
  ) {
    this.lane = cluster.ownLane();
  }

  /** Runs `work` on each share that it is given until the signal aborts or something fails, and then leaves. */
  async run(signal: AbortSignal, work: (session: GroupSession<Share>) => Promise<void>): Promise<void> {
    try {
      while (!signal.aborted) {
        const joined = await this.join(signal);
        if (joined)
          await withScope(signal, (scope) => this.serve(joined.generation, joined.share, scope, work));
      }
    } finally {
      const { groupId, memberId } = this;
      if (memberId)
        await this.call((broker) => broker.leaveGroup({ groupId, memberId }), 2000).catch(() => undefined);
      this.cluster.closeLane(this.lane);
    }
  }

  private async join(signal: AbortSignal): Promise<{ generation: number; share: Share } | undefined> {
    const { groupId } = this;
    const sharing = typeof this.sharing === 'function' ? this.sharing() : this.sharing;
    const timeoutMs = REBALANCE_TIMEOUT_MS + 10_000;
    const sessionTimeout = this.cluster.limits.sessionTimeoutMs.value;
    const interrupt = (): void => this.cluster.closeLane(this.lane);
    signal.addEventListener('abort', interrupt);
    try {
      const { generationId, memberId, leaderId, members } = await this.call(
        (broker) =>
          broker.joinGroup({
            groupId,
            memberId: this.memberId,
            sessionTimeout,
            rebalanceTimeout: REBALANCE_TIMEOUT_MS,
            protocolType: sharing.protocolType,
            groupProtocols: [{ name: 'tailrace-1', metadata: sharing.offer }],
          }),
        timeoutMs,
      );
      this.memberId = memberId;
      this.keepSessionTimeout(sessionTimeout);
      const sorted = members.toSorted((a, b) => a.memberId.localeCompare(b.memberId));
      const shares =
        memberId === leaderId ? sharing.divide(sorted.map((member) => member.memberMetadata)) : [];
      const groupAssignment = shares.map((memberAssignment, i) => ({
        memberId: sorted[i]!.memberId,
        memberAssignment,
      }));
      const synced = await this.call(
        (broker) => broker.syncGroup({ groupId, generationId, memberId, groupAssignment }),
        timeoutMs,
      );
      return { generation: generationId, share: sharing.read(synced.memberAssignment) };
    } catch (error) {
      if (signal.aborted || this.endsSession(error)) return undefined;
      if (brokerError(error) !== 'INVALID_SESSION_TIMEOUT') throw error;
      if (this.cluster.limits.sessionTimeoutMs.refuse(sessionTimeout)) return undefined;
      throw new TailraceError(
        'KAFKA_NOT_ALLOWED',
        `Kafka allows the group ${groupId} none of the usual session timeouts. Set kafka.sessionTimeout between the broker's group.min.session.timeout.ms and group.max.session.timeout.ms.`,
      );
    } finally {
      signal.removeEventListener('abort', interrupt);
    }
  }

  private async serve(
    groupGenerationId: number,
    share: Share,
    scope: AbortController,
    work: (session: GroupSession<Share>) => Promise<void>,
  ): Promise<void> {
    const member = { groupId: this.groupId, memberId: this.memberId, groupGenerationId };
    const { sessionTimeout } = this;
    const asMember = async (request: (broker: Broker) => Promise<unknown>): Promise<void> => {
      try {
        await this.call(request, sessionTimeout);
      } catch (error) {
        if (!this.endsSession(error)) throw error;
        scope.abort();
        throw new TailraceError('KAFKA_FENCED', `The group ${this.groupId} has rebalanced.`, {
          action: 'retry',
        });
      }
    };
    const confirm = (): Promise<void> => asMember((broker) => broker.heartbeat(member));
    const commit = (topic: string, offsets: ReadonlyMap<number, GroupOffset>): Promise<void> => {
      const partitions = [...offsets].map(([partition, { offset, note }]) => ({
        partition,
        offset,
        metadata: note,
      }));
      return asMember((broker) => broker.offsetCommit({ ...member, topics: [{ topic, partitions }] }));
    };

    const finished = new Bell();
    let working = true;
    const outcome = inBackground(
      work({ share, membership: member, signal: scope.signal, confirm, commit, rejoin: () => scope.abort() })
        .then(() => new Bell().wait(Infinity, scope.signal))
        .finally(() => {
          working = false;
          finished.ring();
        }),
    );
    // While the coordinator is out of reach the work goes on: fences, not heartbeats, keep it safe.
    const interval = Math.min(3000, sessionTimeout / 3);
    const backoff = new Backoff(100, interval);
    for (let wait = interval; working;) {
      await finished.wait(wait);
      if (!working) break;
      wait = await confirm().then(
        () => (backoff.reset(), aligned(interval)),
        () => backoff.next(),
      );
    }
    await outcome;
  }

  private keepSessionTimeout(accepted: number): void {
    this.sessionTimeout = accepted;
    if (accepted === this.cluster.settings.sessionTimeout) return;
    this.cluster.warnOnce(
      `kafka.sessionTimeout is outside the broker's bounds, so it counts as ${accepted / 1000}s.`,
    );
  }

  private endsSession(error: unknown): boolean {
    const type = brokerError(error) ?? '';
    if (type === 'UNKNOWN_MEMBER_ID') this.memberId = '';
    return type === REBALANCING || OUSTED.includes(type);
  }

  private call<T>(request: (broker: Broker) => Promise<T>, timeoutMs: number): Promise<T> {
    return this.cluster.coordinator({ kind: 'group', id: this.groupId }, this.lane, request, timeoutMs);
  }
}
