// Each workload names the sides that it runs by default, measures one side, and judges the results against its target.
import { measureCommitCost } from './commit-cost.js';
import { measureComparisons } from './comparisons.js';
import { measureDeletionVector, measureNarrowRead } from './lake/bytes-fetched.js';
import { USUAL_DISTANCE } from './lake/route.js';
import { splitTable } from './lake/split-table.js';
import { measureManyTables } from './many-tables.js';
import { measureBacklog, measureIdle, measureLatency, measureOnce } from './measure.js';
import { tableOf } from './tables.js';

const scaled = ({ options }, amount, least = 1) => Math.max(least, Math.round(amount * options.scale));

const loadTable = (context, times = 1) =>
  tableOf({ history: 'load', rows: scaled(context, 1e6, 1000) * times });
const catchUpTable = (context) =>
  tableOf({
    history: 'mixed',
    rows: scaled(context, 1e6, 1000),
    commits: 50,
    changes: scaled(context, 10_000, 10),
  });

const atLeast = (what, value, bound, unit = '×') => ({
  what,
  value,
  unit,
  bound: `at least ${bound}`,
  met: value >= bound,
});
const atMost = (what, value, bound, unit = '×') => ({
  what,
  value,
  unit,
  bound: `at most ${bound}`,
  met: value <= bound,
});
const servicesOf = (byProcess) =>
  Object.keys(byProcess).filter((name) => name !== 'broker' && name !== 'postgres');

/** How many times better Tailrace is than another side, if both ran. */
function better(results, other, figure, bound, what) {
  const ours = results.tailrace ?? results.services;
  return ours && results[other] ? [atLeast(what, results[other][figure] / ours[figure], bound)] : [];
}

/** The same against the light peer, with what the closing table shows. */
function againstPeer(results, figure, bound, { what = "the light peer's speed", startUp = false } = {}) {
  const ours = results.tailrace ?? results.services;
  const unit = figure === 'seconds' ? 's' : 'ms';
  return better(results, 'peer', figure, bound, what).map((verdict) => ({
    ...verdict,
    peer: { theirs: results.peer[figure], ours: ours[figure], unit, startUp },
  }));
}

/** Judges each of Tailrace's sides. */
const forOurs = (judge) => (results) => [results.tailrace, results.services].filter(Boolean).flatMap(judge);

/** The workloads of `comparisons.js`, which judge the same things of whichever comparisons they run. */
const comparing = (times, names) => ({
  sides: ['tailrace'],
  alsoOn: [],
  measure: async (context) => measureComparisons(context, await loadTable(context, times), names),
  judge: forOurs(({ parts }) => [
    ...(parts.verify
      ? [atMost('the time of a load, for verify', parts.verify.seconds / parts.load.seconds, 1)]
      : []),
    ...names.flatMap((name) => [
      ...(name === 'sinkAudit'
        ? []
        : [atMost(`of scratch a row for ${name}`, parts[name].scratchPerRow, 64, ' bytes')]),
      atMost(`peak of ${name}`, Math.max(...Object.values(parts[name].peakMb)), 512, ' MB'),
    ]),
  ]),
});

/** The workloads of `lake/bytes-fetched.js`. */
const fetching = (measure, rows, mostPercent) => ({
  sides: ['tailrace'],
  alsoOn: [],
  measure: (context) => measure(context, scaled(context, rows, 1000)),
  judge: forOurs(({ fetchedBytes, tableBytes }) => [
    atMost("of the table's bytes", (100 * fetchedBytes) / tableBytes, mostPercent, '%'),
  ]),
});

export const WORKLOADS = {
  initialLoad: {
    sides: ['tailrace', 'spark', 'peer', 'postgres'],
    alsoOn: ['services', 'commit'],
    measure: async (context, side) => measureBacklog(context, side, await loadTable(context)),
    judge: (results) => [
      ...better(results, 'spark', 'seconds', 1, "faster than Spark's JDBC write"),
      ...againstPeer(results, 'seconds', 0.8),
    ],
  },

  catchUp: {
    sides: ['tailrace', 'commit', 'spark', 'staged', 'peer', 'postgres'],
    alsoOn: ['services'],
    measure: async (context, side) => measureBacklog(context, side, await catchUpTable(context)),
    judge: (results) => [
      ...better(results, 'spark', 'seconds', 3, 'faster than collect and merge'),
      ...better(results, 'staged', 'seconds', 1, 'faster than the staged job'),
      ...againstPeer(results, 'seconds', 1.1),
      ...(results.tailrace && results.commit
        ? [
            atMost(
              "the default's time, with consistency: commit",
              results.commit.seconds / results.tailrace.seconds,
              1.3,
            ),
          ]
        : []),
    ],
  },

  latencyP99: {
    sides: ['tailrace', 'spark', 'peer'],
    alsoOn: ['services', 'commit', 'staged'],
    async measure(context, side) {
      const perRun = context.options.latencyCommits;
      const commits = perRun * (1 + context.options.runs);
      const rows = scaled(context, 1e6, commits * 100);
      return measureLatency(
        context,
        side,
        await tableOf({ history: 'mixed', rows, commits, changes: 100 }),
        perRun,
      );
    },
    judge: (results) => [
      ...better(results, 'spark', 'p99Ms', 10, 'lower than Spark'),
      ...againstPeer(results, 'p50Ms', 1, { what: "the light peer's speed, at the median" }),
    ],
  },

  distantLoad: {
    sides: ['tailrace', 'peer'],
    alsoOn: ['services', 'postgres'],
    async measure(context, side) {
      const table = await tableOf({ history: 'load', rows: scaled(context, 200_000, 1000) });
      const options = { distance: USUAL_DISTANCE, ...context.options };
      return measureBacklog({ ...context, options }, side, await splitTable(table, 100));
    },
    judge: (results) => againstPeer(results, 'seconds', 1.2),
  },

  idleOnce: {
    sides: ['tailrace', 'peer'],
    alsoOn: [],
    measure: async (context, side) =>
      measureOnce(context, side, await tableOf({ history: 'load', rows: 100 })),
    judge: (results) =>
      againstPeer(results, 'seconds', 0.26, {
        what: "the speed of the light peer's bare start",
        startUp: true,
      }),
  },

  narrowRead: fetching(measureNarrowRead, 470_000, 3),
  deletionVector: fetching(measureDeletionVector, 4.6e6, 5),

  hotKeys: {
    sides: ['tailrace'],
    alsoOn: ['services', 'spark', 'staged', 'peer'],
    measure: async (context, side) =>
      measureBacklog(
        context,
        side,
        await tableOf({ history: 'hot', rows: scaled(context, 5000), commits: 100 }),
      ),
    judge: forOurs(({ rows, writes }) => [atLeast('fewer writes than changes', rows / writes, 10)]),
  },

  tenfold: {
    sides: ['services'],
    alsoOn: ['tailrace'],
    measure: async (context, side) => ({
      parts: {
        catchUp: await measureBacklog(context, side, await catchUpTable(context), 1),
        load: await measureBacklog(context, side, await loadTable(context), 1),
        tenfoldLoad: await measureBacklog(context, side, await loadTable(context, 10), 1),
      },
    }),
    judge: forOurs(({ parts: { catchUp, load, tenfoldLoad } }) => [
      ...servicesOf(load.peakMb).flatMap((name) => [
        atMost(
          `peak of ${name}`,
          Math.max(...[catchUp, load, tenfoldLoad].map((r) => r.peakMb[name])),
          512,
          ' MB',
        ),
        atMost(
          `the memory of ${name} at ten times the rows`,
          tenfoldLoad.peakMb[name] / load.peakMb[name],
          1.25,
        ),
      ]),
      atMost('the time per row at ten times the rows', tenfoldLoad.seconds / load.seconds / 10, 1.3),
    ]),
  },

  smallCommits: {
    sides: ['tailrace'],
    alsoOn: ['services'],
    async measure(context, side) {
      const few = scaled(context, 1000, 5);
      const run = async (commits) =>
        measureBacklog(
          context,
          side,
          await tableOf({ history: 'mixed', rows: few * 100, commits, changes: 10 }),
        );
      return { parts: { few: await run(few), tenfold: await run(few * 10) } };
    },
    judge: forOurs(({ parts: { few, tenfold } }) => [
      atMost('the time per commit at ten times the commits', tenfold.seconds / few.seconds / 10, 1.3),
    ]),
  },

  commitCost: {
    sides: ['services'],
    alsoOn: [],
    async measure(context) {
      const tables = [];
      for (const times of [1, 10])
        tables.push(
          await tableOf({ history: 'scattered', rows: scaled(context, 1e6, 1000) * times, rounds: 33 }),
        );
      const [plain, tenfold] = await measureCommitCost(context, tables, {});
      const [winnerBy, tenfoldWinnerBy] = await measureCommitCost(context, tables, {
        winnerBy: 'updated_at',
      });
      return { parts: { plain, tenfold, winnerBy, tenfoldWinnerBy } };
    },
    judge: forOurs(({ parts }) =>
      [
        [parts.plain, parts.tenfold, ''],
        [parts.winnerBy, parts.tenfoldWinnerBy, ', with winnerBy'],
      ].flatMap(([small, large, how]) => [
        ...Object.entries(large.commitMs).map(([kind, ms]) =>
          atMost(`the time of ${kind} at ten times the rows${how}`, ms / small.commitMs[kind], 1.5),
        ),
        atMost(`peak of source${how}`, large.peakMb.source, 512, ' MB'),
      ]),
    ),
  },

  idle: {
    sides: ['services'],
    alsoOn: ['tailrace'],
    measure: async (context, side) =>
      measureIdle(
        context,
        side,
        await tableOf({ history: 'load', rows: 100 }),
        scaled(context, 50, 2),
        scaled(context, 30, 3),
      ),
    judge: forOurs(({ percentOfCore }) =>
      servicesOf(percentOfCore).map((name) => atMost(`of a core for ${name}`, percentOfCore[name], 3, '%')),
    ),
  },

  manyTables: {
    sides: ['services'],
    alsoOn: ['tailrace'],
    measure: (context, side) =>
      measureManyTables(context, side, scaled(context, 200, 10), scaled(context, 60, 6)),
    judge: forOurs(({ percentOfCore, peakMb, connections, callsPerTableMinute }) => [
      ...servicesOf(percentOfCore).flatMap((name) => [
        atMost(`of a core for ${name}`, percentOfCore[name], 5, '%'),
        atMost(`peak of ${name}`, peakMb[name], 512, ' MB'),
      ]),
      atMost('Postgres connections at the peak', connections, 10, ''),
      atMost('catalog calls a table a minute', callsPerTableMinute, 1, ''),
    ]),
  },

  verify: comparing(1, ['verify', 'verifyWrongRows']),
  resync: comparing(1, ['resync', 'resyncOfEveryRow']),
  audit: comparing(1, ['sourceAudit', 'sinkAudit']),
  tenfoldComparisons: comparing(10, ['verify', 'resync', 'sourceAudit', 'resyncOfEveryRow']),

  largeCommit: {
    sides: ['commit'],
    alsoOn: [],
    async measure(context, side) {
      const rows = scaled(context, 5e6, 1000);
      return measureBacklog(context, side, await tableOf({ history: 'hot', rows, commits: 1 }), 0);
    },
    judge: ({ commit: { peakMb } = { peakMb: {} } }) =>
      servicesOf(peakMb).map((name) => atMost(`peak of ${name}`, peakMb[name], 512, ' MB')),
  },

  overwrite: {
    sides: ['services'],
    alsoOn: [],
    measure: async (context, side) =>
      measureBacklog(
        context,
        side,
        await tableOf({ history: 'overwrite', rows: scaled(context, 5e6, 1000) }),
        0,
      ),
    judge: forOurs(({ peakMb }) => [atMost('peak of source', peakMb.source, 1024, ' MB')]),
  },
};

/** The workloads that compare with Spark. They run by default, and the first verdict of each is its ratio. */
export const HEADLINE = ['initialLoad', 'catchUp', 'latencyP99'];

/** Those that compare with the light peer. */
export const AGAINST_PEER = [...HEADLINE, 'distantLoad', 'idleOnce'];
