import { counted, TailraceError } from '#libs/core/errors';

/** One mistake. Its text never repeats a value from the config, since any value may be a secret. */
export interface Problem {
  line: number;
  /** The key's path, such as `pipelines.customers.key`. Empty where no key applies. */
  key: string;
  text: string;
  code?: 'CONFIG_SYNTAX' | 'CONFIG_TOO_LARGE' | 'CONFIG_UNSET_VARIABLE';
}

const MOST_SHOWN = 30;

/** One error for all of a file's mistakes, in the order of their lines. */
export function configError(file: string, problems: readonly Problem[]): TailraceError {
  const lines = oncePerAnchor(problems)
    .sort((a, b) => a.line - b.line)
    .map(({ line, key, text }) => `${file}:${line}: ${key && `${key}: `}${text.replace(/(?<![.?])$/, '.')}`);
  const distinct = [...new Set(lines)];
  const code = problems.every(({ code }) => code === problems[0]!.code) ? problems[0]!.code : undefined;
  const shown = distinct.slice(0, MOST_SHOWN);
  if (distinct.length > MOST_SHOWN) shown.push(`and ${distinct.length - MOST_SHOWN} more.`);
  const reason =
    shown.length === 1 ? shown[0]! : [`${distinct.length} things to fix:`, ...shown].join('\n  ');
  return new TailraceError(code ?? 'CONFIG_INVALID', reason);
}

/** A mistake in an anchor is found in each pipeline that uses it, and is one thing to fix. */
function oncePerAnchor(problems: readonly Problem[]): Problem[] {
  const found = new Map<string, { first: Problem; keys: Set<string> }>();
  for (const problem of problems) {
    const { line, key, text } = problem;
    const mistake = JSON.stringify([line, key.replace(/^pipelines\.[^.]+\./, ''), text]);
    if (!found.has(mistake)) found.set(mistake, { first: problem, keys: new Set() });
    found.get(mistake)!.keys.add(key);
  }
  return [...found.values()].map(({ first, keys }) =>
    keys.size > 1
      ? { ...first, key: `${first.key} (and in ${counted(keys.size - 1, 'more pipeline')})` }
      : first,
  );
}
