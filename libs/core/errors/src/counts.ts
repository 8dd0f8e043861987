// Numbers and lists, as messages give them.

export const count = (value: number): string => value.toLocaleString('en-US');

/** Such as `1 row` or `2,000 rows`. */
export function counted(value: number, noun: string): string {
  return `${count(value)} ${noun}${value === 1 ? '' : 's'}`;
}

/** Such as `a, b, c and 197 more`. */
export function someOf(names: readonly string[], most: number = 5): string {
  return names.length > most + 1
    ? `${names.slice(0, most).join(', ')} and ${count(names.length - most)} more`
    : names.join(', ');
}
