// Cosmos DB counts a missing value as a null, of which a unique key allows one in each logical partition.
import { canonicalJson, isObject, member, pathParts, type Fields } from '#libs/connectors/cosmos/client';
import { stableDigest } from '#libs/core/change';

const EACH_ELEMENT = '[]';

/** For each unique key under which tombstones could clash, the paths at which they are free to differ. */
export function freePaths(uniqueKeys: readonly string[][], partitionKey: readonly string[]): string[][][] {
  if (partitionKey.includes('/id')) return [];
  const fixed = partitionKey.map(pathParts);
  const overlaps = (a: string[], b: string[]): boolean => a.every((name, at) => name === (b[at] ?? name));
  return uniqueKeys
    .filter((paths) => !paths.includes('/id'))
    .map((paths) => paths.map(pathParts).filter((path) => !fixed.some((other) => overlaps(path, other))));
}

/** A text for each value that the document holds under a unique key. Two documents clash if they share one. */
export function heldValues(document: unknown, keys: readonly string[][][]): string[] {
  return keys.flatMap((paths, at) =>
    paths
      .map((path) => valuesAt(document, path))
      .reduce<unknown[][]>(
        (tuples, values) => tuples.flatMap((it) => values.map((value) => [...it, value])),
        [[at]],
      )
      .map((tuple) => canonicalJson(tuple)),
  );
}

function valuesAt(holder: unknown, [name, ...deeper]: readonly string[]): unknown[] {
  if (name === undefined) return [holder ?? null];
  const inner = name !== EACH_ELEMENT ? [member(holder, name)] : Array.isArray(holder) ? holder : [undefined];
  return inner.flatMap((it) => valuesAt(it, deeper));
}

/** Gives a document a value of its own under each unique key, so that it clashes with no other and holds no row's value. */
export function setApart(
  fields: Fields,
  id: string,
  keys: readonly string[][][],
  label: 'deleted' | 'moving',
): void {
  const value = `${label}:${stableDigest(id, 22)}`;
  for (const paths of keys) {
    // A field that repeats the key is the last choice. The id holds its value too.
    const [name, ...deeper] = paths.find(([first]) => !fields.has(first!)) ?? paths[0] ?? [];
    if (name !== undefined) fields.set(name, placed(fields.get(name), deeper, value));
  }
}

function placed(holder: unknown, [name, ...deeper]: readonly string[], value: string): unknown {
  if (name === undefined) return value;
  if (name === EACH_ELEMENT) return [placed(Array.isArray(holder) ? holder[0] : undefined, deeper, value)];
  return { ...(isObject(holder) && holder), [name]: placed(member(holder, name), deeper, value) };
}
