import { valueToJson, type Column, type Row } from '#libs/core/change';
import { inputsIn, readRejected, type KafkaContext, type Rejected } from '#libs/engine/pipeline';
import type { RowStory } from './story.js';

const MOST_MATCHES = 5;
const LONGEST_CONTENT = 2000;

/** Rejected input has no key, so it is matched by its text. */
export async function rejectedInput(
  { cluster, names }: KafkaContext,
  pipeline: string,
  key: Row,
  columns: readonly Column[],
): Promise<RowStory['rejected']> {
  const values = columns.map(({ type }, i) => valueToJson(key[i]!, type));
  const seen = new Set<string>();
  const found: RowStory['rejected'] = { total: 0, matches: [] };
  for await (const input of readRejected(cluster, names.rejected(pipeline), 'stable')) {
    if (seen.has(input.id)) continue;
    seen.add(input.id);
    found.total += inputsIn(input);
    if (!mayBeOfKey(input, columns, values)) continue;
    const { code, reason, origin, content } = input;
    found.matches = [
      ...found.matches,
      { code, reason, origin, content: content.slice(0, LONGEST_CONTENT) },
    ].slice(-MOST_MATCHES);
  }
  return found;
}

function mayBeOfKey({ code, content }: Rejected, columns: readonly Column[], values: string[]): boolean {
  if (code !== 'NULL_KEY') return values.every((value) => hasWord(content, value.replace(/^"|"$/g, '')));
  // It is a whole row, and the parts of its key that it has must be the key's.
  const parts = columns.map(({ name }, i) => {
    const has = (value: string): boolean => hasWord(content, `${JSON.stringify(name)}:${value}`);
    return has(values[i]!) ? 'same' : has('null') ? 'null' : 'other';
  });
  return parts.includes('same') && !parts.includes('other');
}

function hasWord(text: string, word: string): boolean {
  if (word === '') return false;
  for (let at = text.indexOf(word); at >= 0; at = text.indexOf(word, at + 1))
    if (!/[\w.]/.test((text[at - 1] ?? '') + (text[at + word.length] ?? ''))) return true;
  return false;
}
