// Signs that a JSON object holds many rows rather than being one.
import type { Outline } from '../formats/json-envelope.js';

export const USUAL_LISTS = /^(data|records|results|rows|items|value)$/i;
const IDENTIFIER = /^id$|_id$|[a-z]Id$/;
const WRAPPERS = /^(data|results?|response|body|payload|hits|_embedded|d)$/i;
const PAGING =
  /next|prev|pag(e|ing|ination)|cursor|offset|limit|count$|^total$|more|^meta|links|^(status|ok|success|errors?)$|^@odata/i;

export function isIdentifier(name: string): boolean {
  return IDENTIFIER.test(name) && !/^(request|trace)/i.test(name);
}

/** Where the rows may be in a file of one object that has them deeper down, or in a file of many pages. */
export function likelyRecordsPath({ names, paths, isAlone }: Outline): string | undefined {
  if (names.some(isIdentifier)) return undefined;
  const wraps = ([outer, ...inner]: string[]): boolean =>
    (inner.length > 0 ? WRAPPERS : USUAL_LISTS).test(outer!) &&
    (isAlone || names.every((name) => name === outer || PAGING.test(name)));
  return (paths.find(wraps) ?? (isAlone && names.length === 1 ? paths[0] : undefined))?.join('.');
}

/** Whether the file is a table as pandas writes it by default, by index, or split into names and values. */
export function isDataFrame({ names, indexed, isAlone }: Outline): boolean {
  const isByColumn = indexed > 0 && indexed === names.length;
  const isByIndex = names.length > 1 && names.every((name) => /^\d+$/.test(name));
  return isAlone && (isByColumn || isByIndex || String(names) === 'columns,index,data');
}
