import type { Numeral } from './numbers.js';

const PLAIN_FRACTION = /^\d+\.\d+$/;
/** Bounds the memory of looking for two spellings of one number. */
const MOST_KEPT = 512;

/** The fewest digits that a fraction had, or 0 once a sign or an exponent has shown numbers; and the most of one that ended in 0. */
export type FractionLengths = [shortest: number, padded: number];

/**
 * Tells codes such as `1.10` from numbers. A program gives all fractions one length, or none a last zero, so `1.10`
 * beside `1.2` was not written as a number.
 */
export class Fractions {
  /** Two values of one file that are the same number. */
  clash: [string, string] | undefined;
  private shortest: number;
  private padded: number;
  private readonly spellings = new Map<string, string>();
  private file = '';

  constructor([shortest, padded]: FractionLengths = [Infinity, 0]) {
    this.shortest = shortest;
    this.padded = padded;
  }

  get lengths(): FractionLengths | undefined {
    return this.shortest === Infinity ? undefined : [this.shortest, this.padded];
  }

  get mayBeCodes(): boolean {
    return this.shortest > 0 && this.padded > this.shortest;
  }

  see(text: string, { plain, scale }: Numeral, file: string): void {
    if (this.shortest === 0) return;
    const length = PLAIN_FRACTION.test(text) ? text.length - text.indexOf('.') - 1 : 0;
    this.shortest = Math.min(this.shortest, length);
    if (scale === 0 || length === 0) return;
    if (length > scale) this.padded = Math.max(this.padded, length);
    if (file !== this.file) this.spellings.clear();
    this.file = file;
    // Once the room is full, there is no clash to find for as long as all are written alike.
    if (this.clash || (this.spellings.size >= MOST_KEPT && !this.mayBeCodes)) return;
    const other = this.spellings.get(plain);
    if (other !== undefined && other !== text) this.clash = [other, text];
    else if (this.spellings.size < MOST_KEPT && text.length <= 12) this.spellings.set(plain, text);
  }
}
