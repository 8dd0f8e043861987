import { TailraceError } from '#libs/core/errors';
import { Option, type Command } from 'commander';
import { examples } from '../examples.js';
import { onConfig, parseCount, parseDuration, parseVersion } from '../flags.js';
import type { OperateOptions, Operation } from '../operate/session.js';
import type { Filter } from '../project.js';

/** An action that loads its code only when it runs. */
export function action<Flags extends object>(
  load: () => Promise<(operation: Operation, flags: Flags) => Promise<number | void>>,
  options?: OperateOptions,
): (file: string, flags: Flags) => Promise<void> {
  return async (file, flags) => {
    const [{ operate }, command] = await Promise.all([import('../operate/session.js'), load()]);
    await operate(file, flags as Filter, (operation) => command(operation, flags), options);
  };
}

export function register(program: Command): void {
  onConfig(program, 'check', 'test connections, permissions, keys and types, without writing data')
    .option('--json', 'print JSON Lines')
    .addHelpText(
      'after',
      examples(
        ['Check everything in tailrace.yaml', 'check'],
        ['Check one pipeline of another config', 'check production.yaml --pipeline customers'],
      ),
    )
    .action(action(async () => (await import('../operate/check.js')).check, { fresh: true }));

  onConfig(program, 'status', 'show the state, lag and rate of each pipeline and sink')
    .option('--json', 'print JSON')
    .option('--watch', 'print it again every second')
    .addOption(new Option('--check', 'exit with 1 if anything is stopped or held').conflicts('watch'))
    .addHelpText(
      'after',
      examples(
        ['Watch a first load', 'status --watch'],
        ['Read one pipeline from a script', 'status --pipeline customers --json'],
        ['Fail a scheduled job if a person is needed', 'status --check'],
      ),
    )
    .action(action(async () => (await import('../operate/status.js')).status, { mayBeEmpty: true }));

  onConfig(program, 'wait', 'wait until the targets hold a version of their source')
    .option('--version <n>', "the version (default: the source's newest)", parseVersion)
    .option('--timeout <time>', 'give up after this long, such as 30s or 10m', parseDuration)
    .option('--json', 'print JSON')
    .addHelpText(
      'after',
      examples(
        ['After a job has written the table', 'wait --pipeline customers --timeout 10m'],
        ['Wait for one version in one target', 'wait --pipeline customers --sink app --version 42'],
      ),
    )
    .action(action(async () => (await import('../operate/wait.js')).wait, { fresh: true }));

  onConfig(program, 'verify', 'compare each sink with its source by value')
    .option('--repair', 'repair the missing and different rows')
    .option('--prune', 'with --repair: also delete the extra rows')
    .option('--samples <n>', 'how many rows of each kind to show', parseCount, 5)
    .option('--json', 'print JSON Lines')
    .addHelpText(
      'after',
      examples(
        ['Find missing, different and extra rows; exits with 1 if there are any', 'verify'],
        ['Write the missing and different rows again', 'verify --pipeline customers --repair'],
        [
          'Also delete the rows that the source does not have',
          'verify --pipeline customers --repair --prune',
        ],
      ),
    )
    .hook('preAction', (command) => {
      const { prune, repair } = command.opts();
      if (prune && !repair)
        throw new TailraceError('USAGE_PRUNE', '--prune deletes rows as part of a repair. Add --repair.');
    })
    .action(action(async () => (await import('../operate/verify.js')).verify, { fresh: true }));

  onConfig(program, 'resync', 'compare a source with its latest topic, and publish the differences', {
    sinks: false,
  })
    .option('--allow-deletes', 'skip the delete guard, however many rows are deleted')
    .option('--no-wait', 'return once the request is recorded')
    .addHelpText(
      'after',
      examples(['Resync a pipeline and wait for the result', 'resync --pipeline customers']),
    )
    .action(action(async () => (await import('../operate/requests.js')).resync));

  onConfig(program, 'pause', 'pause pipelines or sinks on all replicas, until they are resumed')
    .addHelpText(
      'after',
      examples(
        ['Pause a whole pipeline', 'pause --pipeline customers'],
        ['Pause one sink, for maintenance on its database', 'pause --pipeline customers --sink app'],
      ),
    )
    .action(action(async () => (await import('../operate/requests.js')).pause));

  onConfig(program, 'resume', 'resume pipelines or sinks, and retry stopped ones now')
    .option('--allow-deletes', 'approve the deletes that the delete guard is holding')
    .option('--accept-gap', 'let a sink continue although it has missed changes')
    .addHelpText(
      'after',
      examples(
        ['Undo a pause, or retry after fixing an error', 'resume --pipeline customers'],
        ['Approve a mass delete', 'resume --pipeline customers --allow-deletes'],
      ),
    )
    .action(action(async () => (await import('../operate/requests.js')).resume));

  onConfig(
    program,
    'drop',
    "remove a pipeline's or a sink's topics, groups and state, and no row of a target",
  )
    .option('--yes', 'do not ask')
    .addHelpText(
      'after',
      examples(
        ['Remove a pipeline, in the config or not', 'drop --pipeline customers'],
        ['Remove one sink, from a script', 'drop --pipeline customers --sink app --yes'],
      ),
    )
    .action(async (file: string, flags: Filter) => {
      const [{ operate }, { drop }] = await Promise.all([
        import('../operate/session.js'),
        import('../operate/drop.js'),
      ]);
      // The names need not be in the config, so they do not narrow it.
      await operate(file, {}, (operation) => drop(operation, flags), { mayBeEmpty: true });
    });

  onConfig(program, 'types', "print TypeScript types of a pipeline's rows, for subscribers", { sinks: false })
    .addHelpText(
      'after',
      examples(['Write the types of one pipeline to a file', 'types --pipeline customers > src/rows.ts']),
    )
    .action(action(async () => (await import('../operate/types.js')).types));

  const parked = program
    .command('parked')
    .description('list, retry or discard the rows that targets refused')
    .addHelpText(
      'after',
      examples(
        ['List the parked rows and why each was refused', 'parked'],
        ['Retry them after fixing the cause', 'parked retry'],
      ),
    );
  const listing = (command: Command): Command =>
    command
      .option('--json', 'print JSON Lines')
      .option('--limit <n>', 'the most to print for each (default: 50, or all with --json)', parseCount);
  listing(onConfig(parked, 'list', 'list the parked rows with their reasons', { isDefault: true }))
    .addHelpText(
      'after',
      examples(['Save every parked row of one sink', 'parked list --sink app --json > parked.jsonl']),
    )
    .action(action(async () => (await import('../operate/parked.js')).list));
  onConfig(parked, 'retry', 'retry the parked rows now')
    .addHelpText(
      'after',
      examples(['Retry the rows of one sink', 'parked retry --pipeline customers --sink app']),
    )
    .action(action(async () => (await import('../operate/parked.js')).retry));
  onConfig(parked, 'discard', 'stop retrying parked rows, and forget them')
    .option(
      '--key <key>',
      'a key as "parked list" prints it; may be repeated',
      (key, keys: string[] = []) => [...keys, key],
    )
    .option('--all', 'every parked row')
    .addHelpText(
      'after',
      examples(
        ['Discard one row', 'parked discard --pipeline customers --key \'{"id":7}\''],
        ['Discard all the rows of one sink', 'parked discard --pipeline customers --sink app --all'],
      ),
    )
    .action(action(async () => (await import('../operate/parked.js')).discard));
  listing(
    onConfig(parked, 'rejected', 'list input that never became an event: null keys, malformed lines', {
      sinks: false,
    }),
  )
    .addHelpText(
      'after',
      examples(['List the rejected input of one pipeline', 'parked rejected --pipeline customers']),
    )
    .action(action(async () => (await import('../operate/parked.js')).rejected));
}
