// Text with backslashes in place of quotes, as Postgres's COPY, MySQL's INTO OUTFILE and Snowflake write by default.

export const ESCAPED_NULL = '\\N';
export const ESCAPED_FIX = `For text with no quoting, as Postgres, MySQL and Snowflake export it, set quote to none and escape to '\\'.`;

const CONTROLS: Record<string, string> = { 0: '\0', b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', v: '\v' };
const DRIVE = /\b[A-Z]:\\(?!\\)/i;

/** Whether a backslash makes the end of this line part of a value. */
export function escapesLineEnd(text: string): boolean {
  let start = text.length;
  while (text[start - 1] === '\\') start--;
  return (text.length - start) % 2 === 1;
}

/** A record's values. `quoted` has the positions of those with an escape, which tells the text `\N` from a null. */
export function escapedFields(text: string, delimiter: string): { fields: string[]; quoted: number[] } {
  const fields: string[] = [];
  const quoted: number[] = [];
  for (let at = 0, start = 0; at <= text.length; at++) {
    if (text[at] === '\\' && at + 1 < text.length) at++;
    else if (at === text.length || text[at] === delimiter) {
      const field = text.slice(start, at);
      const isPlain = field === ESCAPED_NULL || !field.includes('\\');
      if (!isPlain) quoted.push(fields.length);
      fields.push(isPlain ? field : field.replace(/\\(.)/gs, (_, char: string) => CONTROLS[char] ?? char));
      start = at + 1;
    }
  }
  return { fields, quoted };
}

/** Whether such a writer could have written all backslashes of a line, which a Windows path seldom allows. */
export function hasOnlyEscapes(text: string, delimiter: string): boolean {
  const isEscape = (char: string): boolean => char in CONTROLS || ['\\', 'N', '', delimiter].includes(char);
  for (const [, char] of text.matchAll(/\\(.?)/gs)) if (!isEscape(char!)) return false;
  return !DRIVE.test(text);
}
