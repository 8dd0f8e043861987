// The parts of kafkajs below its producer and consumer: connections, SASL, and the codecs of the control requests.
// They are not its public API, which is why its version is pinned.
import { createRequire } from 'node:module';
import type { Socket } from 'node:net';

const load = createRequire(import.meta.url);

export interface Encoder {
  readonly buffer: Buffer;
  writeInt8(value: number): this;
  writeInt16(value: number): this;
  writeInt32(value: number): this;
  writeInt64(value: number | string): this;
  writeString(value: string | null): this;
  writeUVarInt(value: number): this;
  writeUVarIntString(value: string | null): this;
}

export interface Decoder {
  readInt16(): number;
  readInt32(): number;
  readInt64(): bigint;
  readString(): string | null;
  readBytes(length: number): Buffer | null;
  readUVarInt(): number;
  readUVarIntString(): string | null;
}

interface RequestQueue {
  pending: unknown[];
  push(request: { entry: object; expectResponse: boolean; sendRequest(): void }): void;
  maybeThrottle(ms: number): void;
  scheduleCheckPendingRequests(): void;
  destroy(): void;
}

interface Connection {
  clientId: string;
  socket: Socket;
  chunks: Buffer[];
  requestQueue: RequestQueue;
  /** Does nothing while the sign-in is fresh. */
  authenticate(): Promise<void>;
  failIfNotConnected(): void;
  nextCorrelationId(): number;
}

export interface ConnectionPool {
  pool: Connection[];
}

export interface TransactionIdentity {
  transactionalId: string;
  producerId: string;
  producerEpoch: number;
}

interface Member {
  groupId: string;
  memberId: string;
}

export interface Membership extends Member {
  groupGenerationId: number;
}

type ByTopic<Partition> = { topic: string; partitions: Partition[] }[];
type OffsetCommits = ByTopic<{ partition: number; offset: number; metadata: string | null }>;

export interface GroupDescription {
  state: string;
  members: { memberMetadata: Buffer | null }[];
}

export interface Broker {
  connectionPool: ConnectionPool;
  versions: Record<number, { minVersion: number; maxVersion: number } | undefined>;
  connect(): Promise<void>;
  findGroupCoordinator(request: {
    groupId: string;
    coordinatorType: number;
  }): Promise<{ coordinator: { host: string; port: number } }>;
  joinGroup(
    request: Member & {
      sessionTimeout: number;
      rebalanceTimeout: number;
      protocolType: string;
      groupProtocols: { name: string; metadata: Buffer }[];
    },
  ): Promise<{
    generationId: number;
    leaderId: string;
    memberId: string;
    members: { memberId: string; memberMetadata: Buffer }[];
  }>;
  syncGroup(
    request: Member & {
      generationId: number;
      groupAssignment: { memberId: string; memberAssignment: Buffer }[];
    },
  ): Promise<{ memberAssignment: Buffer }>;
  heartbeat(request: Membership): Promise<unknown>;
  leaveGroup(request: Member): Promise<unknown>;
  describeGroups(request: { groupIds: string[] }): Promise<{ groups: GroupDescription[] }>;
  deleteGroups(groupIds: string[]): Promise<{ results: { error?: Error }[] }>;
  /** With no names, of every topic. */
  metadata(topics: []): Promise<{ topicMetadata: { topic: string }[] }>;
  offsetCommit(request: Membership & { topics: OffsetCommits }): Promise<unknown>;
  listOffsets(request: {
    isolationLevel: number;
    topics: ByTopic<{ partition: number; timestamp: number }>;
  }): Promise<{ responses: ByTopic<{ partition: number; offset: string }> }>;
  initProducerId(request: {
    transactionalId: string;
    transactionTimeout: number;
  }): Promise<{ producerId: string; producerEpoch: number }>;
  addPartitionsToTxn(request: TransactionIdentity & { topics: ByTopic<number> }): Promise<unknown>;
  addOffsetsToTxn(request: TransactionIdentity & { groupId: string }): Promise<unknown>;
  endTxn(request: TransactionIdentity & { transactionResult: boolean }): Promise<unknown>;
  deleteTopics(request: { topics: string[]; timeout: number }): Promise<unknown>;
  describeConfigs(request: {
    resources: { type: number; name: string; configNames: string[] }[];
  }): Promise<{ resources: { configEntries: { configName: string; configValue: string | null }[] }[] }>;
}

export const Encoder = load('kafkajs/src/protocol/encoder') as new (capacity?: number) => Encoder;
export const Decoder = load('kafkajs/src/protocol/decoder') as new (buffer: Buffer) => Decoder;
export const ConnectionPool = load('kafkajs/src/network/connectionPool') as new (
  options: object,
) => ConnectionPool;
export const Broker = load('kafkajs/src/broker') as new (options: object) => Broker;

const errors = load('kafkajs/src/protocol/error') as {
  createErrorFromCode(code: number): Error;
  errorCodes: { type: string; code: number; retriable: boolean; message: string }[];
};
export const errorFromCode = errors.createErrorFromCode;

// Brokers have gained this answer since kafkajs's table was written.
errors.errorCodes.push({
  type: 'PRODUCER_FENCED',
  code: 90,
  retriable: false,
  message: 'A newer producer has taken over',
});

export const { MemberMetadata, MemberAssignment } = load('kafkajs/src/consumer/assignerProtocol') as {
  MemberMetadata: {
    encode(metadata: { version: number; topics: string[]; userData: Buffer }): Buffer;
    decode(buffer: Buffer): { userData: Buffer | null };
  };
  MemberAssignment: {
    encode(assignment: { version: number; assignment: Record<string, number[]>; userData?: Buffer }): Buffer;
    decode(buffer: Buffer): { assignment: Record<string, number[]>; userData: Buffer | null } | null;
  };
};
