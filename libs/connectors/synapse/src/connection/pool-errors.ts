// What an error of the pool or the driver means: whether it can pass, and what to do about it.
import { messageOf, TailraceError, type ErrorAction } from '#libs/core/errors';

/** Some row of the statement is too large. The code is that of the rows which are then parked. */
export const ROW_REFUSED = 'SYNAPSE_VALUE_MISFIT';

interface DriverError {
  number?: unknown;
  code?: string;
  originalError?: { errors?: unknown[] };
  precedingErrors?: unknown[];
}

interface Kind {
  numbers?: number[];
  /** The driver drops the number of an error at sign-in, and the pool wraps the errors of its nodes in one of its own. */
  words?: RegExp;
  code: string;
  action: ErrorAction;
  fix: string;
}

const MANUAL = 'docs/reference/connectors/synapse.md';
const OUTAGE = { code: 'SYNAPSE_UNAVAILABLE', action: 'retry' } as const;

/** The first that matches counts. */
const KINDS: Kind[] = [
  {
    numbers: [2705, 2714],
    code: 'SYNAPSE_ALREADY_EXISTS',
    action: 'retry',
    fix: 'Another replica made it first.',
  },
  {
    numbers: [511, 611],
    words: /Cannot create a row of size \d+/,
    code: ROW_REFUSED,
    action: 'stop',
    fix: 'A row may take 8,060 bytes, of which each long text takes 24. Leave columns out with select.',
  },
  {
    numbers: [229, 230, 262, 297, 300, 2760, 4834, 6004, 15247],
    code: 'SYNAPSE_DENIED',
    action: 'stop',
    fix: `Grant what ${MANUAL} lists.`,
  },
  {
    numbers: [
      102, 156, 206, 245, 257, 468, 515, 544, 1701, 1702, 2628, 8114, 8115, 8152, 8632, 35343, 103010, 105062,
      106000, 107090,
    ],
    code: 'SYNAPSE_REFUSED',
    action: 'stop',
    fix: `Compare the table with the types and limits in ${MANUAL}.`,
  },
  {
    numbers: [105019, 105215],
    ...OUTAGE,
    fix: `Check that the pool can read the staging folder, as ${MANUAL} describes.`,
  },
  { numbers: [40892], words: /when it is paused/, ...OUTAGE, fix: 'Resume the pool.' },
  {
    numbers: [1205, 10928, 10929, 40197, 40501, 40613],
    words: /is not currently available|service is currently busy/,
    ...OUTAGE,
    fix: 'This passes by itself.',
  },
];

/** These are told by the driver's code and words, since they have no number. */
const CONNECTION_KINDS: (Kind & { causes: string[] })[] = [
  {
    causes: ['ELOGIN'],
    words: /Login failed/,
    code: 'SYNAPSE_SIGN_IN_FAILED',
    action: 'stop',
    fix: 'Check auth and database, and that the user exists in the pool.',
  },
  {
    causes: ['ESOCKET'],
    words: /certificate|declined to encrypt/,
    code: 'SYNAPSE_TLS',
    action: 'stop',
    fix: "Set server to the pool's own name. If a proxy signs its certificate, name that authority's file in NODE_EXTRA_CA_CERTS.",
  },
  {
    causes: ['ESOCKET', 'ETIMEOUT'],
    words: /redirected from/,
    ...OUTAGE,
    fix: "Let this machine reach ports 11000 to 11999 in the pool's region, or set the connection policy to Proxy.",
  },
  {
    causes: ['ETIMEOUT'],
    words: /Request failed to complete/,
    ...OUTAGE,
    fix: 'If this lasts, raise timeout.',
  },
  {
    causes: ['ESOCKET', 'ETIMEOUT', 'ECONNCLOSED', 'ECONNRESET'],
    ...OUTAGE,
    fix: 'Check that the pool is running and that its firewall lets this machine in.',
  },
];

const UNKNOWN: Kind = { ...OUTAGE, fix: 'Tailrace does not know this error, and tries again.' };

/** The driver's error is left behind: it may hold a statement. */
export function poolError(error: unknown): TailraceError {
  const { code = '', originalError, precedingErrors = [] } = error as DriverError;
  // The driver gathers the errors of one request, and wraps those of a credential.
  const errors = [...precedingErrors, ...(originalError?.errors ?? [error])];
  const own = errors.find((each) => each instanceof TailraceError);
  if (own) return own;
  const numbers = errors
    .map((each) => (each as DriverError).number)
    .filter((each) => typeof each === 'number');
  const said = [...new Set(errors.map(messageOf))].join(' ').replace(/\.?$/, '.');
  const kind =
    KINDS.find((known) => known.numbers?.some((each) => numbers.includes(each)) || known.words?.test(said)) ??
    CONNECTION_KINDS.find(({ causes, words }) => causes.includes(code) && (words?.test(said) ?? true)) ??
    UNKNOWN;
  const number = numbers.length > 0 ? ` (error ${[...new Set(numbers)].join(', ')})` : '';
  return new TailraceError(kind.code, `Synapse${number}: ${said} ${kind.fix}`, { action: kind.action });
}
