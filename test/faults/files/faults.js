// The faults of the file trial: those of ../faults.js, and two that strike in the middle of a large file.
import { FAULTS } from '../faults.js';
import { until } from '../until.js';

const PRODUCE = 0;

/** Strikes a source at a checkpoint of a file of which some rows are committed, and waits until the rest have arrived. */
async function midFile({ servers, history, hasEvent }, strike) {
  const landing = history.table;
  let seen = 0;
  const isMidway = ({ replica, api, bytes }) =>
    replica.startsWith('source') && api === PRODUCE && bytes.includes('"pending"') && ++seen >= 2;
  let struck;
  const caught = servers.wire.trap('a checkpoint in the middle of a file', isMidway, 'before', (hold) => {
    struck = strike(hold);
  });
  // If a file of the step were fixed meanwhile, a resync would take the place of the replay.
  landing.fixFlaw();
  landing.writesFlaws = false;
  const writeUntilStruck = async () => {
    while (!struck) {
      seen = 0;
      const last = landing.writeBulk();
      await until('a large file reached Postgres', () => hasEvent(last));
    }
    await struck;
  };
  const [{ replica }] = await Promise.all([caught, writeUntilStruck()]);
  landing.writesFlaws = true;
  return replica;
}

const killMidFile = (trial) =>
  midFile(trial, async (hold) => {
    await trial.replicas.kill(hold.replica);
    hold.cut();
    await trial.replicas.start('source');
  });

const cutMidFile = (trial) => midFile(trial, async (hold) => hold.cut());

export const FILE_FAULTS = [
  { kind: 'kill -9 source in the middle of a file', lane: 'source', inflict: killMidFile },
  { kind: 'cut source in the middle of a file', lane: 'source', inflict: cutMidFile },
];

/** With no count, a few that are quick. With one, the source's come twice as often as the others. */
export function scheduleFiles(count, random) {
  const shared = FAULTS.filter(({ kind }) => kind !== 'fill the scratch folder');
  if (count === undefined)
    return random.shuffled([
      ...FILE_FAULTS,
      ...shared.filter(({ kind }) => kind === 'cut source after a commit'),
    ]);
  const round = [
    ...FILE_FAULTS,
    ...FILE_FAULTS,
    ...shared,
    ...shared.filter(({ lane }) => lane === 'source'),
  ];
  const faults = [];
  while (faults.length < count) faults.push(...random.shuffled(round));
  return faults.slice(0, count);
}
