import {
  alsoReading,
  avroSchemaOf,
  describedBy,
  describeType,
  EVENT_FORMAT,
  keyColumnsOf,
  RowCodec,
  type Column,
  type PipelineSchema,
  type SchemaRole,
} from '#libs/core/change';
import { hasCode, requireFormat, silentLogger, TailraceError, type Logger } from '#libs/core/errors';
import {
  RegistrationDenied,
  SchemaMissed,
  type SchemaRegistry,
  type SubjectSchema,
} from '#libs/platform/kafka';
import type { Definition } from './checkpoints.js';
import type { Names } from './names.js';
import { keySchemaOf, keySubjects, parkedSubjects, valueSubjects } from './subjects.js';

/** A schema counts as absent, and not as late, once the registry has missed it this often and for this long. */
const ABSENT_AFTER = { misses: 3, ms: 20_000 };

export interface KnownSchema {
  role: SchemaRole;
  /** For an envelope, the codec of its `before` and `after`. */
  codec: RowCodec;
  text: string;
}

/** The pipelines' schemas in the registry, under the default subject names. */
export class Schemas {
  /** Only what the registry gave, since an id's schema never changes. Null for one that is not ours. */
  private readonly known = new Map<number, KnownSchema | null>();
  private readonly missed = new Map<number, { since: number; misses: number }>();
  /** The denied registrations that are in the log already. */
  private readonly logged = new Set<string>();
  private unregisteredIds = 0;

  constructor(
    private readonly registry: SchemaRegistry,
    private readonly names: Names,
    private readonly log: Logger = silentLogger,
  ) {}

  /** Registers the value schemas, and the key's unless the pipeline already has one. */
  async register(pipeline: string, schema: PipelineSchema, keyId?: number): Promise<Definition['schemaIds']> {
    const keys = keyId === undefined ? keySubjects(this.names, pipeline, keySchemaOf(pipeline, schema)) : [];
    const ids = await this.registerAll([...keys, ...valueSubjects(this.names, pipeline, schema.columns)]);
    return { key: keyId ?? ids[0]!, envelope: ids.at(-1)!, row: ids.at(-2)! };
  }

  /**
   * As {@link register}, and gives the schema as it was registered. A registry judges by its newest version, which is not
   * the pipeline's last if that went back to an older one, or if nothing was ever published under it.
   */
  async registerNext(
    pipeline: string,
    wanted: PipelineSchema,
    keyId?: number,
  ): Promise<Pick<Definition, 'schema' | 'schemaIds'>> {
    try {
      return { schema: wanted, schemaIds: await this.register(pipeline, wanted, keyId) };
    } catch (error) {
      if (!hasCode(error, 'REGISTRY_REFUSED_SCHEMA')) throw error;
      const newest = describedBy((await this.registry.newest(`${this.names.latest(pipeline)}-value`)) ?? '');
      if (!newest) throw error;
      const schema = { ...wanted, columns: alsoReading(wanted.columns, newest.columns) };
      return { schema, schemaIds: await this.register(pipeline, schema, keyId) };
    }
  }

  /** The ids of the wider key schemas, with one more if the key's types have outgrown the last. */
  async registerWiderKey(
    pipeline: string,
    schema: PipelineSchema,
    last: Definition,
  ): Promise<number[] | undefined> {
    const wider = await this.widerKey(pipeline, schema, last);
    if (!wider) return last.widerKeyIds;
    const [id] = await this.registerAll(keySubjects(this.names, pipeline, wider));
    return [...(last.widerKeyIds ?? []), id!];
  }

  /** The key schemas that a pipeline which keeps its key needs for rows of this shape: its first, and any new wider one. */
  async keysFor(pipeline: string, schema: PipelineSchema, last: Definition): Promise<string[]> {
    const wider = await this.widerKey(pipeline, schema, last);
    return [(await this.require(last.schemaIds.key)).text, ...(wider ? [wider] : [])];
  }

  /** Registers the schemas of a sink's parked topic, and gives the id of its values'. */
  async registerParked(pipeline: string, sink: string, { schemaIds }: Definition): Promise<number> {
    const key = await this.require(schemaIds.key);
    const subjects = parkedSubjects(this.names, pipeline, sink, key.text);
    const ids = await this.registerAll(subjects).catch((error: unknown) => {
      // After a change of key the subject refuses the new one. Parked records carry the id that the data topics gave it.
      if (!hasCode(error, 'REGISTRY_REFUSED_SCHEMA')) throw error;
      return this.registerAll(subjects.slice(1));
    });
    return ids.at(-1)!;
  }

  async rowId(pipeline: string, columns: readonly Column[]): Promise<number> {
    const [row] = valueSubjects(this.names, pipeline, columns);
    return (await this.registerAll([row]))[0]!;
  }

  /** An id that only this process knows, for a schema that is looked ahead to and must not be registered. */
  unregistered(role: SchemaRole, columns: readonly Column[]): number {
    const id = 2 ** 31 - 1 - this.unregisteredIds++;
    this.known.set(id, { role, codec: new RowCodec(columns, role === 'key' ? 'key' : 'row'), text: '' });
    return id;
  }

  /** Null for a schema that is not ours, and undefined for one not loaded. */
  loaded(id: number): KnownSchema | null | undefined {
    return id < 0 ? null : this.known.get(id);
  }

  /**
   * The schema that a record names; null if it is not ours. A miss is an outage, as the node that answered may lag. One that
   * lasts gives null too, so that a made-up id holds nobody up for ever; even then the next call asks again.
   */
  async load(id: number): Promise<KnownSchema | null> {
    const loaded = this.loaded(id);
    if (loaded !== undefined) return loaded;
    const text = await this.registry.schema(id);
    if (text === undefined) return this.miss(id);
    const described = describedBy(text);
    if (described) requireFormat(described.format, EVENT_FORMAT, `Schema ${id}`);
    const form = described?.role === 'key' ? 'key' : 'row';
    const known = described
      ? { role: described.role, codec: new RowCodec(described.columns, form), text }
      : null;
    this.missed.delete(id);
    this.known.set(id, known);
    return known;
  }

  /** Asks for each even after a miss, so that many made-up ids take no longer to prove absent than one. */
  async loadAll(ids: Iterable<number>): Promise<void> {
    let outage: unknown;
    for (const id of ids) {
      await this.load(id).catch((error: unknown) => {
        if (!(error instanceof SchemaMissed)) throw error;
        outage ??= error;
      });
    }
    if (outage) throw outage;
  }

  /** A schema that Tailrace's own state names, and so one that must exist. */
  async require(id: number): Promise<KnownSchema> {
    return (await this.load(id)) ?? this.lost(id, 'Tailrace');
  }

  /** Throws unless the registry still has the pipeline's schemas. Otherwise its own events would pass for foreign. */
  async verify(pipeline: string, { schemaIds, schema }: Definition): Promise<void> {
    for (const role of ['row', 'envelope'] as const) {
      const known = await this.load(schemaIds[role]);
      if (known?.role !== role || shapeOf(known.codec.columns) !== shapeOf(schema.columns))
        this.lost(schemaIds[role], `pipeline ${pipeline}`);
    }
  }

  /** Goes on past a denial, so that an admin is asked for all the schemas at once. */
  private async registerAll(wanted: readonly SubjectSchema[]): Promise<number[]> {
    const ids: number[] = [];
    const denials: RegistrationDenied[] = [];
    for (const { subject, schema } of wanted) {
      try {
        ids.push(await this.registry.register(subject, schema));
      } catch (error) {
        if (!(error instanceof RegistrationDenied)) throw error;
        denials.push(error);
      }
    }
    if (denials.length === 0) return ids;
    const missing = denials.flatMap((denial) => denial.missing);
    for (const each of missing.filter(({ subject, schema }) => !this.logged.has(subject + schema))) {
      this.logged.add(each.subject + each.schema);
      this.log.warn(each, `The subject ${each.subject} needs a schema that an admin must register`);
    }
    throw new RegistrationDenied(missing, denials[0]!.answer);
  }

  private async widerKey(
    pipeline: string,
    schema: PipelineSchema,
    last: Definition,
  ): Promise<string | undefined> {
    const [before, after] = [last.schema, schema].map(keyColumnsOf) as [Column[], Column[]];
    if (after.every(({ type }, i) => describeType(type) === describeType(before[i]!.type))) return undefined;
    // Its fields keep their first names, as they do when a key's column is renamed.
    const { columns } = (await this.require(last.schemaIds.key)).codec;
    const wider = columns.map((column, i) => ({
      ...column,
      type: after[i]!.type,
      formerTypes: [column.type],
    }));
    return avroSchemaOf('key', pipeline, wider);
  }

  private miss(id: number): null {
    const { since, misses } = this.missed.get(id) ?? { since: Date.now(), misses: 0 };
    this.missed.set(id, { since, misses: misses + 1 });
    if (misses + 1 >= ABSENT_AFTER.misses && Date.now() - since >= ABSENT_AFTER.ms) return null;
    throw new SchemaMissed(this.registry.url, id);
  }

  /** What another registry gave for the id is forgotten, since the right one may be put back. */
  private lost(id: number, owner: string): never {
    this.known.delete(id);
    throw new TailraceError(
      'SCHEMA_LOST',
      `The registry's schema ${id} is not the one that ${owner} registered. Point schemaRegistry.url at the original registry, or restore it with the same ids.`,
    );
  }
}

/** Names and types only: some registries give one id to schemas that differ in nothing else. */
function shapeOf(columns: readonly Column[]): string {
  return describeType({ kind: 'struct', fields: [...columns] });
}
