// Whether a CSV file's first row holds names or data, by the evidence of the file, its siblings and the pipeline.
import { parseNotFinite } from '../columns/numbers.js';
import type { Writer } from '../discovery/lake-names.js';
import { isValue } from '../formats/csv-rows.js';
import type { CsvRow } from '../formats/csv-splitter.js';

export interface FirstRow {
  line: number;
  /** In lower case, and cut short. */
  fields: string[];
  writer: Writer | undefined;
  /** It has a number or a date, or what a program's header never has: an empty or repeated field. */
  holdsValue: boolean;
  /** It has a word for null, which is seldom a name. */
  holdsNull: boolean;
  /** How many of its words stand above a column of values. */
  contrasts: number;
  /** One of its fields comes again in its column, or with other digits, or is a word for null. */
  recurs: boolean;
  /** It has a word of its own above a column in which a few values repeat. */
  standsOut: boolean;
  /** The share of its fields that are names which many tables have. */
  usualNames: number;
}

export interface Verdict {
  header: boolean;
  isSure: boolean;
}

const LONGEST_FIELD = 100;
const NULL_WORD = /^(NULL|null|None|N\/A|\\N)$/;
const USUAL_WORDS =
  'id|key|name|code|type|status|title|label|description|category|email|phone|address|city|country|date|value|url';
const USUAL_NAME = new RegExp(`^(\\w+_)?(${USUAL_WORDS})$|^\\w+ id$|^(first|last|full) ?name$`);

export function firstRowOf([first, ...rest]: [CsvRow, ...CsvRow[]], writer: Writer | undefined): FirstRow {
  const { fields } = first;
  const below = rest.filter((row) => row.text !== first.text);
  const columns = fields.map((_, i) =>
    below.map((row) => row.fields[i] ?? '').filter((field) => !isNothing(field)),
  );
  const isTyped = (field: string): boolean => isValue(field) || /^-?(NaN|Infinity)$/.test(field);
  const holdsNull = fields.some((field) => NULL_WORD.test(field));
  const isOdd = fields.some(isNothing) || new Set(fields).size < fields.length;
  // The copy lets go of the chunk that the field was cut from.
  const short = fields.map((field) => Buffer.from(field.slice(0, LONGEST_FIELD).toLowerCase()).toString());
  return {
    line: first.line,
    fields: short,
    writer,
    holdsValue: fields.some(isTyped) || (writer !== undefined && isOdd),
    contrasts: columns.filter(
      (column, i) =>
        !isNothing(fields[i]!) &&
        !NULL_WORD.test(fields[i]!) &&
        !isTyped(fields[i]!) &&
        column.some(isValue) &&
        column.filter((field) => isValue(field) || parseNotFinite(field)).length > column.length * 0.6,
    ).length,
    holdsNull,
    recurs: holdsNull || columns.some((column, i) => column.map(patternOf).includes(patternOf(fields[i]!))),
    standsOut: columns.some((column, i) => repeatsFew(column) && !column.includes(fields[i]!)),
    usualNames: short.filter((field) => USUAL_NAME.test(field)).length / fields.length,
  };
}

function isNothing(field: string): boolean {
  return field === '' || field === '\\N';
}

function repeatsFew(column: string[]): boolean {
  const distinct = [...new Set(column)];
  if (column.length < 8 || distinct.length > column.length / 4) return false;
  return distinct.every((field) => column.indexOf(field) < column.lastIndexOf(field));
}

function patternOf(field: string): string {
  return field.length > LONGEST_FIELD ? field : field.replace(/^\S+@\S+$/, '@').replace(/\d+/g, '0');
}

/** Whether half of a row's fields are among these names, or all of them if it looks like data. */
export function namesColumns({ fields, holdsValue }: FirstRow, names: ReadonlySet<string>): boolean {
  const isName = (field: string): boolean => names.has(field) || names.has(field.replace(/[\s-]+/g, '_'));
  return fields.filter(isName).length >= fields.length * (holdsValue ? 1 : 0.5);
}

/** What the first rows of files with the same number of columns show together. */
export class Siblings {
  readonly agree: boolean;
  readonly differ: boolean;
  readonly holdValues: boolean;

  constructor(rows: readonly FirstRow[]) {
    const names = new Set(rows[0]!.fields);
    this.agree = rows.length > 1 && rows.every(({ fields }) => String(fields) === String(rows[0]!.fields));
    const looksNamed = rows.some((row) => row.usualNames > 0 || (row.contrasts > 0 && !row.writer));
    this.differ = !looksNamed && rows.some((row) => !namesColumns(row, names));
    this.holdValues = rows.some((row) => row.writer && row.holdsValue && !row.contrasts);
  }
}

/** The stronger evidence comes first. With none, a program's file is taken to have no header, and a person's to have one. */
export function judgeFirstRow(row: FirstRow, siblings: Siblings, isUsuallyHeaderless: boolean): Verdict {
  const names = (isSure: boolean): Verdict => ({ header: true, isSure });
  const data = (isSure: boolean): Verdict => ({ header: false, isSure });
  const hasUsualName = row.usualNames > 0;
  if (!row.writer) {
    // Where values are not expected, the reader stops and asks for `headerLine`.
    if (row.holdsValue) return isUsuallyHeaderless || siblings.holdValues ? data(true) : names(true);
    if (row.contrasts || hasUsualName) return names((row.contrasts > 0 && !row.holdsNull) || !row.recurs);
    if (siblings.agree) return names(!row.recurs);
    if (isUsuallyHeaderless || row.recurs || siblings.differ) return data(isUsuallyHeaderless);
    return names(row.standsOut);
  }
  if (row.holdsValue)
    return data(!row.contrasts || isUsuallyHeaderless || siblings.holdValues || siblings.differ);
  if (row.contrasts && hasUsualName) return names(true);
  if (isUsuallyHeaderless || siblings.holdValues || siblings.differ) return data(!hasUsualName);
  // One such word may as well be an odd value in a column of codes.
  if (row.contrasts) return names(!row.recurs && (row.contrasts > 1 || siblings.agree));
  if (row.recurs) return data(!hasUsualName && !siblings.agree);
  if (siblings.agree) return names(hasUsualName);
  return row.usualNames >= 0.5 ? names(row.usualNames > 0.5) : data(false);
}
