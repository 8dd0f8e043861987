// One service of `tailrace run`, in a process of its own. It ends when its parent does.
import type { Work } from '#libs/engine/host/process';
import { loadPrograms } from '../start/bundle.js';
import type { ChildOrder, FromChild, ToChild } from './child-protocol.js';

const REPORT_EVERY_MS = 250;
const ORPHAN_GRACE_MS = 10_000;

let service: Promise<Work> | undefined;
let lastSent = '';

async function start(order: ChildOrder): Promise<Work> {
  const { startChildWork } = await (await loadPrograms()).child();
  const started = await startChildWork(process.argv[2]!, order);
  setInterval(() => void report(), REPORT_EVERY_MS);
  return started;
}

async function report(drained?: number): Promise<void> {
  const reports = (await service!).reports();
  const text = JSON.stringify(reports.map((each) => ({ ...each, aliveAt: 0 })));
  if (!process.connected || (text === lastSent && drained === undefined)) return;
  lastSent = text;
  await new Promise((sent) => process.send!({ reports, drained } satisfies FromChild, sent));
}

async function stop(): Promise<void> {
  if (service) await (await service).stop().then(() => report());
  process.exit(0);
}

process.on('message', (message: ToChild) => {
  if ('start' in message) service = start(message.start);
  else if ('drain' in message)
    void service!.then((running) => running.drain()).then(() => report(message.drain));
  else void stop();
});
process.on('disconnect', () => {
  setTimeout(() => process.exit(1), ORPHAN_GRACE_MS);
  void stop();
});
// A terminal or a supervisor signals the whole group. The parent decides what follows.
process.on('SIGINT', () => undefined).on('SIGTERM', () => undefined);
