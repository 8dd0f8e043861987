// `npm run test:histories`. docs/contributing/history-tests.md describes it.
import { Command, Option } from 'commander';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { copyBuild } from '../faults/build-copy.js';
import { wholeNumber } from '../faults/whole-number.js';
import { generateCatalog } from './catalog/generate.js';
import { CatalogTrial } from './catalog/trial.js';
import { requireDocumentedStops } from './fixes.js';
import { generate } from './generate.js';
import { loadProduct } from './product.js';
import { startServers } from './servers.js';
import { shrink } from './shrink.js';
import { TARGETS } from './targets/index.js';
import { Trial } from './trial.js';
import { startWriters } from './writers.js';

/** For each safeguard, the edit of the build that removes it. */
const BREAKAGES = {
  // The source no longer asks whether a key that a commit adds stands elsewhere in the table.
  'key-index': {
    file: 'libs/engine/publisher/src/step/change-summary.js',
    remove: /(?<=staysUnique = unique) && \(unique\.added.*(?=;)/,
  },
};

/** After this many, no further history is begun. */
const MOST_FAILURES = 20;

const flags = new Command('npm run test:histories --')
  .option('--count <number>', 'how many histories', wholeNumber, 100)
  .option('--seed <number>', "the first history's seed; the others count up from it", wholeNumber, 1)
  .addOption(new Option('--writer <name>', 'for every history').choices(['delta-rs', 'spark', 'mixed']))
  .addOption(new Option('--sink <type>', 'for every history').choices(Object.keys(TARGETS)))
  .option('--targets', 'also do things to the targets, with the audit on')
  .option('--catalog', 'follow a schema in a catalog, whose tables come, go and change names')
  .option('--replay <file...>', 'run the histories that a failed run saved')
  .option(
    '--parallel <number>',
    'how many run side by side (default: 16, or 6 with --targets or --catalog)',
    wholeNumber,
  )
  .option('--shrink <seconds>', 'the time for shrinking failed histories', Number, 120)
  .addOption(
    new Option('--break <safeguard>', 'remove it, and pass only if a row is wrong').choices(
      Object.keys(BREAKAGES),
    ),
  )
  .parse()
  .opts();

const began = Date.now();
const say = (text) =>
  console.log(`${String(Math.round((Date.now() - began) / 1000)).padStart(4)} s  ${text}`);

function chosenHistories() {
  if (flags.replay) return flags.replay.map((file) => JSON.parse(readFileSync(file, 'utf8')));
  return Array.from({ length: flags.count }, (_, at) =>
    (flags.catalog ? generateCatalog : generate)(flags.seed + at, flags),
  );
}

/** Gives a function that runs tasks, `limit` of them at a time. */
function limited(limit) {
  const waiting = [];
  return async (task) => {
    if (limit-- <= 0) await new Promise((resolve) => waiting.push(resolve));
    return task().finally(() => (limit++, waiting.shift()?.()));
  };
}

/** Gives a function that runs a history, and gives its failure if it has one. */
function runner(world) {
  // An audit costs time for as long as its history lasts, so fewer at once get more done.
  const { parallel = flags.targets || flags.catalog ? 6 : 16 } = flags;
  // Spark's histories spend their time in its queue, so they take no place from the others.
  const [quick, slow] = [limited(parallel), limited(3)];
  return (history) =>
    (history.steps.some(({ by }) => by) ? slow : quick)(async () => {
      if (world.isOver?.()) return undefined;
      world.count('history');
      const trial = new (history.catalog ? CatalogTrial : Trial)(history, world);
      const finding = await trial.run();
      return finding && { history, finding, journal: trial.journal, pipeline: trial.name };
    });
}

async function runAll(histories, world) {
  const failures = [];
  const attempt = runner({ ...world, isOver: () => failures.length >= MOST_FAILURES });
  let done = 0;
  await Promise.all(
    histories.map(async (history) => {
      const failure = await attempt(history);
      if (failure) {
        failures.push(failure);
        if (!flags.break) report(failure, world.folder);
      }
      if (++done % 50 === 0 && failures.length < MOST_FAILURES) say(`${done} histories`);
    }),
  );
  return failures;
}

function report({ history, finding, journal, pipeline }, folder) {
  const file = join(folder, `seed-${history.seed}.json`);
  writeFileSync(file, JSON.stringify(history));
  const lines = [`sink ${history.sink}, config ${JSON.stringify(history.config)}`, ...journal];
  const details = finding.details.slice(0, 3).map((detail) => `! ${detail}`);
  console.log(`Seed ${history.seed}: ${finding.kind} (pipeline ${pipeline}, --replay ${file})`);
  for (const line of [...lines, ...details]) console.log(`  ${line}`);
  console.log();
}

/** Shrinks and reports the shortest failure of each kind, for as long as there is time. */
async function shrinkEachKind(failures, world) {
  const attempt = runner({ ...world, count() {} });
  const deadline = Date.now() + flags.shrink * 1000;
  const longestFirst = failures.toSorted((a, b) => b.finding.at - a.finding.at);
  for (const [kind, failure] of new Map(longestFirst.map((each) => [each.finding.kind, each]))) {
    if (Date.now() >= deadline) return;
    say(`Shrinking seed ${failure.history.seed}, for "${kind}"`);
    report(await shrink(failure, attempt, deadline), world.folder);
  }
}

async function main(folder) {
  requireDocumentedStops();
  const histories = chosenHistories();
  const counts = new Map();
  const count = (what) => counts.set(what, (counts.get(what) ?? 0) + 1);
  const writers = startWriters();
  copyBuild(join(folder, 'build'), BREAKAGES[flags.break]);
  say(`Starting Kafka, Postgres, a registry and the Cosmos DB stand-in in ${folder}`);
  const servers = await startServers(folder);
  const product = await loadProduct(join(folder, 'build'), folder, servers);
  try {
    const world = { folder, servers, writers, product, count };
    say(`Running ${histories.length} histories`);
    const failures = await runAll(histories, world);
    for (const what of [...counts.keys()].sort())
      console.log(`${String(counts.get(what)).padStart(6)}  ${what}`);
    say(`${counts.get('history')} histories, ${failures.length} failed`);
    if (flags.break) {
      const wrong = failures.filter(({ finding }) => finding.kind === 'wrong rows');
      await shrinkEachKind(wrong.slice(0, 1), world);
      say(
        `Without ${flags.break}, ${wrong.length} histories had wrong rows: ${wrong.length > 0 ? 'passed' : 'FAILED'}`,
      );
      return wrong.length > 0;
    }
    await shrinkEachKind(failures, world);
    return failures.length === 0;
  } finally {
    await product.close();
    await Promise.all([writers.stop(), servers.stop()]);
  }
}

// Exiting ends the writers, and each server has a watcher that ends it.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
const folder = mkdtempSync(join(tmpdir(), 'tailrace-histories-'));
const passed = await main(folder).catch((error) => console.error(error));
if (passed) rmSync(folder, { recursive: true, force: true });
else console.error(`The log and the failed histories are kept in ${folder}.`);
process.exit(passed ? 0 : 1);
