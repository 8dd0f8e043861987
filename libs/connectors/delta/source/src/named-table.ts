import { CatalogManagedError, DeltaTable, RatifiedLog } from '#libs/connectors/delta/log';
import {
  parseTableName,
  UnityCatalog,
  type CatalogTable,
  type TableName,
} from '#libs/connectors/delta/unity';
import { hasCode, TailraceError } from '#libs/core/errors';
import type { Engine } from '#libs/platform/duckdb';
import { openStore } from '#libs/platform/storage';
import { historyLost } from './lost-history.js';
import type { DeltaSourceOptions } from './options.js';

/** How often a name may turn out to stand for another table within one read. */
const MOST_TRIES = 4;

export type NamedOptions = Pick<
  DeltaSourceOptions,
  'table' | 'catalog' | 'isListed' | 'storage' | 'timeZone'
>;

export interface NamedContext {
  folder: string;
  engine: Engine;
  signal?: AbortSignal;
}

/** The table that a name stood for when it was opened. */
interface Opened {
  entry: CatalogTable;
  table: DeltaTable;
  /** Only for a catalog-managed table. */
  log: RatifiedLog | undefined;
}

/** Whichever Delta table a name in the catalog stands for, read with the catalog's credentials and commits. */
export class NamedTable {
  private readonly catalog: UnityCatalog;
  private readonly name: TableName;
  private opened!: Opened;

  /** It throws unless the name stands for a table that can be read. */
  static async open(options: NamedOptions, context: NamedContext): Promise<NamedTable> {
    const named = new NamedTable(options, context);
    await named.follow(0);
    return named;
  }

  private constructor(
    private readonly options: NamedOptions,
    private readonly context: NamedContext,
  ) {
    this.catalog = UnityCatalog.of(options.catalog!);
    this.name = parseTableName(options.table!)!;
  }

  get entry(): CatalogTable {
    return this.opened.entry;
  }

  get isCatalogManaged(): boolean {
    return this.opened.log !== undefined;
  }

  /**
   * Gives `work` the table that the name stood for at most `maxAgeMs` ago. A failure may mean that it is the wrong one,
   * so the name is then looked up at once, and if it stands for another table, `work` runs again with that.
   */
  async read<T>(maxAgeMs: number, work: (table: DeltaTable) => Promise<T>): Promise<T> {
    await this.follow(maxAgeMs);
    for (let tries = 1; ; tries++) {
      const { opened } = this;
      try {
        await this.askForCommits(opened);
        return await work(opened.table);
      } catch (error) {
        this.context.signal?.throwIfAborted();
        if (error instanceof CatalogManagedError) await this.switchToCatalog(opened);
        else if (this.opened === opened && !hasCode(error, 'CATALOG_DENIED', 'SIGN_IN_FAILED'))
          await this.follow(0);
        if (this.opened === opened || tries === MOST_TRIES) throw error;
      }
    }
  }

  /** The table with the commits that it has now, for a reader that does not follow it. */
  asItStands(): Promise<DeltaTable> {
    return this.read(Infinity, async (table) => {
      this.requireLatest((await table.head()).version);
      return table;
    });
  }

  /** For use within `read`. A log that ends before the catalog's newest version is stale, and must not pass for whole. */
  requireLatest(reached: number): void {
    const { entry, log } = this.opened;
    const latest = log?.ratified.latest ?? reached;
    if (reached >= latest) return;
    throw new TailraceError(
      'DELTA_LOG_GAP',
      `The catalog has ${entry.fullName} at version ${latest}, but version ${reached + 1} is neither among its ` +
        'commits nor in the log. Have the writer publish its commits, or restore the file.',
      { action: 'retry' },
    );
  }

  /** For use within `read`: throws unless the name still stands for the table that is being read. */
  async confirm(): Promise<void> {
    const { opened } = this;
    await this.follow(0);
    if (this.opened === opened) return;
    const reason = `${opened.entry.fullName} was replaced while it was being read. It will be read again.`;
    throw new TailraceError('CATALOG_UNAVAILABLE', reason, { action: 'retry' });
  }

  private async follow(maxAgeMs: number): Promise<void> {
    const entry = await this.catalog.table(this.name, maxAgeMs, this.context.signal, this.options.isListed);
    if (entry.unreadable) throw entry.unreadable;
    if (this.opened && isSameTable(this.opened.entry, entry)) this.opened.entry = entry;
    else this.opened = await this.openEntry(entry, entry.isCatalogManaged);
  }

  /** The log has a catalog-managed version. If the feature was dropped since, only the versions after that can be read. */
  private async switchToCatalog({ entry, table }: Opened): Promise<void> {
    try {
      await table.head();
    } catch (error) {
      if (!(error instanceof CatalogManagedError)) throw error;
      this.opened = await this.openEntry(entry, true);
      return;
    }
    throw historyLost(`${entry.fullName} has stopped being catalog-managed`);
  }

  private async openEntry(entry: CatalogTable, isCatalogManaged: boolean): Promise<Opened> {
    const { storage, timeZone } = this.options;
    const { folder, engine, signal } = this.context;
    const temporaryAuth = storage?.auth ? undefined : () => this.catalog.credentials(entry, signal);
    const store = await openStore(entry.location!, storage, { folder, signal, temporaryAuth });
    // It shows nothing until the catalog has been asked.
    const log = isCatalogManaged ? new RatifiedLog(store, { latest: -1, staged: new Map() }) : undefined;
    return {
      entry,
      log,
      table: new DeltaTable(log ?? store, engine, { name: entry.fullName, timeZone, signal }),
    };
  }

  private async askForCommits({ entry, log }: Opened): Promise<void> {
    if (!log) return;
    const ratified = await this.catalog.commits(entry, this.context.signal);
    if (!ratified) {
      throw new TailraceError(
        'CATALOG_TABLE_UNREADABLE',
        `${entry.fullName} is catalog-managed, and this catalog does not give its commits. Use the catalog that ` +
          'manages it, and have that open its catalog-managed tables to other programs.',
      );
    }
    log.ratified = ratified;
  }
}

function isSameTable(a: CatalogTable, b: CatalogTable): boolean {
  return a.id === b.id && a.location === b.location && a.isCatalogManaged === b.isCatalogManaged;
}
