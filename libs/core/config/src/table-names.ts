// A table's name is any text. These give it a place in a pattern, in a pipeline's name and in a target's.
import { createHash } from 'node:crypto';

/** Stands for the table's name in a sink's settings. */
export const TABLE = '{table}';

/** With the longest prefix and sink, a parked-rows topic stays under Kafka's 249 characters. */
const LONGEST_PIPELINE = 80;
const HASH_LENGTH = 8;
const PLAIN = /^[a-z0-9_][a-z0-9_-]*$/;
const HASHED = /-[0-9a-f]{8,}$/;

/** `*` stands for any text, and every other character for itself. */
export function matchesPattern(pattern: string, name: string): boolean {
  const [first = '', ...others] = pattern.split('*');
  const last = others.pop();
  if (last === undefined) return name === pattern;
  let at = first.length;
  for (const piece of others) {
    at = name.indexOf(piece, at);
    if (at < 0) return false;
    at += piece.length;
  }
  return name.startsWith(first) && name.endsWith(last) && at <= name.length - last.length;
}

/** Replaces each `{table}`, taking the name as plain text. */
export function fillTable(template: string, name: string): string {
  return template.split(TABLE).join(name);
}

/** For a name that had to be changed to fit: what was left of it, and a hash that keeps it apart from others. */
export function withHashOf(original: string, remainder: string): string {
  return `${remainder}_${hashOf(original, HASH_LENGTH)}`;
}

/**
 * The names that a table's pipeline may have, the best first. They depend on nothing else, so a table that comes back
 * has its topics again. Only the first keeps the table's name as it is, and only where Kafka can.
 */
export function pipelineNamesFor(entry: string, table: string): string[] {
  const room = LONGEST_PIPELINE - entry.length - 1;
  const words = table
    .normalize('NFKD')
    .toLowerCase()
    .replace(/\p{M}/gu, '')
    .match(/[a-z0-9]+/g);
  const hashed = [HASH_LENGTH, 2 * HASH_LENGTH].map(
    (length) => `${(words?.join('_') ?? 'table').slice(0, room - length - 1)}-${hashOf(table, length)}`,
  );
  const isPlain = PLAIN.test(table) && !HASHED.test(table) && table.length <= room;
  return (isPlain ? [table, ...hashed] : hashed).map((name) => `${entry}.${name}`);
}

function hashOf(text: string, length: number): string {
  return createHash('sha256').update(text).digest('hex').slice(0, length);
}
