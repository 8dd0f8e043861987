import { collectNames, DEFAULT_CONFIG } from '#libs/engine/host/process';
import type { Command } from 'commander';
import { examples } from '../examples.js';
import type { InitFlags } from '../init/init.js';

export function register(program: Command): void {
  program
    .command('init')
    .description(
      'write a commented config for a source and a target, or add them to the config, and propose a key',
    )
    .argument(
      '<source>',
      'a Delta table, a folder of tables, or files, here or at an abfss://, wasbs://, az:// or s3:// location; CATALOG.SCHEMA.TABLE or CATALOG.SCHEMA.*; or a Cosmos DB container, as https://ACCOUNT/DATABASE/CONTAINER',
    )
    .argument(
      '[target]',
      'a postgres:// URL or "host=… dbname=…", a Cosmos DB https:// endpoint, synapse://SERVER/DATABASE, or "postgres", "cosmos", "synapse" or "delta:PATH" (default: the database in the config, or else "postgres")',
    )
    .option('--key <columns>', 'the key, instead of the proposed one', collectNames)
    .option('--output <file>', 'the config to write, or to add to', DEFAULT_CONFIG)
    .option('--force', 'replace the file if it exists, instead of adding to it')
    .addHelpText(
      'after',
      examples(
        [
          'Sync a table to the Postgres in DATABASE_URL, or to that of the local stack',
          'init ./lake/customers',
        ],
        [
          'Name the database and the key',
          'init ./lake/orders postgres://app@localhost/shop --key region,order_id',
        ],
        ['Follow every table of a schema in Unity Catalog', "init 'main.gold.*'"],
        ['Load the CSV, JSON or Parquet files of a folder', 'init ./landing/events'],
        [
          'Copy a table in S3 to a local Delta table',
          'init s3://lake/orders delta:./orders --output orders.yaml',
        ],
      ),
    )
    .action(async (source: string, target: string | undefined, flags: InitFlags) =>
      (await import('../init/init.js')).init(source, target, flags),
    );

  program
    .command('schema')
    .description("print the config's JSON Schema, for editors")
    .addHelpText('after', examples(['Refresh the schema after an upgrade', 'schema > tailrace.schema.json']))
    .action(async () => void process.stdout.write((await import('../init/editor-schema.js')).editorSchema()));
}
