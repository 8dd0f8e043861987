import { partitionRange } from './admin.js';
import { MemberAssignment, MemberMetadata } from './protocol/kafkajs-parts.js';

/** How a group divides its work. */
export interface Sharing<Share> {
  protocolType: string;
  /** What this member tells the leader about itself. */
  offer: Buffer;
  /** One share for each offer. */
  divide(offers: Buffer[]): Buffer[];
  read(share: Buffer): Share;
}

export interface PartitionShare {
  partitions: number[];
  /** Every member waits for stable offsets when it takes a partition, so one transaction may hold several partitions' offsets. */
  allReadStableOffsets: boolean;
}

/**
 * Said in the user data of an offer and of a share. A second protocol name would not do: a coordinator stores only the
 * name in use, and after a restart refuses members that offer only the other.
 */
const STABLE_OFFSETS = Buffer.from('stable-offsets');
const saysStable = (userData: Buffer | null | undefined): boolean =>
  userData?.includes(STABLE_OFFSETS) === true;

/** A topic's partitions, in the consumer protocol, so that Kafka's tools show members and lag. */
export function sharePartitions(
  topic: string,
  count: number,
  readsStableOffsets: boolean = true,
): Sharing<PartitionShare> {
  const offered = readsStableOffsets ? STABLE_OFFSETS : Buffer.alloc(0);
  return {
    protocolType: 'consumer',
    offer: MemberMetadata.encode({ version: 0, topics: [topic], userData: offered }),
    divide: (offers) => {
      const userData = offers.every((offer) => saysStable(MemberMetadata.decode(offer).userData))
        ? STABLE_OFFSETS
        : undefined;
      return offers.map((_, member) => {
        const partitions = partitionRange(count).filter((partition) => partition % offers.length === member);
        return MemberAssignment.encode({ version: 0, assignment: { [topic]: partitions }, userData });
      });
    },
    read: (bytes) => {
      const share = MemberAssignment.decode(bytes);
      return {
        partitions: share?.assignment[topic] ?? [],
        allReadStableOffsets: saysStable(share?.userData),
      };
    },
  };
}

/** Nothing to divide: a share is the number of members. */
export function shareEqually(): Sharing<number> {
  return {
    protocolType: 'tailrace',
    offer: Buffer.alloc(0),
    divide: (offers) => offers.map(() => Buffer.from(String(offers.length))),
    read: (bytes) => Number(bytes.toString()) || 1,
  };
}

/** Named jobs. Each goes to the least busy of the members that offer to do it, so one that is offered last moves no other. */
export function shareJobs(offered: readonly string[]): Sharing<string[]> {
  const read = (bytes: Buffer): string[] =>
    bytes.length > 0 ? (JSON.parse(bytes.toString()) as string[]) : [];
  return {
    protocolType: 'tailrace',
    offer: Buffer.from(JSON.stringify(offered)),
    divide: (offers) => {
      const members = offers.map((offer) => ({ able: read(offer), jobs: [] as string[] }));
      for (const job of new Set(members.flatMap((member) => member.able))) {
        const able = members.filter((member) => member.able.includes(job));
        able.reduce((best, member) => (member.jobs.length < best.jobs.length ? member : best)).jobs.push(job);
      }
      return members.map((member) => Buffer.from(JSON.stringify(member.jobs)));
    },
    read,
  };
}
