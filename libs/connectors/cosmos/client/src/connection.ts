import {
  asTailraceError,
  hasCode,
  messageOf,
  TailraceError,
  type Finding,
  type Logger,
} from '#libs/core/errors';
import { SignIn, tokenCredential } from '#libs/platform/credentials';
import { setMaxListeners } from 'node:events';
import type { HttpClient } from '@azure/core-rest-pipeline';
import type { Container, CosmosClient, CosmosClientOptions } from '@azure/cosmos';
import { Budget } from './budget.js';
import { explainFailure, statusOf, type Access } from './errors.js';
import { canonicalJson, isObject, member } from './exact-json.js';
import { MeteredClient } from './metered-client.js';
import { describeContainer, type ConnectionOptions } from './options.js';
import { PartitionRanges } from './ranges.js';
import { SessionClient } from './session-tokens.js';
import { sharedBudget, type BudgetGroup } from './shared-budget.js';
import { readProvisioned } from './throughput.js';

const REREAD_THROUGHPUT_MS = 60_000;
/** The SDK's timer would count the wait for budget too, so the metered client keeps the time instead. */
const NO_TIMEOUT = 2 ** 31 - 1;

export interface ConnectionContext {
  folder: string;
  log: Logger;
  signal: AbortSignal;
  /** This replica's part of the budget. All of it if left out. */
  share?: number;
  /** In place of that, where the containers of a wildcard entry share one budget. */
  entry?: BudgetGroup;
  /** What carries requests, in place of the SDK's own client. */
  httpClient?: HttpClient;
}

export interface ContainerFacts {
  /** Differs between a container and a later one of the same name, unless that is a restore of it. */
  rid: string;
  /** Differs between each restore of a container and the next. Empty for the original. */
  instance: string;
  partitionKey: string[];
  expiresItems: boolean;
  /** Its time to live has a default, so that every document expires. */
  expiresAll: boolean;
  /** That default, in seconds. */
  defaultTtl?: number;
  /** The paths of each unique key. */
  uniqueKeys: string[][];
}

/** One container, reached through the SDK within a budget of request units. */
export class CosmosConnection {
  readonly container: Container;
  readonly budget: Budget;
  readonly ranges: PartitionRanges;
  readonly name: string;
  readonly session: SessionClient;
  private readonly client: CosmosClient;
  private readonly http: MeteredClient;
  private readonly scope = new AbortController();
  private readonly abort = (): void => this.scope.abort(this.context.signal.reason);
  private provisioned: number | undefined;
  private provisionedAt = 0;
  private identity: string | undefined;

  static async open(options: ConnectionOptions, context: ConnectionContext): Promise<CosmosConnection> {
    const signIn = new SignIn(options.auth);
    const [auth, { endpoint }] = [signIn.settings, options];
    if (auth.type !== 'key' && new URL(endpoint).protocol !== 'https:') {
      throw new TailraceError('CONFIG_COSMOS_AUTH', `auth of type ${auth.type} needs an https:// endpoint.`);
    }
    const credentials =
      auth.type === 'key'
        ? { key: auth.key }
        : { aadCredentials: await tokenCredential(auth, context.folder, signIn) };
    const { CosmosClient } = await import('@azure/cosmos');
    const inner = context.httpClient ?? (await import('@azure/core-rest-pipeline')).createDefaultHttpClient();
    return new CosmosConnection(
      options,
      context,
      signIn,
      inner,
      (rest) => new CosmosClient({ ...rest, ...credentials }),
    );
  }

  private constructor(
    private readonly options: ConnectionOptions,
    private readonly context: ConnectionContext,
    private readonly signIn: SignIn<object>,
    inner: HttpClient,
    createClient: (options: CosmosClientOptions) => CosmosClient,
  ) {
    const { priority, provisionedThroughput } = options.throttle;
    setMaxListeners(0, this.scope.signal);
    if (context.signal.aborted) this.abort();
    context.signal.addEventListener('abort', this.abort);
    this.name = describeContainer(options);
    this.provisioned = provisionedThroughput;
    const { requestUnitsPerSecond, throughputFraction } = options.throttle;
    this.budget =
      context.entry && (requestUnitsPerSecond ?? throughputFraction)
        ? sharedBudget(context.entry, () => this.wholeRate(), this.scope.signal)
        : new Budget(() => this.wholeRate() * (context.share || 1));
    this.ranges = new PartitionRanges(() => this.container, this.budget.rate);
    this.http = new MeteredClient(inner, this.budget, this.scope.signal, this.ranges);
    this.session = new SessionClient(this.http, {
      signal: this.scope.signal,
      recheck: () => this.describe(),
      writeEndpoint: () => this.client.getWriteEndpoint(),
    });
    this.client = createClient({
      endpoint: options.endpoint,
      httpClient: this.session,
      userAgentSuffix: 'tailrace',
      defaultHeaders: priority ? { 'x-ms-cosmos-priority-level': priority === 'low' ? 'Low' : 'High' } : {},
      connectionPolicy: {
        preferredLocations: options.preferredRegions ?? [],
        requestTimeout: NO_TIMEOUT,
        retryOptions: { maxRetryAttemptCount: 0 },
      },
    });
    this.container = this.client.database(options.database).container(options.container);
  }

  /** The request units charged to this connection so far. */
  get charged(): number {
    return this.http.charged;
  }

  /** The time by the server's clock, in the seconds of `_ts`. */
  serverSeconds(): number {
    return Math.floor((Date.now() + this.http.clockOffsetMs) / 1000);
  }

  /** Runs SDK calls. What they throw comes out as a `TailraceError`, or as the signal's reason. */
  async attempt<T>(access: Access, work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      this.scope.signal.throwIfAborted();
      const failure = explainFailure(error, this.options, access);
      const isRefusal = failure !== error && hasCode(failure, 'COSMOS_UNAUTHORIZED', 'COSMOS_FORBIDDEN');
      throw isRefusal ? this.signIn.refused(failure) : failure;
    }
  }

  /** Undefined if there is no such container. */
  describe(): Promise<ContainerFacts | undefined> {
    return this.attempt('read', async () => {
      try {
        const definition = (await this.container.read()).resource!;
        const { _rid, partitionKey, defaultTtl, uniqueKeyPolicy } = definition;
        const instance = restoreInstance(member(definition, 'restoreParameters'));
        this.meet(`${_rid} ${instance}`);
        return {
          rid: _rid,
          instance,
          partitionKey: partitionKey?.paths ?? [],
          expiresItems: Boolean(defaultTtl),
          expiresAll: (defaultTtl ?? 0) > 0,
          defaultTtl: (defaultTtl ?? 0) > 0 ? defaultTtl : undefined,
          uniqueKeys: uniqueKeyPolicy?.uniqueKeys?.map(({ paths }) => paths) ?? [],
        };
      } catch (error) {
        if (statusOf(error) === 404) return undefined;
        throw error;
      }
    });
  }

  /** Keeps the budget in step with the provisioned throughput and the physical partitions. Call it before each piece of work. */
  async refreshBudget(): Promise<void> {
    await this.refreshProvisioned();
    if (Number.isFinite(this.wholeRate())) await this.attempt('read', () => this.ranges.keepFresh());
  }

  private async refreshProvisioned(): Promise<void> {
    const { throughputFraction, provisionedThroughput } = this.options.throttle;
    if (!throughputFraction || provisionedThroughput) return;
    if (Date.now() - this.provisionedAt < REREAD_THROUGHPUT_MS) return;
    try {
      this.provisioned = await this.attempt('read', () => readProvisioned(this.container));
    } catch (error) {
      if (this.provisioned === undefined) throw error;
      this.context.log.warn(`Keeping the last known throughput of ${this.name}. ${messageOf(error)}`);
    }
    this.provisionedAt = Date.now();
  }

  checkBudget(): Promise<Finding> {
    return finding('throughput', async () => {
      await this.refreshBudget();
      const rate = this.wholeRate();
      const { length } = this.ranges.all;
      const each =
        length > 1 ? ` Each of ${length} physical partitions gets ${Math.round(rate / length)}.` : '';
      return Number.isFinite(rate)
        ? `The budget is ${Math.round(rate)} RU/s.${each}`
        : { warning: 'There is no budget, so a backlog competes with the application. Set throttle.' };
    });
  }

  /** Ends the requests and waits that are under way. */
  close(): void {
    this.context.signal.removeEventListener('abort', this.abort);
    this.scope.abort();
    this.client.dispose();
  }

  /** One container's session tokens mean nothing to the next. */
  private meet(identity: string): void {
    if (identity !== (this.identity ?? identity)) this.session.forget();
    this.identity = identity;
  }

  private wholeRate(): number {
    const { requestUnitsPerSecond, throughputFraction } = this.options.throttle;
    return requestUnitsPerSecond ?? (throughputFraction ?? 1) * (this.provisioned ?? Infinity);
  }
}

/** The instance's field is documented as `CollectionInstanceId`, with no example of its spelling in a definition. */
function restoreInstance(parameters: unknown): string {
  if (!isObject(parameters)) return '';
  const [, id] = Object.entries(parameters).find(([name]) => /^(?:collection)?instanceid$/i.test(name)) ?? [];
  return typeof id === 'string' ? id : canonicalJson(parameters);
}

/** Runs one test of `tailrace check`. What it throws is the failure. */
export async function finding(
  subject: string,
  test: () => Promise<string | { warning: string }> | string | { warning: string },
): Promise<Finding> {
  try {
    const result = await test();
    return typeof result === 'string'
      ? { subject, outcome: 'ok', detail: result }
      : { subject, outcome: 'warning', detail: result.warning };
  } catch (error) {
    return { subject, outcome: 'failed', detail: asTailraceError(error).message };
  }
}
