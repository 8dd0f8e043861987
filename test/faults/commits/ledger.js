import { setTimeout as sleep } from 'node:timers/promises';
import { DeltaTable } from '../../support/delta-table/index.js';

const ACCOUNTS = 600;
const OPENING_BALANCE = 1000;
const COMMIT_EVERY_MS = 400;
/** Of every five commits, one moves money between all accounts, and outgrows a transaction and a sink's memory. */
const TRANSFERS = [1, 20, 1, 20, ACCOUNTS / 2];

const textOf = (rows) =>
  rows
    .toSorted((a, b) => a.id - b.id)
    .map(({ id, balance, version }) => `${id} ${balance} ${version}`)
    .join();

/** Moves money between accounts without pause, and remembers every version. A row holds the version that wrote it. */
export class Ledger {
  static TOTAL = ACCOUNTS * OPENING_BALANCE;
  #accounts = new Map();
  #versions = [];
  #schema = { id: 'int', balance: 'int', version: 'int' };
  #nextId = ACCOUNTS;
  #stopped = false;
  #writing;

  static async create(path, random) {
    const ledger = Object.assign(new Ledger(), { random });
    for (let id = 0; id < ACCOUNTS; id++)
      ledger.#accounts.set(id, { id, balance: OPENING_BALANCE, version: 0 });
    ledger.#remember();
    ledger.table = await DeltaTable.create(path, {
      schema: ledger.#schema,
      rows: [...ledger.#accounts.values()],
    });
    return ledger;
  }

  get version() {
    return this.table.version;
  }

  /** The version that has exactly these rows, and so many columns if that is known. Undefined if none has. */
  versionOf(rows, columns) {
    const version = Math.max(...rows.map((row) => row.version));
    const known = this.#versions[version];
    return known?.text === textOf(rows) && known.columns === (columns ?? known.columns) ? version : undefined;
  }

  start() {
    this.#writing = (async () => {
      while (!this.#stopped) await Promise.all([this.#commit(), sleep(COMMIT_EVERY_MS)]);
    })();
  }

  /** The next commit adds a column. */
  addColumn() {
    this.#schema = { ...this.#schema, [`extra_${Object.keys(this.#schema).length}`]: 'int' };
  }

  async stop() {
    this.#stopped = true;
    await this.#writing;
  }

  /** Each commit also closes an account, and opens another with its money. */
  async #commit() {
    const version = this.version + 1;
    const [closed, ...others] = this.random.shuffled([...this.#accounts.values()]);
    const upsert = [{ id: this.#nextId++, balance: closed.balance, version }];
    for (let left = TRANSFERS[version % TRANSFERS.length]; left > 0 && others.length > 1; left--) {
      const [from, to] = others.splice(0, 2);
      const amount = 1 + this.random.below(100);
      upsert.push(
        { ...from, balance: from.balance - amount, version },
        { ...to, balance: to.balance + amount, version },
      );
    }
    this.#accounts.delete(closed.id);
    for (const row of upsert) this.#accounts.set(row.id, row);
    const isWider = Object.keys(this.#schema).length > this.#versions.at(-1).columns;
    this.#remember();
    await this.table.commit({ upsert, delete: [closed.id], schema: isWider ? this.#schema : undefined });
    if (version % 50 === 0) await this.table.checkpoint();
  }

  #remember() {
    this.#versions.push({
      text: textOf([...this.#accounts.values()]),
      columns: Object.keys(this.#schema).length,
    });
  }
}
