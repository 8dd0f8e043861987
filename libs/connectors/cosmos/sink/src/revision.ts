// What a change does to the document that it finds. No I/O.
import {
  canonicalJson,
  contentDigest,
  contentOf,
  isTombstone,
  isUntouched,
  keyDigest,
  member,
  STAMP_FIELD,
  STAMP_FORMAT,
  stampOf,
  TOMBSTONE_FIELD,
  type CosmosDocument,
  type DocumentStamp,
  type Fields,
} from '#libs/connectors/cosmos/client';
import { compareOrder, formatOrder, parseOrder, type Order, type Row } from '#libs/core/change';
import { TailraceError } from '#libs/core/errors';
import type { Address } from './addressing.js';
import type { Layout } from './layout.js';
import type { CosmosSinkOptions } from './options.js';
import { setApart } from './unique-keys.js';

/** A change, in a document's terms. */
export interface Write {
  key: Row;
  address: Address;
  order: Order;
  /** Undefined for a delete. */
  fields: Fields | undefined;
}

export type Revision = 'keep' | 'remove' | CosmosDocument;

/** With a merge, the stamp also lists for each pipeline the fields that it set from an overflow column, and from its others. */
type SinkStamp = DocumentStamp & Partial<Record<'fields' | 'columns', Record<string, string[]>>>;

export class Reviser {
  constructor(
    private readonly pipeline: string,
    private readonly layout: Layout,
    private readonly options: Pick<CosmosSinkOptions, 'strategy' | 'deletes' | 'tombstoneTtl'>,
    private readonly isFormerPipeline: (name: string) => boolean = () => false,
    /** For each unique key, the paths at which the documents of a logical partition may differ. */
    readonly uniquePaths: readonly string[][][] = [],
  ) {}

  /** `now` is in the seconds of `_ts`. */
  revise(write: Write, found: CosmosDocument | undefined, now: number): Revision {
    const { strategy, deletes, tombstoneTtl } = this.options;
    if (strategy === 'createOnly' && (found || !write.fields)) return 'keep';
    const { id, partitionKey } = write.address;
    const stamp: SinkStamp | undefined = found && stampOf(found, partitionKey);
    const applied = this.orderIn(stamp);
    const age = applied ? compareOrder(write.order, applied) : 1;
    if (age < 0) return 'keep';
    if (found && write.fields) this.layout.refuseFlattening(write.fields, found);

    const merging = strategy === 'merge' && found !== undefined && !isTombstone(found, stamp);
    const foreign = merging ? this.foreignFields(found, stamp) : [];
    if (write.fields) refuseTakingOver(foreign, found, write.fields);
    const others = merging
      ? this.othersFields(found, stamp, write.fields, foreign)
      : new Map<string, unknown>();
    let content = this.layout.addressing.withKey(
      write.key,
      id,
      new Map([...others, ...(write.fields ?? [])]),
    );
    const bare = write.fields ? undefined : this.layout.addressing.withKey(write.key, id, new Map());
    const carriesOthers = this.carries(others, content, write.fields);
    if (
      bare &&
      canonicalJson([...content]) === canonicalJson([...bare]) &&
      !(merging && this.isShared(stamp))
    ) {
      if (deletes === 'hard') return found ? 'remove' : 'keep';
      content = bare.set(TOMBSTONE_FIELD, true).set('ttl', Math.ceil(tombstoneTtl / 1000));
      setApart(content, id, this.uniquePaths, 'deleted');
    }

    const hash = contentDigest(content);
    const deleted = (stamp?.deleted ?? []).filter((pipeline) => pipeline !== this.pipeline);
    if (!write.fields) deleted.push(this.pipeline);
    const repeated = age === 0 && this.hasDeleted(stamp) === !write.fields;
    if (repeated && hash === contentDigest(contentOf(found!))) return 'keep';

    const next: SinkStamp = {
      format: STAMP_FORMAT,
      key: keyDigest(id, partitionKey),
      orders: { ...stamp?.orders, [this.pipeline]: formatOrder(write.order) },
      deleted: deleted.length > 0 ? deleted : undefined,
      hash,
      at: now,
      edited: !carriesOthers ? undefined : stamp && isUntouched(found!, stamp) ? stamp.edited : found!._ts,
      fields: strategy === 'merge' ? this.listedFields(stamp, write.fields) : undefined,
      columns: strategy === 'merge' ? this.listedColumns(stamp, write.fields) : undefined,
    };
    return { ...Object.fromEntries(content), id, [STAMP_FIELD]: next };
  }

  /** The row that a document holds for this pipeline, or undefined if it holds none. */
  rowIn(document: CosmosDocument, key: Row): Row | undefined {
    const { addressing, valueFields } = this.layout;
    const stamp: SinkStamp | undefined = stampOf(document, addressing.partitionKeyOf(document));
    if (isTombstone(document, stamp)) return undefined;
    const written = this.orderIn(stamp) !== undefined;
    // Left out, it is reported as missing, and a repair writes the key's fields again.
    if (written && !addressing.repeatsKey(document, key)) return undefined;
    const content = contentOf(document);
    const isInherited = !written && this.writersIn(stamp).length > 0 && !this.isShared(stamp);
    if (this.options.strategy !== 'merge')
      return stamp && !written && !isInherited ? undefined : this.layout.rowOf(key, content);

    const ours = this.ownFields(stamp);
    const live = isInherited || (written && !this.hasDeleted(stamp));
    if (!live && !valueFields.some((name) => content.has(name))) return undefined;
    return this.layout.rowOf(key, new Map([...content].filter(([name]) => ours.has(name))));
  }

  /** Whether this pipeline last wrote the document before this order. An edit by the application does not make it so. */
  predates(document: CosmosDocument, order: Order): boolean {
    const applied = this.orderIn(stampOf(document, this.layout.addressing.partitionKeyOf(document)));
    return applied !== undefined && compareOrder(applied, order) < 0;
  }

  /** The order of this pipeline's row in the document, if the document was stamped at or after this time in seconds. */
  orderSince(document: CosmosDocument, since: number): Order | undefined {
    const stamp = stampOf(document, this.layout.addressing.partitionKeyOf(document));
    return stamp && stamp.at >= since && !this.hasDeleted(stamp) ? this.orderIn(stamp) : undefined;
  }

  /** Whether the content has fields of others, beside the key and the row's own. */
  private carries(others: Fields, content: Fields, fields: Fields | undefined): boolean {
    if (others.size === 0) return false;
    const remaining = new Map(content);
    this.layout.addressing.removeKey(remaining);
    return [...others.keys()].some((name) => remaining.has(name) && !fields?.has(name));
  }

  private orderIn(stamp: DocumentStamp | undefined): Order | undefined {
    const order = member(stamp?.orders, this.pipeline);
    return typeof order === 'string' ? parseOrder(order) : undefined;
  }

  private hasDeleted(stamp: DocumentStamp | undefined): boolean {
    return stamp?.deleted?.includes(this.pipeline) ?? false;
  }

  /** Whether another pipeline has a live row in the document. */
  private isShared(stamp: DocumentStamp | undefined): boolean {
    return this.writersIn(stamp).some((name) => name !== this.pipeline && !this.isFormerPipeline(name));
  }

  /** The pipelines whose last change was not a delete. */
  private writersIn(stamp: DocumentStamp | undefined): string[] {
    return Object.keys(stamp?.orders ?? {}).filter((name) => !stamp?.deleted?.includes(name));
  }

  private ownFields(stamp: SinkStamp | undefined): Set<unknown> {
    return new Set([...this.layout.valueFields, ...[member(stamp?.fields, this.pipeline) ?? []].flat()]);
  }

  /** The content without this pipeline's old fields. Those that are set again stay, to keep their place. */
  private othersFields(
    found: CosmosDocument,
    stamp: SinkStamp | undefined,
    fields: Fields | undefined,
    foreign: string[],
  ): Fields {
    const ours = this.ownFields(stamp);
    for (const name of foreign) ours.delete(name);
    return new Map([...contentOf(found)].filter(([name]) => !ours.has(name) || fields?.has(name)));
  }

  /** The fields of columns that the pipeline has gained since it wrote the document, in which another has put a value. */
  private foreignFields(found: CosmosDocument, stamp: SinkStamp | undefined): string[] {
    const columns = member(stamp?.columns, this.pipeline);
    if (!columns) return [];
    const written = new Set([columns, member(stamp?.fields, this.pipeline)].flat());
    return this.layout.valueFields.filter(
      (name) => !written.has(name) && (member(found, name) ?? null) !== null,
    );
  }

  /** A dropped column's field stays in the document, and so on the list. */
  private listedColumns(stamp: SinkStamp | undefined, fields: Fields | undefined): SinkStamp['columns'] {
    if (!fields) return stamp?.columns;
    const earlier = (member(stamp?.columns, this.pipeline) ?? []) as string[];
    return { ...stamp?.columns, [this.pipeline]: [...new Set([...earlier, ...this.layout.valueFields])] };
  }

  private listedFields(stamp: SinkStamp | undefined, fields: Fields | undefined): SinkStamp['fields'] {
    if (!this.layout.hasOverflow) return stamp?.fields;
    const unnamed = new Map(fields);
    this.layout.addressing.removeKey(unnamed);
    for (const name of this.layout.valueFields) unnamed.delete(name);
    return { ...stamp?.fields, [this.pipeline]: [...unnamed.keys()] };
  }
}

/** Throws an error to park if the row would replace one of these fields. */
function refuseTakingOver(foreign: string[], found: CosmosDocument | undefined, fields: Fields): void {
  const name = foreign.find(
    (it) => canonicalJson(fields.get(it) ?? null) !== canonicalJson(member(found, it)),
  );
  if (name === undefined) return;
  throw new TailraceError(
    'COSMOS_COLUMN_CLASH',
    `The pipeline has a new column "${name}", and the document has a value there that the pipeline did not write. ` +
      'Give the column another name with rename or leave it out with select; or remove the field from the document.',
    { action: 'park' },
  );
}
