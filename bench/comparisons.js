// What it costs to compare a loaded table: by `verify`, by a resync and by the audit. Each is a command, timed from its start.
import { counted } from '#libs/core/errors';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parse, stringify } from 'yaml';
import { withJobs } from './measure.js';
import { withClient } from './target.js';
import { cpuSince, usageOf } from './usage.js';

const CLI = join(import.meta.dirname, '../bin/tailrace.js');
const SAMPLE_EVERY_MS = 100;

/** Loads the table, and then runs each comparison that `names` has. */
export function measureComparisons(context, table, names) {
  return withJobs(context, 'tailrace', table, 1, async ({ jobs: [job], once: load, signal }) => {
    const project = new Project(context, dirname(job.source.path), job.name, table.changes, signal);
    job.source.reveal();
    const began = performance.now();
    await load();
    const seconds = (performance.now() - began) / 1000;
    await job.target.assertEquals(table);

    const rows = table.changes;
    const resync = async (differences) => {
      await project.run(['resync', '--no-wait'], 'recorded');
      return project.run(
        ['source', '--once'],
        `${counted(differences, 'difference')} in ${counted(rows, 'row')}`,
      );
    };
    const comparisons = {
      verify: () => project.run(['verify'], ': equal'),
      async verifyWrongRows() {
        const change = (name) =>
          withClient(job.target.url, (client) =>
            client.query(`UPDATE customer_profiles SET name = ${name} WHERE customer_id LIKE '%99999'`),
          );
        const { rowCount } = await change(`name || '!'`);
        const result = await project.run(['verify'], rowCount > 0 ? `${rowCount} different` : ': equal');
        await change(`rtrim(name, '!')`);
        return result;
      },
      resync: () => resync(0),
      async sourceAudit() {
        project.configure({ audit: { every: '1d' } });
        return project.run(['source', '--once']);
      },
      async sinkAudit() {
        project.configure({ audit: { every: '1d' } });
        return project.run(['sink', '--once']);
      },
      resyncOfEveryRow() {
        project.configure({ audit: undefined, derive: { name: "name || '!'" } });
        return resync(rows);
      },
    };
    project.configure({});
    const parts = { load: { rows, seconds, scratchPerRow: null } };
    for (const name of names) parts[name] = await comparisons[name]();
    return { parts };
  });
}

/** The config that the load has written, with a scratch folder that is watched. */
class Project {
  constructor(context, folder, pipeline, rows, signal) {
    Object.assign(this, { context, pipeline, rows, signal });
    this.path = join(folder, 'tailrace.yaml');
    this.scratch = join(folder, 'scratch');
  }

  configure(changes) {
    const config = parse(readFileSync(this.path, 'utf8'));
    Object.assign(config.pipelines[this.pipeline], changes);
    config.limits = { ...config.limits, scratchFolder: this.scratch };
    writeFileSync(this.path, stringify(config));
  }

  /** Throws unless the command prints `expected`, or without that, unless it succeeds. */
  async run([command, ...flags], expected) {
    const { context, rows, signal } = this;
    const args = [...context.options.nodeArgs, CLI, command, this.path, ...flags];
    const [before, began] = [usageOf(context.stack.pids), performance.now()];
    const child = spawn(process.execPath, args, { signal, stdio: ['ignore', 'pipe', 'pipe'] });
    let output = '';
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
    const peak = { cpuSeconds: 0, peakMb: 0, scratch: 0 };
    const timer = setInterval(() => {
      const now = { ...usageOf({ own: child.pid }).own, scratch: bytesIn(this.scratch) };
      for (const name of Object.keys(peak)) peak[name] = Math.max(peak[name], now[name] || 0);
    }, SAMPLE_EVERY_MS);
    const [status] = await once(child, 'close').finally(() => clearInterval(timer));
    const seconds = (performance.now() - began) / 1000;
    if (expected ? !output.includes(expected) : status !== 0)
      throw new Error(`tailrace ${command} did not end as it should:\n${output}`);
    const cpu = { [command]: peak.cpuSeconds, ...cpuSince(before, context.stack.pids) };
    return {
      rows,
      seconds,
      scratchPerRow: peak.scratch / rows,
      peakMb: { [command]: peak.peakMb },
      cpuMicrosPerRow: Object.fromEntries(
        Object.entries(cpu).map(([name, used]) => [name, (used * 1e6) / rows]),
      ),
    };
  }
}

/** A file or folder may go while it is being counted. */
function bytesIn(folder) {
  try {
    const sizes = readdirSync(folder, { recursive: true }).map(
      (name) => statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0,
    );
    return sizes.reduce((sum, size) => sum + size, 0);
  } catch {
    return 0;
  }
}
