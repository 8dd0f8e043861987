import type { SinkContext } from '#libs/contracts/sink';
import { SignIn, tokenCredential } from '#libs/platform/credentials';
import mssql from 'mssql';
import type { SynapseOptions } from '../options.js';
import { poolError } from './pool-errors.js';
import type { Pool } from './pool.js';

const CONNECT_TIMEOUT_MS = 30_000;
/** The longest timer that Node has. The staging table lives only as long as its connection. */
const NEVER_MS = 2 ** 31 - 1;

export async function connect(options: SynapseOptions, { folder, signal }: SinkContext): Promise<Pool> {
  const { server, port, database, timeout } = options;
  const signIn = new SignIn(options.auth);
  const explain = (error: unknown): Error => {
    const failure = poolError(error);
    return failure.code === 'SYNAPSE_SIGN_IN_FAILED' ? signIn.refused(failure) : failure;
  };
  const pool = new mssql.ConnectionPool({
    server,
    port,
    database,
    authentication: await authenticationOf(signIn, folder),
    connectionTimeout: CONNECT_TIMEOUT_MS,
    requestTimeout: timeout,
    arrayRowMode: true,
    // A query to test the connection would double the round trips.
    validateConnection: 'socket',
    beforeConnect: server === '127.0.0.1' ? undefined : requireEncryption,
    pool: { min: 0, max: 1, idleTimeoutMillis: NEVER_MS },
    options: {
      appName: 'tailrace',
      encrypt: true,
      // The only level that a session of a dedicated pool may ask for.
      connectionIsolationLevel: mssql.ISOLATION_LEVEL.READ_UNCOMMITTED,
      maxRetriesOnTransientErrors: 0,
    },
  });
  // A broken connection also fails the request that uses it.
  pool.on('error', () => undefined);
  await pool.connect().catch((error: unknown) => Promise.reject(explain(error)));

  /** `batch` sends the text as it is. `query` would wrap it in a procedure call, with a scope of its own. */
  async function* stream(sql: string): AsyncGenerator<unknown[]> {
    signal.throwIfAborted();
    const request = pool.request();
    const rows = request.toReadableStream();
    let done = false;
    const cancel = (): void => void (done || request.cancel());
    request.on('done', () => (done = true));
    signal.addEventListener('abort', cancel);
    try {
      request.batch(sql).catch((error: Error) => rows.destroy(error));
      yield* rows;
    } catch (error) {
      signal.throwIfAborted();
      throw explain(error);
    } finally {
      signal.removeEventListener('abort', cancel);
      cancel();
    }
  }

  async function run(sql: string): Promise<unknown[][]> {
    const rows = [];
    for await (const row of stream(sql)) rows.push(row);
    return rows;
  }

  return { run, stream, close: () => pool.close() };
}

/** The driver asks the credential for a token at each sign-in, for the scope that the server names. */
async function authenticationOf(
  signIn: SignIn<SynapseOptions['auth']>,
  folder: string,
): Promise<mssql.config['authentication']> {
  const auth = signIn.settings;
  if (auth.type === 'sql')
    return { type: 'default', options: { userName: auth.username, password: auth.password } };
  return { type: 'token-credential', options: { credential: await tokenCredential(auth, folder, signIn) } };
}

/** Even with `encrypt`, the driver signs in without TLS to a server that declines it. It has no option against that. */
function requireEncryption(connection: mssql.Connection): void {
  const driver = connection as unknown as {
    messageIo: { tlsNegotiationComplete: boolean };
    sendLogin7Packet(): void;
  };
  const signIn = driver.sendLogin7Packet.bind(driver);
  driver.sendLogin7Packet = () => {
    if (!driver.messageIo.tlsNegotiationComplete)
      throw Object.assign(new Error('The server declined to encrypt, so no credentials were sent.'), {
        code: 'ESOCKET',
      });
    signIn();
  };
}
