import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { childrenOf } from '../usage.js';
import { runToEnd, startChild } from './child.js';

const CLI = join(import.meta.dirname, '../../bin/tailrace.js');
/** As often as Spark's streams look for a commit. */
const POLL_INTERVAL = '10ms';

/** The built command line, with one pipeline for each job. They are all there from the start. `sink` adds keys to their sinks. */
export function tailrace(commands, sink = {}) {
  return {
    once(jobs, context) {
      const args = [
        ...context.options.nodeArgs,
        CLI,
        'run',
        '--once',
        writeConfig(jobs, { ...context, sink }),
      ];
      return runToEnd(process.execPath, args, { signal: context.signal });
    },

    start(jobs, { pollInterval = POLL_INTERVAL, ...context }) {
      const { options, fail } = context;
      const config = writeConfig(jobs, { ...context, pollInterval, sink });
      const onLine = (line) => {
        if (options.verbose || /"level":"?(error|fatal|[56]0)/.test(line)) console.error(line);
      };
      const children = commands.map((command) =>
        startChild(`tailrace ${command}`, process.execPath, [...options.nodeArgs, CLI, command, config], {
          fail,
          onLine,
        }),
      );
      return {
        /** `run` has a child for each service. */
        get pids() {
          return Object.assign(
            {},
            ...children.map(({ pid }, i) => ({ [commands[i]]: pid, ...childrenOf(pid) })),
          );
        },
        follow() {},
        load() {},
        release() {},
        stop: () => Promise.all(children.map((child) => child.stop())),
      };
    },
  };
}

/** A job's `pipeline` replaces keys of the usual one. */
function writeConfig(jobs, { stack, folder, options, pollInterval, sink }) {
  const pipelineOf = ({ name, source, lake, url, pipeline }) => [
    name,
    {
      source: { type: 'delta', ...lake, ...(source?.table.latest > 0 && { startFrom: 1 }) },
      key: ['customer_id'],
      ...(pollInterval && { pollInterval }),
      sinks: { app: { type: 'postgres', url, table: 'customer_profiles', ...sink } },
      ...pipeline,
    },
  ];
  const config = join(folder, 'tailrace.yaml');
  const settings = {
    kafka: { brokers: [stack.env.KAFKA_BROKERS] },
    schemaRegistry: { url: stack.env.SCHEMA_REGISTRY_URL },
    ...options.config,
    topics: { prefix: jobs[0].name, ...options.config?.topics },
    pipelines: Object.fromEntries(jobs.map(pipelineOf)),
  };
  writeFileSync(config, stringify(settings, { aliasDuplicateObjects: false }));
  return config;
}
