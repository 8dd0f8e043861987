// What the target of each name in a schema may hold. It shares no code with the product.
import { canonical, isIdentical, spelling } from '../model/values.js';

const byKey = (rows) => new Map(rows.map(canonical).map((row) => [row.id, row]));

export class SchemaModel {
  /** By name: `{ hasKey, rows }`, where the rows are the writer's own read, or `{ isView }`. */
  tables = new Map();
  /** For each name, what its target held at the last check, and each state of its table since. */
  #states = new Map();
  /** The names whose targets were seen to be filled. */
  #followed = new Set();

  /** Call it after each step. */
  note() {
    for (const [name, { rows = [], hasKey }] of this.tables) {
      if (!this.#states.has(name)) this.#states.set(name, [new Map()]);
      if (hasKey) this.#states.get(name).push(byKey(rows));
    }
  }

  get names() {
    return [...this.#states.keys()];
  }

  /** What is wrong with the targets' rows, by name, and with all that the services say. If nothing, it is noted. */
  judge(targets, said) {
    for (const [name, rows] of targets) {
      const table = this.tables.get(name);
      const states = this.#states.get(name);
      // A table that has gone leaves each key as it was at some time, so its target is never emptied.
      const wrong = differences(table?.hasKey ? states.slice(-1) : states, byKey(rows));
      if (wrong.length > 0) return { kind: 'wrong rows', details: wrong.map((text) => `${name}: ${text}`) };
      const mustBeNamed = table ? !table.hasKey : this.#followed.has(name);
      if (mustBeNamed !== said.some((text) => text.includes(JSON.stringify(name))) && (table || mustBeNamed))
        return { kind: mustBeNamed ? 'no warning' : 'needless warning', details: [name, ...said] };
    }
    for (const [name, rows] of targets) {
      const table = this.tables.get(name);
      if (table?.hasKey) this.#followed.add(name);
      this.#states.set(name, [byKey(rows)]);
    }
    this.note();
  }
}

function differences(states, found) {
  const keys = new Set([found, ...states].flatMap((state) => [...state.keys()]));
  return [...keys].flatMap((key) => {
    const [row, choices] = [found.get(key) ?? null, states.map((state) => state.get(key) ?? null)];
    if (choices.some((wanted) => (wanted && row ? isIdentical(wanted, row) : wanted === row))) return [];
    return `Key ${key} is ${spelling(row)}, and should be ${choices.map(spelling).join(' or ')}.`;
  });
}
