// Keeps a new pipeline clear of those that a config has.
import { matchesPattern } from '#libs/core/config';
import { isAbsoluteUri } from '#libs/platform/storage';
import { resolve } from 'node:path';
import type { Block, Written } from './config-file.js';
import type { Target } from './targets.js';

/** What a source reads, as the folder or schema, and the last part of the name. */
function placeOf(source: Block | undefined, folder: string): [parent: string, last: string] {
  const {
    type,
    table,
    path = '',
    database,
    container,
  } = (source ?? {}) as Record<string, string | undefined>;
  if (type === 'cosmos') return [`cosmos ${database}`, String(container)];
  const [, parent = '', last = ''] =
    table === undefined
      ? (/^(.*\/)([^/]+)\/*$/.exec(isAbsoluteUri(path) ? path : resolve(folder, path)) ?? [])
      : (/^([^.]*\.[^.]*\.)(.*)$/.exec(table.toLowerCase().replaceAll('`', '')) ?? []);
  return [`${type} ${parent}`, last];
}

/** The pipeline or entry that reads this source already, or this one of its tables. */
export function followerOf(
  written: Written,
  folder: string,
  source: Block,
  table?: string,
): string | undefined {
  const [parent, own] = placeOf(source, folder);
  const last = table ?? own;
  return Object.entries(written.pipelines ?? {}).find(([, { source: other, exclude = [] }]) => {
    const [otherParent, pattern] = placeOf(other, folder);
    const isExcluded = [exclude].flat().some((each) => matchesPattern(each, last));
    return otherParent === parent && matchesPattern(pattern, last) && !isExcluded;
  })?.[0];
}

/** The wanted name, or the first such as `NAME_2` that no pipeline has and whose table no sink writes. */
export function freeName(
  written: Written,
  wanted: string,
  target: Target,
  isEntry: boolean,
): { name: string; place: ReturnType<Target['place']> } | undefined {
  const pipelines = Object.entries(written.pipelines ?? {});
  const sinks = pipelines.flatMap(([, each]) => Object.values(each.sinks ?? {}));
  const plain = (text: unknown): string =>
    String(text)
      .toLowerCase()
      .replace(/^(public\.|dbo\.|\.\/)|["[\]]/g, '');
  const isWritten = ({ key, value }: ReturnType<Target['place']>): boolean =>
    sinks.some((sink) => key in sink && plain(sink[key]) === plain(value));
  for (let n = 1; n <= pipelines.length + sinks.length + 1; n++) {
    const name = n === 1 ? wanted : `${wanted.slice(0, 55)}_${n}`;
    if (pipelines.some(([other]) => other.toLowerCase() === name.toLowerCase())) continue;
    const place = (isEntry ? ['{table}', `${name}_{table}`] : [name])
      .map(target.place)
      .find((it) => !isWritten(it));
    if (place) return { name, place };
  }
  return undefined;
}
