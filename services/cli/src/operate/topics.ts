import { kafkaSettings, parseConfig, registrySettings, type Config } from '#libs/core/config';
import { hasCode } from '#libs/core/errors';
import { shutdownSignal } from '#libs/engine/host/process';
import {
  asShellScript,
  asStrimziResources,
  entryWarnings,
  expandSelection,
  OperationContext,
  planProvisioning,
} from '#libs/engine/operations';
import { KafkaContext } from '#libs/engine/pipeline';
import { readFileSync } from 'node:fs';
import { parseDocument } from 'yaml';
import { plugins } from '../plugins.js';
import { configOn, select, type Filter } from '../project.js';
import { Display } from '../run/display.js';

export interface TopicsFlags extends Filter {
  format: 'shell' | 'strimzi' | 'json';
  principal?: string;
  cluster: string;
}

/** Never connected to. They let the config's names and settings be worked out where it names no Kafka. */
const NO_CLUSTER = {
  kafka: kafkaSettings.parse({ brokers: 'unused.invalid:9092' }),
  schemaRegistry: registrySettings.parse({ url: 'http://unused.invalid' }),
};

/** Unlike the other commands, it starts no local stack, and needs neither a broker nor the secrets for one. */
export async function topics(file: string, flags: TopicsFlags): Promise<void> {
  const { log } = new Display();
  const signal = shutdownSignal();
  const { config, warnings } = load(file);
  const kafka = new KafkaContext(config.kafka ? config : { ...config, ...NO_CLUSTER }, log);
  const context = new OperationContext(kafka, plugins);
  signal.addEventListener('abort', () => void kafka.close());
  try {
    const options = { principal: flags.principal, askBroker: config.kafka !== undefined, signal };
    const selection = select(config, flags);
    const pipelines = await expandSelection(context, selection, {
      fresh: true,
      stored: options.askBroker,
      signal,
    });
    const plan = await planProvisioning(context, pipelines, options);
    plan.warnings.unshift(...warnings, ...entryWarnings(kafka, selection).map(({ message }) => message));
    const print = {
      json: () => JSON.stringify(plan, null, 2),
      shell: () =>
        asShellScript(plan, { brokers: config.kafka?.brokers, registryUrl: config.schemaRegistry?.url }),
      strimzi: () =>
        asStrimziResources(plan, {
          cluster: flags.cluster,
          prefix: config.topics.prefix,
          settings: kafka.cluster.settings,
        }),
    };
    for (const warning of plan.warnings) process.stderr.write(`Warning: ${warning}\n`);
    await new Promise((written) => process.stdout.write(`${print[flags.format]()}\n`, written));
  } finally {
    await Promise.all([context.close(), kafka.close()]);
  }
}

function load(file: string): { config: Config; warnings: string[] } {
  try {
    return { config: configOn(file, undefined), warnings: [] };
  } catch (error) {
    if (!hasCode(error, 'CONFIG_UNSET_VARIABLE')) throw error;
    const document = parseDocument(readFileSync(file, 'utf8'));
    for (const block of ['kafka', 'schemaRegistry']) document.delete(block);
    try {
      const config = parseConfig(String(document), file, plugins);
      return { config, warnings: [`The kafka and schemaRegistry blocks are passed over. ${error.message}`] };
    } catch {
      // It has the lines of the user's own file.
      throw error;
    }
  }
}
