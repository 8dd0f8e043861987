// Just enough of SQL Server's wire protocol (MS-TDS) for the real driver to negotiate TLS, sign in by password or token,
// follow a redirect, send batches and read answers. It runs no SQL: `answer` decides what each batch returns.
import { once } from 'node:events';
import { createServer, type AddressInfo, type Socket } from 'node:net';
import { Duplex, type Writable } from 'node:stream';
import { TLSSocket } from 'node:tls';

export type Field = null | boolean | number | string | Buffer;
export type Answer = Field[][] | { number: number; message: string } | 'hang up' | 'silence';

const [BATCH, REPLY, ATTENTION, TOKEN, LOGIN, PRELOGIN] = [1, 4, 6, 8, 16, 18];
const [ENCRYPT_NOT_SUP, ENCRYPT_REQ] = [2, 3];
const LOGIN_ACK = Buffer.from('ad0a000174000004' + '0010000000', 'hex');
const FEDAUTH_ACK = Buffer.from('ae' + '0200000000' + 'ff', 'hex');

/** With `tls`, a key and certificate, it demands encryption. */
export async function startTdsServer(answer: (sql: string) => Answer | Promise<Answer>, tls = undefined) {
  const sockets = new Set<Socket>();
  const state = {
    logins: 0,
    refuseLogin: false as boolean | { number: number; message: string },
    password: '',
    /** Makes it ask for a token of Entra ID, and tells which it takes. */
    acceptToken: undefined as ((token: string) => unknown) | undefined,
    /** Where it sends those who have signed in, as the gateway does. */
    redirect: undefined as { host: string; port: number } | undefined,
  };

  function admit(isKnown: unknown, ...tokens: Buffer[]) {
    const { refuseLogin, redirect } = state;
    if (typeof refuseLogin === 'object') return failure(refuseLogin.number, refuseLogin.message);
    if (refuseLogin || !isKnown) return failure(18456, "Login failed for user 'loader'.");
    return Buffer.concat([LOGIN_ACK, ...tokens, ...(redirect ? [routing(redirect)] : []), done(0)]);
  }

  const server = createServer((socket) => {
    sockets.add(socket.setNoDelay().on('error', () => undefined));
    let out: Writable = socket;
    let handshake: ((record: Buffer) => void) | undefined;
    const handle = async (type: number, body: Buffer) => {
      if (type === PRELOGIN && handshake) return handshake(body);
      if (type === PRELOGIN) {
        if (tls) [out, handshake] = encrypt(socket, tls, handle);
        const options = Buffer.from('00000b000601001100' + '01ff' + '100000000000', 'hex');
        return send(socket, Buffer.from([...options, tls ? ENCRYPT_REQ : ENCRYPT_NOT_SUP]));
      }
      if (type === ATTENTION) return send(out, done(0x20));
      if (type === LOGIN) {
        state.logins++;
        return send(
          out,
          state.acceptToken ? tokenRequest() : admit(body.includes(scrambled(state.password))),
        );
      }
      if (type === TOKEN) {
        const token = body.toString('utf16le', 8, 8 + body.readUInt32LE(4));
        return send(out, admit(state.acceptToken!(token), FEDAUTH_ACK));
      }
      const sql = type === BATCH ? body.toString('utf16le', body.readUInt32LE(0)) : '';
      const result = sql.startsWith('set ') ? [] : await answer(sql);
      if (result === 'hang up') return socket.destroy();
      if (result === 'silence') return;
      send(out, Array.isArray(result) ? table(result) : failure(result.number, result.message));
    };
    socket.on('data', messageReader(handle));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const stop = async () => {
    for (const socket of sockets) socket.destroy();
    await new Promise((resolve) => server.close(resolve));
  };
  return Object.assign(state, { port: (server.address() as AddressInfo).port, stop });
}

function messageReader(handle: (type: number, body: Buffer) => unknown) {
  let unread = Buffer.alloc(0);
  let message = Buffer.alloc(0);
  return (chunk: Buffer) => {
    unread = Buffer.concat([unread, chunk]);
    while (unread.length >= 8 && unread.length >= unread.readUInt16BE(2)) {
      const [type, last, size] = [unread[0], unread[1] & 1, unread.readUInt16BE(2)];
      message = Buffer.concat([message, unread.subarray(8, size)]);
      unread = unread.subarray(size);
      if (!last) continue;
      void handle(type, message);
      message = Buffer.alloc(0);
    }
  };
}

/** The handshake's records travel inside pre-login messages, two in each direction. After it, messages travel inside TLS. */
function encrypt(socket: Socket, tls: object, handle: (type: number, body: Buffer) => unknown) {
  let answers = 0;
  const wire = new Duplex({
    read() {},
    writev(chunks, written) {
      const records = Buffer.concat(chunks.map(({ chunk }) => chunk));
      if (++answers > 2) socket.write(records);
      else send(socket, records, PRELOGIN);
      if (answers === 2) socket.removeAllListeners('data').on('data', (chunk) => wire.push(chunk));
      written();
    },
  });
  const secure = new TLSSocket(wire, { ...tls, isServer: true });
  secure.on('data', messageReader(handle)).on('error', () => socket.destroy());
  return [secure, (record: Buffer) => void wire.push(record)] as const;
}

/** FEDAUTHINFO: where to get a token, and for which service. */
function tokenRequest() {
  const [issuer, service] = ['https://127.0.0.1/tenant', 'https://database.windows.net/'].map(utf16);
  const body = Buffer.concat([
    ...[u32(2), Buffer.from([1]), u32(issuer.length), u32(22)],
    ...[Buffer.from([2]), u32(service.length), u32(22 + issuer.length), issuer, service],
  ]);
  return Buffer.concat([Buffer.from([0xee]), u32(body.length), body, done(0)]);
}

/** ENVCHANGE of type 20. */
function routing({ host, port }: { host: string; port: number }) {
  const route = Buffer.concat([Buffer.from([0]), u16(port), u16(host.length), utf16(host)]);
  const body = Buffer.concat([Buffer.from([20]), u16(route.length), route, u16(0)]);
  return Buffer.concat([Buffer.from([0xe3]), u16(body.length), body]);
}

function send(socket: Writable, body: Buffer, type = REPLY) {
  for (let at = 0; at < body.length; at += 4000) {
    const part = body.subarray(at, at + 4000);
    const header = Buffer.from([type, Number(at + 4000 >= body.length), 0, 0, 0, 0, 0, 0]);
    header.writeUInt16BE(part.length + 8, 2);
    socket.write(Buffer.concat([header, part]));
  }
}

/** A password as a login carries it. */
function scrambled(password: string) {
  return Buffer.from(password, 'utf16le').map((byte) => ((byte << 4) | (byte >> 4)) ^ 0xa5);
}

function u16(value: number) {
  return Buffer.from([value & 0xff, value >> 8]);
}

function u32(value: number) {
  return Buffer.concat([u16(value & 0xffff), u16(value >>> 16)]);
}

function utf16(text: string) {
  return Buffer.from(text, 'utf16le');
}

function done(status: number) {
  return Buffer.concat([Buffer.from([0xfd]), u16(status), Buffer.alloc(10)]);
}

function failure(number: number, message: string) {
  const head = Buffer.from([0, 0, 0, 0, 1, 16]);
  head.writeUInt32LE(number);
  const body = Buffer.concat([head, u16(message.length), Buffer.from(message, 'utf16le'), Buffer.alloc(6)]);
  return Buffer.concat([Buffer.from([0xaa]), u16(body.length), body, done(2)]);
}

function table(rows: Field[][]) {
  if (rows.length === 0) return done(0);
  const kinds = rows[0].map((_, i) => typeof (rows.find((row) => row[i] !== null)?.[i] ?? ''));
  const types: Record<string, string> = {
    string: 'e7401f0904d00034',
    number: '6d08',
    boolean: '6801',
    object: 'a5401f',
  };
  const columns = kinds.map((kind) => Buffer.from(`000000000100${types[kind]}00`, 'hex'));
  const field = (value: Field, i: number) => {
    if (value === null) return ['string', 'object'].includes(kinds[i]) ? u16(0xffff) : Buffer.from([0]);
    if (typeof value === 'boolean') return Buffer.from([1, Number(value)]);
    if (typeof value === 'number')
      return Buffer.from([8, ...new Uint8Array(new Float64Array([value]).buffer)]);
    const bytes = typeof value === 'string' ? Buffer.from(value, 'utf16le') : value;
    return Buffer.concat([u16(bytes.length), bytes]);
  };
  const body = rows.flatMap((row) => [Buffer.from([0xd1]), ...row.map(field)]);
  return Buffer.concat([Buffer.from([0x81]), u16(kinds.length), ...columns, ...body, done(0)]);
}
