import type { Command } from 'commander';
import { examples } from '../examples.js';
import { onConfig, parseCount } from '../flags.js';
import type { Filter } from '../project.js';

export function register(program: Command): void {
  onConfig(program, 'plan', 'show what a run would do to each target, and change nothing')
    .option('--samples <n>', 'how many rows of each kind to show', parseCount, 5)
    .option('--json', 'print JSON Lines')
    .addHelpText(
      'after',
      examples(
        ['See what an edited config would do; exits with 1 if a run would stop or hold', 'plan'],
        ['See more of what a held commit would delete', 'plan --pipeline customers --samples 50'],
      ),
    )
    .action(async (file: string, flags: Filter & { samples: number }) => {
      const [{ operate }, { plan }] = await Promise.all([
        import('../operate/session.js'),
        import('../operate/plan.js'),
      ]);
      await operate(file, flags, (operation) => plan(operation, flags), { fresh: true });
    });

  onConfig(program, 'why', "tell one row's story, from the source to each target")
    .requiredOption('--key <key>', 'its value, or for several columns a JSON object')
    .option('--json', 'print JSON, with whole values')
    .addHelpText(
      'after',
      examples(
        ['Find out why a row is missing', 'why --pipeline customers --key C00007'],
        ['Give a key of two columns', 'why --pipeline orders --key \'{"region":"EU","id":7}\''],
      ),
    )
    .action(async (file: string, flags: Filter & { key: string }) => {
      const [{ operate }, { why }] = await Promise.all([
        import('../operate/session.js'),
        import('../operate/why.js'),
      ]);
      await operate(file, flags, (operation) => why(operation, flags));
    });
}
