// The source's columns as one step finds them: those that are known, those that are declared, and new ones.
import { describeType, findColumn, widensTo, type Column, type ColumnType } from '#libs/core/change';
import { UnreadableFile, type Cell, type Fault, type Row } from '../formats/records.js';
import type { FilesOptions } from '../options.js';
import type { KnownColumn } from '../state.js';
import type { ColumnRules } from './cell-values.js';
import { ColumnProfile } from './column-profile.js';
import { Fractions } from './fractions.js';
import { parseNotFinite } from './numbers.js';

/** The key of a pipeline that names none. */
export const PLACE_COLUMNS: Column[] = [
  { name: '_file', type: { kind: 'string' } },
  { name: '_row', type: { kind: 'long' } },
];

const MAX_COLUMNS = 1000;
const MAX_NAME_CHARS = 1000;
const MAX_SHAPES = 1000;
const UNPROFILED = new Set<ColumnType['kind']>(['string', 'json', 'boolean']);

interface Slot extends Partial<KnownColumn> {
  name: string;
  declared: boolean;
  profile: ColumnProfile;
  /** Some file of the step has it. */
  isSeen?: boolean;
}

export class ColumnSet {
  private readonly slots: Slot[] = [];
  private readonly positions = new Map<string, number>();
  private readonly declared: Map<string, Column>;
  private readonly nullValues: Set<unknown>;
  private readonly shapes = new Map<string, number[] | Fault>();
  private last?: { names: readonly string[]; placed: number[] | Fault };
  private settled: KnownColumn[] | undefined;

  constructor(
    private readonly known: readonly KnownColumn[],
    private readonly options: FilesOptions,
    private readonly keyed: boolean,
  ) {
    const declared = Object.entries(options.columns);
    this.declared = new Map(declared.map(([name, type]) => [name.toLowerCase(), { name, type }]));
    this.nullValues = new Set(options.nullValues);
    for (const column of known) this.add(column);
  }

  isNull(cell: Cell): cell is null {
    if (cell === null || this.nullValues.size === 0) return cell === null;
    return typeof cell === 'string'
      ? this.nullValues.has(cell)
      : this.nullValues.has(cell.json) && !!parseNotFinite(cell.json);
  }

  /** JSON's numbers and truth values are not texts, so `nullValues` holds for them only where they would be rejected. */
  isNullWhereMisfit(cell: Cell): boolean {
    return cell !== null && typeof cell !== 'string' && this.nullValues.has(cell.json);
  }

  seenAmongKnown(): KnownColumn[] {
    return this.known.filter((_, i) => this.slots[i]!.isSeen);
  }

  /** The position of each name's column. Until the columns are settled, it adds those that are new. */
  place(names: readonly string[]): number[] | Fault {
    if (this.last?.names !== names) {
      const shape = JSON.stringify(names);
      if (this.shapes.size >= MAX_SHAPES) this.shapes.clear();
      const placed = this.shapes.get(shape) ?? this.placeNew(names);
      this.shapes.set(shape, placed);
      this.last = { names, placed };
    }
    return this.last.placed;
  }

  profile(record: Row, file: string): void {
    const placed = this.place(record.names);
    if (!Array.isArray(placed)) return;
    record.cells.forEach((cell, i) => {
      const { type, profile } = this.slots[placed[i]!]!;
      if (!this.isNull(cell) && !(type && UNPROFILED.has(type.kind))) profile.see(cell, record, file);
    });
  }

  /** Takes in the columns of a file that states its types. */
  merge(columns: readonly Column[]): void {
    const placed = this.place(columns.map((column) => column.name));
    if (!Array.isArray(placed)) throw new UnreadableFile('FILE_UNREADABLE', placed.reason);
    columns.forEach(({ name, type }, i) => {
      const slot = this.slots[placed[i]!]!;
      const held = slot.type ?? type;
      if (slot.declared && (held.kind === 'string' || widensTo(type, held))) return;
      const common = slot.declared ? undefined : commonType(held, type);
      if (!common) {
        throw new UnreadableFile(
          'FILE_UNREADABLE',
          `Column "${name}" is ${describeType(type)} here but ${describeType(held)} in the pipeline. ` +
            'Write the file again with that type, or declare a type that holds both, such as string, under columns.',
        );
      }
      slot.type = common;
    });
  }

  /** Gives every column its type. No column is added afterwards. `note` hears of each new doubt. */
  settle(note: (message: string) => void): KnownColumn[] {
    for (const [key, { name }] of this.declared) if (!this.positions.has(key)) this.add({ name });
    return (this.settled = this.slots.map(
      ({ name, type: held, dateOrder: proved, doubt: old, declared, profile }, i) => {
        if (declared && i >= this.known.length && /^(int|long|double|decimal)$/.test(held!.kind)) {
          profile.refusePointInDoubt();
        }
        let doubt = declared ? undefined : old;
        const type = declared
          ? held!
          : held
            ? profile.widen(held)
            : profile.infer((message) => (doubt = message));
        if (!declared) doubt ??= profile.doubtAbout(type);
        if (doubt && doubt !== old) note(doubt);
        // An order stays once it is proved, since dates have been published by it.
        const order = proved ?? (profile.orders.size === 1 ? [...profile.orders.keys()][0] : undefined);
        const isText = type.kind === 'string';
        return {
          name,
          type,
          dateOrder: isText ? undefined : order,
          fractions: isText ? undefined : profile.fractions.lengths,
          doubt,
        };
      },
    ));
  }

  /** The rules of the settled columns. A file whose dates contradict a column's order cannot lean on it. */
  rulesFor(file: string): ColumnRules[] {
    const { dateOrder: given, decimalMark } = this.options;
    return this.settled!.map(({ name, type, dateOrder }, i) => {
      const { declared, profile } = this.slots[i]!;
      const contradicts = profile.orders.get(dateOrder === 'dmy' ? 'mdy' : 'dmy')?.has(file);
      return { name, type, declared, dateOrder: given ?? (contradicts ? undefined : dateOrder), decimalMark };
    });
  }

  private placeNew(written: readonly string[]): number[] | Fault {
    const fault = (reason: string): Fault => ({ code: 'FILE_MALFORMED_LINE', reason });
    const own = new Set(written.map((name) => name.toLowerCase()));
    const names = written.map((name) => this.spell(name, own));
    const keys = names.map((name) => name.toLowerCase());
    const fresh = names.filter((_, i) => !this.positions.has(keys[i]!));
    if (this.slots.length + fresh.length > MAX_COLUMNS || (this.settled && fresh.length > 0)) {
      return fault(`It would take the source past ${MAX_COLUMNS} columns. Nest the values under one name.`);
    }
    if (names.some((name) => name.length > MAX_NAME_CHARS)) {
      return fault(`A column's name is longer than ${MAX_NAME_CHARS} characters. Shorten it.`);
    }
    const twice = names.find((_, i) => keys.indexOf(keys[i]!) !== i);
    if (twice) return fault(`It has the name "${twice}" twice, ignoring letter case. Rename one.`);
    for (const name of fresh) this.add({ name });
    const placed = keys.map((key) => this.positions.get(key)!);
    for (const at of placed) this.slots[at]!.isSeen = true;
    return placed;
  }

  /** `Seen At` is the column `seen_at` where there is one. Names that Tailrace uses itself get a prefix. */
  private spell(written: string, own: Set<string>): string {
    const name = written.normalize('NFC').replaceAll('\0', '').trim() || 'unnamed';
    const key = name.toLowerCase();
    const isPlace = !this.keyed && findColumn(PLACE_COLUMNS, name) >= 0;
    if (isPlace || key.startsWith('__tailrace')) return `source${name}`;
    const has = (other: string): boolean => this.positions.has(other) || this.declared.has(other);
    const joined = key.replace(/[\s-]+/g, '_');
    return !has(key) && has(joined) && !own.has(joined) ? joined : name;
  }

  private add(column: Partial<KnownColumn> & { name: string }): void {
    const key = column.name.toLowerCase();
    const declared = this.declared.get(key);
    const name = column.type ? column.name : (declared?.name ?? column.name);
    const profile = new ColumnProfile(
      name,
      this.options,
      !column.type && !declared,
      new Fractions(column.fractions),
    );
    this.positions.set(key, this.slots.length);
    this.slots.push({ ...column, ...declared, name, declared: declared !== undefined, profile });
  }
}

/** The type that holds the values of both, if one does. Structs get the fields of both. */
function commonType(a: ColumnType, b: ColumnType): ColumnType | undefined {
  if (a.kind === 'array' && b.kind === 'array') {
    const element = commonType(a.element, b.element);
    return element && { kind: 'array', element };
  }
  if (a.kind === 'map' && b.kind === 'map') {
    const [key, value] = [commonType(a.key, b.key), commonType(a.value, b.value)];
    return key && value && { kind: 'map', key, value };
  }
  if (a.kind === 'struct' && b.kind === 'struct') {
    const fields = [...a.fields];
    for (const field of b.fields) {
      const at = findColumn(fields, field.name);
      const type = at < 0 ? field.type : commonType(fields[at]!.type, field.type);
      if (!type) return undefined;
      fields[at < 0 ? fields.length : at] = { name: fields[at]?.name ?? field.name, type };
    }
    return { kind: 'struct', fields };
  }
  return widensTo(b, a) ? a : widensTo(a, b) ? b : undefined;
}
