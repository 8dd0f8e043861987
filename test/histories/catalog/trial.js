// Puts one wildcard entry through one history of its schema, and judges every target at each check.
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { startUnityCatalog } from '../../support/servers/unity-catalog.js';
import { postgresTarget } from '../targets/postgres.js';
import { SchemaModel } from './model.js';

/** A stopped worker may take 30 s to try again. */
const PATIENCE_MS = 45_000;
const isFailing = ({ state }) => ['stopped', 'held', 'retrying'].includes(state);
const fullName = (table) => ['main', 'gold', table];
let trials = 0;

export class CatalogTrial {
  name = `c${++trials}`;
  /** What happened, a line for each step. */
  journal = [];
  #model = new SchemaModel();
  #catalog;
  #services;
  #folders = 0;

  constructor(history, world) {
    this.history = history;
    this.world = world;
    this.lake = join(world.folder, 'lake', this.name);
  }

  /** Gives what went wrong, if anything: `{ kind, details, at }`, where `at` is the step's position. */
  async run() {
    const steps = [...this.history.steps, { op: 'check' }];
    this.#catalog = await startUnityCatalog(this.history.catalog);
    this.#catalog.createSchema('main.gold');
    let at = 0;
    try {
      for (; at < steps.length; at++) {
        const { op, ...details } = steps[at];
        this.journal.push(`${op} ${Object.keys(details).length > 0 ? JSON.stringify(details) : ''}`);
        const finding = op === 'check' ? await this.#check() : await this.#take(steps[at]);
        if (finding) return { ...finding, at };
      }
    } catch (error) {
      return { kind: 'error in the test', details: [error.stack], at };
    } finally {
      await this.#services?.stop({ deleteTopics: true });
      await Promise.all([
        this.#catalog.close(),
        postgresTarget(this.name, this.world).remove(),
        rm(this.lake, { recursive: true, force: true }),
      ]);
    }
  }

  async #take(step) {
    const { op, table: name, to } = step;
    const table = this.#model.tables.get(name);
    const needs = {
      write: table?.rows,
      publish: table?.managed,
      rename: table && !this.#model.tables.has(to),
      swap: table && to !== name && this.#model.tables.has(to),
      drop: table,
      'give-key': table?.rows && !table.hasKey,
    };
    if (op in needs && !needs[op]) return void this.journal.push('    does not apply');
    this.world.count(op === 'create' && table ? 'replace' : table?.managed ? `${op}, catalog-managed` : op);
    if (op === 'stop') await this.#stop();
    else if (op === 'create') await this.#create(step);
    else if (op === 'write') await this.#write(name, table, step.step);
    else if (op === 'publish') await this.#publish(name, step.count);
    else this.#changeNames(step, table);
    this.#model.note();
  }

  async #create({ table: name, managed, keyless, step }) {
    const path = join(this.lake, String(++this.#folders));
    const { rows } = await this.world.writers.take(path, step);
    const location = managed ? { location: `${path}-managed`, writtenAt: path } : { location: path };
    const primaryKey = keyless ? undefined : ['id'];
    // A managed table is named only once its first version is there.
    const draft = ['main', 'drafts', name];
    this.#catalog.create(draft, { ...location, primaryKey, catalogManaged: managed });
    if (managed) await this.#catalog.ratify(draft);
    this.#catalog.rename(draft, fullName(name));
    this.#model.tables.set(name, { path, managed, hasKey: !keyless, rows });
  }

  /** A managed table's commit is ratified at once, and published only by a later step. */
  async #write(name, table, step) {
    const { rows } = await this.world.writers.take(table.path, step);
    table.rows = rows ?? table.rows;
    if (table.managed) await this.#catalog.ratify(fullName(name));
  }

  #publish(name, count) {
    const { staged } = this.#catalog.get(fullName(name)).log;
    return this.#catalog.publish(fullName(name), staged[count - 1]?.version);
  }

  #changeNames({ op, table: name, to }, table) {
    const [catalog, { tables }] = [this.#catalog, this.#model];
    if (op === 'give-key') {
      catalog.alter(fullName(name), { primaryKey: ['id'] });
      table.hasKey = true;
    } else if (op === 'view') {
      catalog.createView(fullName(name));
      tables.set(name, { isView: true });
    } else if (op === 'drop') {
      catalog.drop(fullName(name));
      tables.delete(name);
    } else {
      const other = tables.get(to);
      if (other) catalog.rename(fullName(to), 'main.drafts.aside');
      catalog.rename(fullName(name), fullName(to));
      if (other) catalog.rename('main.drafts.aside', fullName(name));
      tables.delete(name);
      tables.set(to, table);
      if (other) tables.set(name, other);
    }
  }

  async #stop() {
    await this.#services?.stop();
    this.#services = undefined;
  }

  /** Looks until the model accepts what it sees. */
  async #check() {
    this.#services ??= await this.world.product.startEntry(this.name, this.#catalog.config, {
      source: { type: 'delta', table: 'main.gold.*' },
      sinks: { app: { ...postgresTarget(this.name, this.world).settings, table: `${this.name}.{table}` } },
    });
    for (const deadline = Date.now() + PATIENCE_MS; ; await sleep(500)) {
      await this.#services.drain();
      const finding = await this.#judge(this.#services.reports());
      if (!finding || Date.now() > deadline) return finding;
    }
  }

  async #judge(reports) {
    // The entry fails for a table that has had a key, and the model looks for that table's warning.
    const lacksKey = [...this.#model.tables.values()].some(({ rows, hasKey }) => rows && !hasKey);
    const failing = reports
      .filter(isFailing)
      .find(({ error }) => !lacksKey || error.code !== 'TABLE_SKIPPED');
    if (failing) {
      const { role, state, error } = failing;
      return { kind: `${role} ${state} with ${error.code}`, details: [error.message] };
    }
    const targets = new Map();
    for (const name of this.#model.names)
      targets.set(name, await postgresTarget(this.name, this.world, pg.escapeIdentifier(name)).rows());
    const warnings = reports.flatMap((report) => report.warnings ?? []).map(({ message }) => message);
    return this.#model.judge(targets, warnings);
  }
}
