// What applications do beside the faults: one reads all the time, and one waits for a version and then reads.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Ledger } from './ledger.js';

const READ_EVERY_MS = 10;
const WAIT_EVERY_MS = 1000;
/** So many versions ahead of the source, the command has started before its version is written. */
const WAIT_AHEAD = 10;

/** Judges the states of one target, in the order in which they were seen. */
export class StateJudge {
  findings = [];
  states = 0;
  version = -1;

  constructor(name, ledger) {
    Object.assign(this, { name, ledger });
  }

  see(rows, columns) {
    const version = this.ledger.versionOf(rows, columns);
    this.states++;
    if (version === undefined) {
      const total = rows.reduce((sum, { balance }) => sum + balance, 0);
      this.findings.push(
        `${this.name}: a torn read after version ${this.version}, with ${total} of ${Ledger.TOTAL}`,
      );
    } else if (version < this.version)
      this.findings.push(`${this.name}: version ${version} follows ${this.version}`);
    else this.version = version;
  }
}

/** Calls `work` again and again until the returned function is called. */
function repeat(everyMs, work) {
  const stopping = new AbortController();
  const running = (async () => {
    for (; !stopping.signal.aborted; await sleep(everyMs)) await work(stopping.signal);
  })();
  // A failure shows when it is stopped.
  running.catch(() => {});
  return () => (stopping.abort(), running);
}

/** A read that fails, since there is no table yet or the server is down, has seen nothing. */
export function keepReading(servers, table, judge) {
  return repeat(READ_EVERY_MS, async () => {
    const rows = await servers.query(`SELECT * FROM ${table}`).catch(() => undefined);
    if (rows) judge.see(rows, Object.keys(rows[0] ?? {}).length);
  });
}

/** Runs `tailrace wait` again and again. `onReady` is given the version of each one that returns 0. */
export function keepWaiting({ command, folder, servers, ledger }, onReady) {
  return repeat(WAIT_EVERY_MS, async (signal) => {
    const version = ledger.version + WAIT_AHEAD;
    const args = [
      command,
      'wait',
      '--pipeline',
      'customers',
      '--version',
      String(version),
      '--timeout',
      '2m',
    ];
    const env = { ...process.env, REPLICA: 'wait', DATABASE_URL: servers.postgres.running.url };
    const child = spawn(process.execPath, args, { cwd: folder, env, stdio: 'ignore' });
    const kill = () => child.kill('SIGKILL');
    signal.addEventListener('abort', kill);
    process.on('exit', kill);
    const [status] = await once(child, 'exit');
    signal.removeEventListener('abort', kill);
    process.off('exit', kill);
    if (status === 0) await onReady(version);
  });
}
