import { TailraceError } from '#libs/core/errors';
import type Iconv from 'iconv-lite';
import { createRequire } from 'node:module';

export type Unicode = 'UTF-8' | 'UTF-16LE' | 'UTF-16BE' | 'UTF-32LE' | 'UTF-32BE';

/** How many bytes `detectEncoding` wants to see, where the text has that many. */
export const SAMPLE_BYTES = 512;

/** UTF-32LE comes first because its mark begins with that of UTF-16LE. */
const MARKS: [Unicode, Buffer][] = [
  ['UTF-32LE', Buffer.from('fffe0000', 'hex')],
  ['UTF-32BE', Buffer.from('0000feff', 'hex')],
  ['UTF-8', Buffer.from('efbbbf', 'hex')],
  ['UTF-16LE', Buffer.from('fffe', 'hex')],
  ['UTF-16BE', Buffer.from('feff', 'hex')],
];

let loaded: typeof Iconv | undefined;

/** Loaded on first use: most text is Unicode, and every command reads a config. */
export function iconv(): typeof Iconv {
  return (loaded ??= createRequire(import.meta.url)('iconv-lite') as typeof Iconv);
}

/** Whether text can be declared to be in this encoding, such as `utf-16le`, `windows-1252` or `shift_jis`. */
export function isKnownEncoding(name: string): boolean {
  const plain = plainName(name);
  if (/^utf(8|(16|32)(le|be)?)$/.test(plain)) return true;
  return !['base64', 'hex'].includes(plain) && iconv().encodingExists(name);
}

/** A byte-order mark decides; then the declared encoding; then the zero bytes of UTF-16 and UTF-32; else UTF-8. */
export function detectEncoding(
  head: Buffer,
  declared: string | undefined,
): { encoding: string; markBytes: number } {
  if (declared !== undefined && !isKnownEncoding(declared)) {
    throw new TailraceError(
      'CONFIG_UNKNOWN_ENCODING',
      `"${declared}" is not a known encoding. Write a name such as utf-8, utf-16le, windows-1252 or shift_jis.`,
    );
  }
  const marked = MARKS.find(([, mark]) => head.subarray(0, mark.length).equals(mark));
  if (marked) return { encoding: marked[0], markBytes: marked[1].length };
  const seen = byZeroBytes(head.subarray(0, SAMPLE_BYTES));
  if (declared === undefined) return { encoding: seen, markBytes: 0 };
  const [, bits, order] = /^utf(8|16|32)(le|be)?$/.exec(plainName(declared)) ?? [];
  if (!bits) return { encoding: declared, markBytes: 0 };
  const suffix = bits === '8' ? '' : (order?.toUpperCase() ?? (seen.endsWith('BE') ? 'BE' : 'LE'));
  return { encoding: `UTF-${bits}${suffix}`, markBytes: 0 };
}

/** Text in the Unicode encoding of `original`, with its byte-order mark if it has one. */
export function encodeLike(text: string, original: Buffer): Buffer {
  const { encoding, markBytes } = detectEncoding(original, undefined);
  const body = encoding === 'UTF-8' ? Buffer.from(text) : iconv().encode(text, encoding);
  return Buffer.concat([original.subarray(0, markBytes), body]);
}

function plainName(name: string): string {
  return name.toLowerCase().replace(/[^a-z0-9]/g, '');
}

/** Digits, separators and line ends put zeros at fixed places in wide text. A stray NUL in UTF-8 does not. */
function byZeroBytes(sample: Buffer): Unicode {
  const zeros = [0, 0, 0, 0];
  sample.forEach((byte, index) => (zeros[index % 4]! += Number(byte === 0)));
  const [first, second, third, fourth] = zeros as [number, number, number, number];
  const quads = sample.length / 4;
  if (fourth === quads && third > quads / 2 && first < quads / 2) return 'UTF-32LE';
  if (first === quads && second > quads / 2 && fourth < quads / 2) return 'UTF-32BE';
  const [even, odd] = [first + third, second + fourth];
  const enough = Math.max(2, sample.length / 16);
  if (odd >= enough && odd > even * 4) return 'UTF-16LE';
  if (even >= enough && even > odd * 4) return 'UTF-16BE';
  return 'UTF-8';
}
