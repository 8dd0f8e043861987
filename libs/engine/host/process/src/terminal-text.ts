import { stripVTControlCharacters } from 'node:util';

export { count } from '#libs/core/errors';

/** Rows and errors can hold any characters, and a terminal would obey some of them. */
export function printable(text: string): string {
  return stripVTControlCharacters(text).replace(/[^\P{Cc}\n\t]/gu, '\ufffd');
}
