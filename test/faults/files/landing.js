// Writes two landing folders as lakes hold them, and remembers what it wrote.
import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';

const BULK_ROWS = 5000;

const sparkField = (value) => (value == null ? '' : `"${String(value).replace(/["\\]/g, '\\$&')}"`);
const lines = (rows, join) => rows.map((row) => `${join(row)}\n`).join('');

/** For each way to write a table: the file's name, and its bytes from the names and the rows. */
const FORMS = [
  [
    'part-00000-c000.csv.gz',
    (names, rows) => gzipSync(lines([names, ...rows], (row) => row.map(sparkField))),
  ],
  ['export.tsv', (names, rows) => lines([names, ...rows], (row) => row.join('\t'))],
  ['stream', (names, rows) => gzipSync(objects(names, rows).join(''))],
  ['page.json', (names, rows) => `{"data": [\n${objects(names, rows).join(',\n')}\n]}`],
];

function objects(names, rows) {
  return rows.map((row) => JSON.stringify(Object.fromEntries(names.map((name, i) => [name, row[i]]))));
}

/**
 * A table for `History`. Each commit is a folder `customers/version=N` with a file of upserts, where a delete has no name, and
 * a folder `events/batch=N` with rows that have no key.
 */
export class Landing {
  version = 0;
  /** The name of each event, which no other has. */
  events = [];
  writesFlaws = true;
  #extras = [];
  #batches = 0;
  /** The file that has a line to reject, until a later commit fixes it. */
  #flawed;

  constructor(folder, rows) {
    this.folder = folder;
    this.#writeCustomers(rows);
    this.#writeEvents(3);
  }

  commit({ upsert, delete: deleted, schema }) {
    this.version++;
    if (schema) this.#extras = Object.keys(schema).slice(3);
    this.#writeCustomers([...upsert, ...deleted.map((id) => ({ id, name: null }))]);
    this.#writeEvents(3);
    if (this.version % 4 === 0) this.fixFlaw();
    else if (this.writesFlaws)
      this.#flawed ??= this.#land('events', `batch=${this.#batches++}`, 'part-00000.csv', 'a,no number\n');
  }

  checkpoint() {}

  fixFlaw() {
    if (!this.#flawed) return;
    writeFileSync(`${this.#flawed}.tmp`, this.#eventLines(1));
    renameSync(`${this.#flawed}.tmp`, this.#flawed);
    this.#flawed = undefined;
  }

  /** A file that takes many transactions. Returns its last event. */
  writeBulk() {
    this.#writeEvents(BULK_ROWS);
    return this.events.at(-1);
  }

  #writeCustomers(rows) {
    const [file, encode] = FORMS[this.version % FORMS.length];
    const values = rows.map(({ id, name }) => [id, name, ...this.#extras.map(() => 1)]);
    this.#land('customers', `version=${this.version}`, file, encode(['id', 'name', ...this.#extras], values));
  }

  #writeEvents(count) {
    this.#land('events', `batch=${this.#batches++}`, 'part-00000.csv', this.#eventLines(count));
  }

  #eventLines(count) {
    const names = Array.from(
      { length: count },
      (_, i) => `Event ${this.events.length + i}, "${'x'.repeat(80)}"\n\\`,
    );
    this.events.push(...names);
    return lines(names, (name) => `${sparkField(name)},${this.version}`);
  }

  /** The folder appears with its file in it, so that no listing sees a later one without it. */
  #land(table, partition, file, content) {
    const staged = join(this.folder, table, '_temporary', file);
    mkdirSync(dirname(staged), { recursive: true });
    writeFileSync(staged, content);
    renameSync(dirname(staged), join(this.folder, table, partition));
    return join(this.folder, table, partition, file);
  }
}
