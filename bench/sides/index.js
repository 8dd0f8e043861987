// A side is one way to do the job. `start(jobs, context)` returns:
//
//   pids          its processes, by name
//   follow(job)   starts following a table from version 1; left out by a side that cannot
//   load(job)     is told that a table, or for a side that cannot follow, its changes, can be read
//   release(job)  the job is over
//   stop()
//
// A side reads a job's table at `job.lake` and writes to `job.url`. `once(jobs, context)` runs it as a scheduled job.
import { peer } from './peer.js';
import { postgres } from './postgres.js';
import { spark } from './spark.js';
import { tailrace } from './tailrace.js';

export const SIDES = {
  tailrace: { label: 'Tailrace', ...tailrace(['run']) },
  services: { label: 'Tailrace, a process per service', ...tailrace(['source', 'compactor', 'sink']) },
  commit: { label: 'Tailrace, consistency: commit', ...tailrace(['run'], { consistency: 'commit' }) },
  spark: { label: 'Spark', ...spark('collect') },
  staged: { label: 'Spark, staged', ...spark('staged') },
  peer: { label: 'Light peer', ...peer },
  postgres: { label: 'Postgres alone', ...postgres },
};
