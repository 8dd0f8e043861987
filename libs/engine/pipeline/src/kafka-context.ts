import { stableDigest } from '#libs/core/change';
import type { Config, PipelineConfig } from '#libs/core/config';
import { TailraceError, type Logger } from '#libs/core/errors';
import { signInToRegistry } from '#libs/platform/credentials';
import { Cluster, Producer, SchemaRegistry, type TopicMetadata } from '#libs/platform/kafka';
import { Checkpoints, type Definition } from './topics/checkpoints.js';
import { Control } from './topics/control.js';
import { DataTopics } from './topics/data-topics.js';
import { Landmarks } from './topics/landmarks.js';
import { Names } from './topics/names.js';
import { Schemas } from './topics/schemas.js';
import { TableLists } from './topics/table-lists.js';
import { TopicTable } from './topics/topic-table.js';
import { Topics } from './topics/topics.js';

const formerRecord = (pipeline: string): string => `former/${stableDigest(pipeline)}`;
const droppedRecord = (target: string): string => `dropped/${stableDigest(target)}`;

/** A process's one view of Kafka and the registry. It connects on first use. */
export class KafkaContext {
  readonly cluster: Cluster;
  readonly registry: SchemaRegistry;
  readonly names: Names;
  readonly topics: Topics;
  readonly schemas: Schemas;
  readonly checkpoints: Checkpoints;
  readonly tables: TableLists;
  readonly control: Control;
  readonly landmarks: Landmarks;
  /** Each worker's last report; see `worker-status.ts`. */
  readonly status: TopicTable;

  constructor(
    readonly config: Config,
    readonly log: Logger,
  ) {
    if (!config.kafka || !config.schemaRegistry) {
      throw new TailraceError(
        'CONFIG_NO_KAFKA',
        `${config.file} has no kafka block and no local stack is running here. Add kafka and schemaRegistry, or run "tailrace local up".`,
      );
    }
    this.cluster = new Cluster(config.kafka, log);
    const { schemaRegistry } = config;
    this.registry = new SchemaRegistry(schemaRegistry, () => signInToRegistry(schemaRegistry));
    this.names = new Names(config.topics.prefix);
    this.schemas = new Schemas(this.registry, this.names, log);
    this.checkpoints = new Checkpoints(this.table(this.names.checkpoints));
    this.tables = new TableLists(this.checkpoints.table, config);
    this.control = new Control(this.table(this.names.control));
    this.status = this.table(this.names.status);
    const tables = { changes: this.checkpoints.table, latest: this.control.table };
    this.landmarks = new Landmarks(this.cluster, this.names, tables);
    const data = new DataTopics(this.cluster, this.names, this.landmarks);
    this.topics = new Topics(this.cluster, this.names, config.topics, data);
  }

  /** The pipeline's definition as of now; undefined until its source has published. */
  async definition(pipeline: PipelineConfig | string, signal?: AbortSignal): Promise<Definition | undefined> {
    await this.checkpoints.table.sync(signal);
    return this.checkpoints.definition(typeof pipeline === 'string' ? pipeline : pipeline.name);
  }

  /** Whether a pipeline once ran on this cluster and has left the config, as of the checkpoints' last sync. */
  isFormerPipeline(name: string): boolean {
    const { table } = this.checkpoints;
    const hasRun = (table.text(name, 'definition') ?? table.text('', formerRecord(name))) !== undefined;
    return hasRun && !this.config.pipelines.some((pipeline) => pipeline.name === name);
  }

  /** Lets a pipeline count as a former one after its own records are gone. */
  rememberFormerPipeline(name: string): Promise<void> {
    return this.checkpoints.table.put('', formerRecord(name), {});
  }

  /** Whether a sink that was dropped left only its own rows in this target, as of the checkpoints' last sync. */
  isDroppedTarget(target: string): boolean {
    return this.checkpoints.table.text('', droppedRecord(target)) !== undefined;
  }

  setDroppedTarget(target: string, isSo: boolean): Promise<void> {
    return this.checkpoints.table.put('', droppedRecord(target), isSo ? {} : null);
  }

  producer(transactionalId: string | undefined): Promise<Producer> {
    return Producer.open(this.cluster, { transactionalId, compression: this.config.topics.compression });
  }

  async close(): Promise<void> {
    const closed = [this.checkpoints.table, this.control.table, this.status].map((table) => table.close());
    this.cluster.close();
    await Promise.all(closed);
  }

  private table(topic: string): TopicTable {
    // Many workers start at once, and one request serves them all.
    let asking: Promise<TopicMetadata> | undefined;
    const ensure = async (): Promise<TopicMetadata> =>
      (await this.topics.ensure([this.topics.smallSpec(topic)]))[0]!;
    return new TopicTable(
      this.cluster,
      topic,
      () => (asking ??= ensure().finally(() => (asking = undefined))),
    );
  }
}
