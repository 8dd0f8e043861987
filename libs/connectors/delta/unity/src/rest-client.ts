import { Backoff, Semaphore, sleep } from '#libs/core/async';
import type { CatalogSettings, TokenAuth } from '#libs/core/config';
import { messageOf, TailraceError, tlsProblem } from '#libs/core/errors';
import { SignIn } from '#libs/platform/credentials';
import { createRequire } from 'node:module';
import type { ZodType } from 'zod';
import { refusal, said, unavailable, type Subject } from './errors.js';
import { exchange, type Answer, type Call } from './exchange.js';

const API_ROOT = '/api/2.1/unity-catalog';
/** The scope is that of Azure Databricks' application in Entra ID, which is the same in every tenant. */
const SERVICE = { key: 'catalog.auth', scope: '2ff814a6-3304-4ab8-85cb-cd0e6f879c1d/.default' };
const ATTEMPTS = 5;
const CALLS_AT_ONCE = 8;
const LONGEST_PAUSE_MS = 60_000;

/** Calls to a Unity Catalog server: their sign-in, their retries, and the pause that a 429 asks of all of them. */
export class RestClient {
  private readonly root: URL;
  private readonly userAgent: string;
  private readonly turns = new Semaphore(CALLS_AT_ONCE);
  private pausedUntil = 0;

  constructor(private readonly settings: CatalogSettings) {
    const { origin, pathname } = new URL(settings.url);
    this.root = new URL(origin + pathname.replace(API_ROOT, '').replace(/\/+$/, '') + API_ROOT);
    const { version } = createRequire(import.meta.url)('tailrace/package.json') as { version: string };
    this.userAgent = `Tailrace/${version} Node.js/${process.versions.node}`;
  }

  /** The server's answer, unless it is an outage or a refusal of the token. */
  async send(call: Call, signal: AbortSignal | undefined): Promise<Answer> {
    for (let isFirst = true; ; isFirst = false) {
      const signIn = new SignIn(this.settings);
      const answer = await this.persist(call, signIn, signal);
      // Databricks answers 403 to a token that it does not know, as it does where a grant is missing.
      if (answer.status !== 401 && answer.status !== 403) return answer;
      const reason = `The catalog at ${this.root.origin} refused the sign-in (${said(answer)}). Check catalog.auth.`;
      const error = signIn.refused(new TailraceError('SIGN_IN_FAILED', reason));
      if (isFirst && error.action === 'retry') continue;
      if (
        answer.status === 401 ||
        /\b(invalid|expired)\b.{0,20}\btoken\b|\btoken\b.{0,10}\bexpired\b/i.test(answer.text)
      )
        throw error;
      return answer;
    }
  }

  /** The body of a success. Any other answer is thrown, as an error about `subject`. */
  bodyOf<T>(answer: Answer, schema: ZodType<T>, subject: Subject): T {
    if (answer.status >= 300) throw refusal(answer, subject);
    const { data, error } = schema.safeParse(answer.json);
    if (!error) return data;
    const field = error.issues[0]!.path.join('.');
    throw unavailable(
      `The answer of ${this.root.origin} is not that of a Unity Catalog (${field ? `at ${field}` : 'it is not JSON'}). ` +
        'Check catalog.url, and any proxy on the way.',
    );
  }

  private async persist(
    call: Call,
    signIn: SignIn<CatalogSettings>,
    signal: AbortSignal | undefined,
  ): Promise<Answer> {
    const backoff = new Backoff(100, 5000);
    for (let attempt = 1; ; attempt++) {
      await this.awaitPause(signal);
      const headers = { 'user-agent': this.userAgent, ...(await authorization(signIn)) };
      let failure: string;
      try {
        const answer = await this.turns.run(() => exchange(this.root, call, headers, signal));
        if (!mayPass(answer)) return answer;
        const pauseMs = Math.min(answer.retryAfterMs ?? 0, LONGEST_PAUSE_MS);
        this.pausedUntil = Math.max(this.pausedUntil, Date.now() + pauseMs);
        failure = said(answer);
      } catch (error) {
        signal?.throwIfAborted();
        if (tlsProblem(error)) throw this.untrusted(tlsProblem(error)!);
        failure = messageOf(error);
      }
      if (attempt === ATTEMPTS) {
        throw unavailable(
          `The catalog at ${this.root.origin} failed ${attempt} times (${failure}). Check catalog.url and the network.`,
        );
      }
      await sleep(backoff.next(), signal);
    }
  }

  private async awaitPause(signal: AbortSignal | undefined): Promise<void> {
    if (this.pausedUntil > Date.now()) await sleep(this.pausedUntil - Date.now(), signal);
    signal?.throwIfAborted();
  }

  private untrusted(problem: string): TailraceError {
    return unavailable(
      `TLS to the catalog at ${this.root.origin} failed (${problem}). Check catalog.url, and name the file of a ` +
        'private authority in NODE_EXTRA_CA_CERTS.',
    );
  }
}

function mayPass({ status }: Answer): boolean {
  return status === 408 || status === 429 || (status >= 500 && status !== 501);
}

async function authorization(signIn: SignIn<CatalogSettings>): Promise<Record<string, string>> {
  if (!signIn.settings.auth) return {};
  return { authorization: `Bearer ${(await signIn.token(tokenAuthOf, SERVICE)).value.trim()}` };
}

function tokenAuthOf({ url, auth }: CatalogSettings): TokenAuth {
  if (auth!.type === 'token') return { type: 'accessToken', token: auth!.token };
  if (auth!.type !== 'oauth') return auth!;
  return {
    ...auth!,
    tokenUrl: auth!.tokenUrl ?? new URL('/oidc/v1/token', url).href,
    scope: auth!.scope ?? 'all-apis',
  };
}
