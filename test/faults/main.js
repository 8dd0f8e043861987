// `npm run test:faults`. docs/contributing/fault-tests.md describes it.
import { Command, Option } from 'commander';
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { BREAKAGES, copyBuild } from './build-copy.js';
import { chance } from './chance.js';
import { RESYNC, runCommitTrial, TORN_READ } from './commits/trial.js';
import { COSMOS_FAULTS, scheduleCosmos } from './cosmos/faults.js';
import { runCosmosTrial } from './cosmos/trial.js';
import { FAULTS, schedule } from './faults.js';
import { FILE_FAULTS, scheduleFiles } from './files/faults.js';
import { runFilesTrial } from './files/trial.js';
import { startServers } from './servers.js';
import { runTrial } from './trial.js';
import { wholeNumber } from './whole-number.js';

const flags = new Command('npm run test:faults --')
  .option(
    '--seeds <list>',
    'one trial for each, as in 1,2,3',
    (text) => text.split(',').map(wholeNumber),
    [1],
  )
  .option('--files', "run the file source's trial in place of the Delta one")
  .option('--faults <count>', 'in each trial; the default is each kind once', wholeNumber)
  .option('--cosmos', 'run the Cosmos DB trial in place of the Delta one')
  .addOption(
    new Option(
      '--consistency <kind>',
      'run the trial of whole commits; with row it passes only if a read is torn',
    ).choices(['commit', 'row']),
  )
  .addOption(
    new Option('--break <safeguard...>', 'remove it, and pass only if the oracle objects').choices(
      Object.keys(BREAKAGES),
    ),
  )
  .parse()
  .opts();

const began = Date.now();
const say = (text) =>
  console.log(`${String(Math.round((Date.now() - began) / 1000)).padStart(4)} s  ${text}`);
const counts = new Map();

function trials() {
  const count = flags.faults ?? FAULTS.filter(({ skipped }) => !skipped).length;
  const delta = (seed) => ({
    title: `Seed ${seed}`,
    seed,
    faults: schedule(count, chance(seed, 'schedule')),
  });
  const files = (seed) => ({
    title: `Files, seed ${seed}`,
    seed,
    faults: scheduleFiles(flags.faults, chance(seed, 'schedule')),
    run: runFilesTrial,
  });
  if (flags.files) return flags.seeds.map(files);
  const cosmos = (seed) => ({
    title: `Cosmos DB, seed ${seed}`,
    seed,
    faults: scheduleCosmos(flags.faults, chance(seed, 'schedule')),
    run: runCosmosTrial,
  });
  const whole = (seed) => ({
    title: `With consistency: ${flags.consistency}, seed ${seed}`,
    seed,
    faults: delta(seed).faults.flatMap((fault, at) => (at % 10 === 0 ? [RESYNC, fault] : fault)),
    run: runCommitTrial,
    consistency: flags.consistency,
    mustFind: flags.consistency === 'row' ? TORN_READ : undefined,
  });
  if (flags.consistency) return flags.seeds.map(whole);
  if (!flags.break) return flags.seeds.map(flags.cosmos ? cosmos : delta);
  return flags.break.map((safeguard) => {
    const breakage = BREAKAGES[safeguard];
    const faults = FAULTS.filter(({ kind }) => breakage.faults.includes(kind));
    const title = `With no ${safeguard}`;
    return {
      title,
      seed: flags.seeds[0],
      faults: [...faults, ...faults],
      breakage,
      mustFind: breakage.finding,
    };
  });
}

async function runTrials(folder) {
  const planned = trials().map((trial, at) => ({
    ...trial,
    name: `trial${at}`,
    folder: join(folder, `trial${at}`),
    command: copyBuild(join(folder, `build${at}`), trial.breakage),
  }));
  for (const { kind, skipped } of FAULTS) if (skipped) say(`Skipped "${kind}": ${skipped}`);
  say(`Starting three brokers, Postgres and a registry in ${folder}`);
  const servers = await startServers(folder);
  const onFault = (kind, detail) => {
    counts.set(kind, (counts.get(kind) ?? 0) + 1);
    say(`  ${kind}${detail ? ` (${detail})` : ''}`);
  };
  let passed = true;
  try {
    for (const { title, mustFind, run = runTrial, ...trial } of planned) {
      say(title);
      const {
        findings,
        changes,
        counts: done = `${changes} changes`,
      } = await run({ ...trial, servers, onFault });
      const ok = mustFind ? findings.some((finding) => mustFind.test(finding)) : findings.length === 0;
      for (const finding of findings.slice(0, 10)) say(`  ! ${finding}`);
      say(
        `${title}: ${trial.faults.length} faults, ${done}, ${findings.length} findings: ${ok ? 'passed' : 'FAILED'}`,
      );
      passed &&= ok;
    }
  } finally {
    await servers.stop();
  }
  return passed;
}

function runSuites() {
  const args = ['run', '--silent', 'jest', '--', '--config', join(import.meta.dirname, 'jest.config.js')];
  return spawnSync('npm', args, { stdio: 'inherit' }).status === 0;
}

// Exiting ends the services, and each server has a watcher that ends it.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
const folder = mkdtempSync(join(tmpdir(), 'tailrace-faults-'));
const passed = await runTrials(folder).catch((error) => console.error(error));
for (const { kind } of [...FAULTS, RESYNC, ...COSMOS_FAULTS, ...FILE_FAULTS])
  if (counts.has(kind)) console.log(`${String(counts.get(kind)).padStart(6)}  ${kind}`);
if (passed) rmSync(folder, { recursive: true, force: true });
else console.error(`The logs and the data are kept in ${folder}.`);
const hasFlags = process.argv.length > 2;
process.exit(passed && (hasFlags || runSuites()) ? 0 : 1);
