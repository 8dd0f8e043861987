// Every kind of fault. Each resolves only once it has seen its own effect and undone what it did, and throws otherwise.
// Faults of one lane take turns; the lanes overlap.
import { execFileSync, spawnSync } from 'node:child_process';
import { until } from './until.js';

const [PRODUCE, END_TXN, TXN_OFFSET_COMMIT] = [0, 26, 28];
const TRIES = 20;
const sent = (role, test) => (request) => request.replica.startsWith(role) && test(request);
const commitsInKafka = ({ api, bytes }) => api === END_TXN && bytes.at(-1) === 1;
const beginsBatch = ({ api, bytes }) => api === undefined && bytes.includes('SET next_offset');

/** Matches the COMMIT of a batch, and not that of a claim or a look at the table. */
function commitsInPostgres() {
  const writing = new Set();
  return (request) => {
    if (beginsBatch(request)) writing.add(request.replica);
    else if (request.bytes.includes('BEGIN')) writing.delete(request.replica);
    return request.api === undefined && writing.has(request.replica) && request.bytes.includes('COMMIT');
  };
}

/** The requests at which a service can be struck. */
const MOMENTS = {
  source: {
    commit: () => commitsInKafka,
    checkpoint:
      () =>
      ({ api, bytes }) =>
        api === PRODUCE && bytes.includes('.checkpoints'),
  },
  compactor: {
    commit: () => commitsInKafka,
    offsets:
      () =>
      ({ api }) =>
        api === TXN_OFFSET_COMMIT,
  },
  sink: { commit: commitsInPostgres, batch: () => beginsBatch },
};

function catchAt(
  { servers, random },
  role,
  strike,
  moment = random.pick(Object.keys(MOMENTS[role])),
  when = random.pick(['before', 'after']),
) {
  return servers.wire.trap(`a ${role}'s ${moment}`, sent(role, MOMENTS[role][moment]()), when, strike);
}

const cut = (role, moment, when) => async (trial) => {
  for (let tries = 0; tries < TRIES; tries++) {
    let noticed;
    const strike = (hold) => {
      noticed = trial.replicas.watchFor(new RegExp(`^${hold.replica} .*_UNAVAILABLE"`));
      hold.cut();
    };
    const { replica } = await catchAt(trial, role, strike, moment, when);
    // A worker that was giving up its share just then has no failure to report, so the cut is made again.
    if (await noticed(5000).catch(() => false)) return replica;
  }
  throw new Error(`No ${role} noticed a cut`);
};

const kill = (role) => async (trial) => {
  let killed;
  const hold = await catchAt(trial, role, ({ replica }) => (killed = trial.replicas.kill(replica)));
  await killed;
  hold.cut();
  await trial.replicas.start(role);
  return hold.replica;
};

/** The victim wakes up in the middle of its work, after others have done that work and more. */
const freeze = (role, moment, when) => async (trial) => {
  const { replicas } = trial;
  const hold = await catchAt(trial, role, ({ replica }) => replicas.signal(replica, 'SIGSTOP'), moment, when);
  await until(
    `the group evicted ${hold.replica}`,
    async () => !(await trial.members(role)).includes(hold.replica),
  );
  await trial.flowed();
  hold.release();
  replicas.signal(hold.replica, 'SIGCONT');
  await trial.joined(role, hold.replica);
  return hold.replica;
};

const scale = (role) => async (trial) => {
  const { replicas } = trial;
  const [oldest] = replicas.names(role);
  await trial.joined(role, await replicas.start(role));
  const status = await replicas.drain(oldest);
  // A drain that an outage holds up is cut short with status 1.
  if (status !== 0 && status !== 1) throw new Error(`SIGTERM ended ${oldest} with ${status}`);
  return `${oldest}, exit status ${status}`;
};

const loseBroker =
  (lose, bringBack = (broker) => broker.start()) =>
  async (trial) => {
    const { servers, random } = trial;
    const { leader } = random.pick(await trial.replicated());
    const broker = servers.brokers.get(leader);
    await lose(broker);
    await until(`broker ${leader} led nothing`, async () =>
      (await trial.partitions()).every((each) => each.leader >= 0 && each.leader !== leader),
    );
    await Promise.all([trial.flowed(), bringBack(broker)]);
    await trial.replicated();
    return `broker ${leader}`;
  };

/** The broker wakes up believing that it still leads, with the services' requests waiting in its sockets. */
const freezeLeader = loseBroker(setFrozen(true), setFrozen(false));

function setFrozen(frozen) {
  return (broker) => {
    broker.frozen = frozen;
    process.kill(broker.running.pid, frozen ? 'SIGSTOP' : 'SIGCONT');
  };
}

async function restartPostgres({ servers: { postgres }, replicas, random, flowed }) {
  // A sink that another fault has just cut off is in this outage already, and does not log it again.
  const isInOutage = (replica) =>
    replicas.log
      .findLast((line) => line.startsWith(`${replica} `) && line.includes('"sink":"app"'))
      ?.includes('POSTGRES_UNAVAILABLE');
  const crashes = random.below(2) === 0;
  // On SIGQUIT, Postgres ends at once and recovers from its log at the next start.
  if (crashes) process.kill(postgres.running.pid, 'SIGQUIT');
  await (crashes ? postgres.running.exited : postgres.running.stop());
  await until('a sink reported the outage', () => replicas.names().some(isInOutage));
  await postgres.start();
  // An outage that follows before the services have recovered is not reported again.
  await flowed();
  return crashes ? 'as in a crash' : 'cleanly';
}

async function restartRegistry({ servers: { registry }, replicas, history, flowed }) {
  const noticed = replicas.watchFor(/"code":"REGISTRY_UNAVAILABLE"/);
  await registry.running.stop();
  history.addColumn();
  await noticed();
  await registry.start();
  await flowed();
}

/** The kernel refuses the sinks every byte of a file past its first few, as a full disk would. */
async function fillScratch({ replicas }) {
  const limit = (bytes) => {
    for (const name of replicas.names('sink'))
      execFileSync('prlimit', [`--pid=${replicas.pid(name)}`, `--fsize=${bytes}:`]);
  };
  for (let tries = 0; tries < TRIES; tries++) {
    const noticed = replicas.watchFor(/"sink":"lake".*(too large|EFBIG|SCRATCH_FULL)/i);
    limit(100);
    const line = await noticed();
    const recovered = replicas.watchFor(/"sink":"lake".*Recovered/);
    limit('unlimited');
    // Otherwise the first write to fail was one to the table itself.
    if (line.includes('/scratch/')) return;
    await recovered();
  }
  throw new Error('No write to the scratch folder failed');
}

/** `weight` is how often a kind comes, once each has come once. */
export const FAULTS = [
  ...['source', 'compactor', 'sink'].flatMap((lane) => [
    { kind: `kill -9 ${lane}`, lane, weight: 2, inflict: kill(lane) },
    { kind: `freeze ${lane}`, lane, weight: 2, inflict: freeze(lane) },
    { kind: `scale ${lane} up and down`, lane, weight: 1, inflict: scale(lane) },
    { kind: `cut ${lane} before a commit`, lane, weight: 2, inflict: cut(lane, 'commit', 'before') },
    { kind: `cut ${lane} after a commit`, lane, weight: 2, inflict: cut(lane, 'commit', 'after') },
  ]),
  {
    kind: 'cut source before its checkpoint',
    lane: 'source',
    weight: 2,
    inflict: cut('source', 'checkpoint', 'before'),
  },
  { kind: 'freeze sink before a batch', lane: 'sink', weight: 1, inflict: freeze('sink', 'batch', 'before') },
  {
    kind: 'fill the scratch folder',
    lane: 'sink',
    weight: 1,
    inflict: fillScratch,
    skipped: spawnSync('prlimit', ['--version']).error && 'prlimit is not installed',
  },
  {
    kind: 'restart a broker',
    lane: 'servers',
    weight: 1,
    inflict: loseBroker((broker) => broker.running.stop()),
  },
  {
    kind: 'kill -9 a leader',
    lane: 'servers',
    weight: 1,
    inflict: loseBroker((broker) => broker.running.kill()),
  },
  { kind: 'freeze a leader', lane: 'servers', weight: 1, inflict: freezeLeader },
  { kind: 'restart Postgres', lane: 'servers', weight: 2, inflict: restartPostgres },
  { kind: 'restart the registry', lane: 'servers', weight: 2, inflict: restartRegistry },
];

/** So many faults in a seeded order. Every kind comes once before any comes again. */
export function schedule(count, random) {
  const kinds = FAULTS.filter(({ skipped }) => !skipped);
  const faults = random.shuffled(kinds);
  for (let round = 1; faults.length < count; round++)
    faults.push(...random.shuffled(kinds.filter(({ weight }) => round % 2 < weight)));
  return random.shuffled(faults.slice(0, count));
}
