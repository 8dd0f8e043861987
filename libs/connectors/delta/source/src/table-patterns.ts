import { spellName } from '#libs/platform/storage';

/** The folder that a path with a wildcard looks in, with its slash, and the pattern. */
export function splitPath(path: string): { parent: string; pattern: string } {
  const [, parent = '', pattern = ''] = /^(.*\/)?([^/]*)\/*$/s.exec(path.replace(/\/+$/, '')) ?? [];
  return { parent, pattern };
}

export function pathOfTable(path: string, table: string): string {
  return (splitPath(path).parent || './') + spellName(path, table);
}

/** The pattern is the last part of the name. In backticks, any name is plain text. */
export function nameOfTable(pattern: string, table: string): string {
  const quoted = /^\w+$/.test(table) ? table : `\`${table.replaceAll('`', '``')}\``;
  return pattern.replace(/(?:`[^`]*`|[^.`])+$/, () => quoted);
}
