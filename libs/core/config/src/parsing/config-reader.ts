import { pinSecrets } from '#libs/core/errors';
import { dirname, resolve } from 'node:path';
import { z, type ZodType } from 'zod';
import {
  isWildcard,
  type Config,
  type EndpointConfig,
  type PipelineConfig,
  type SinkConfig,
} from '../config.js';
import { text } from '../fields.js';
import { Names } from '../names.js';
import type { PluginCatalog } from '../plugin.js';
import { allowRereading } from '../rereading.js';
import * as settings from '../settings.js';
import { readEntry, type Tables } from './entry-reader.js';
import { consistencyProblem } from './consistency.js';
import { readPart, type Part, type PartContext } from './part.js';
import { withPemText } from './pem.js';
import { configError, type Problem } from './problems.js';
import { entriesOf, find, only, pathText, without, type Path, type Tree } from './tree.js';
import type { Lookup } from './variables.js';
import { optionsForTable, WILDCARD_KEYS } from './wildcards.js';

/** The top-level keys besides `pipelines`. */
export const sections = {
  kafka: settings.kafkaSettings,
  schemaRegistry: settings.registrySettings,
  catalog: settings.catalogSettings,
  topics: settings.topicSettings,
  limits: settings.limitSettings,
  http: settings.httpSettings,
  console: settings.consoleSettings,
};

const SECTIONS = [...Object.keys(sections), 'pipelines'];
/** Such a top-level key only holds anchors. It is read where an alias brings it in, and nowhere else. */
export const SHARED_SETTINGS = /^x-/;
const SINK_KEYS = Object.keys(settings.sinkSettings.shape);
const THROTTLE_KEYS = Object.keys(settings.sinkSettings.shape.throttle.unwrap().shape);

/** Completes a part's value from the files that it names. */
type Finish<T> = (value: T, refuse: (path: Path, fix: string) => void) => void;

type ClientSettings = { tls?: boolean | settings.TlsSettings; auth?: object };

/** Turns the tree into a `Config`, going on after each mistake so that all are reported together. */
export class ConfigReader {
  private readonly problems: Problem[] = [];
  private readonly names = new Names();
  private readonly folder: string;
  private readonly lookup: Lookup;
  private catalog: Config['catalog'];

  constructor(
    private readonly root: Tree,
    private readonly file: string,
    private readonly plugins: PluginCatalog,
    private readonly newLookup: () => Lookup,
  ) {
    this.lookup = newLookup();
    this.folder = dirname(file);
  }

  read({ mayBeEmpty = false }: { mayBeEmpty?: boolean } = {}): Config {
    if (!(this.root.value instanceof Map)) {
      this.refuse([], 'this is not a Tailrace config. Begin with "pipelines:", or run "tailrace init"');
      throw configError(this.file, this.problems);
    }
    const shared = [...this.root.value.keys()].filter((key) => SHARED_SETTINGS.test(key));
    this.now([], z.strictObject({}), without(this.root, ...SECTIONS, ...shared), {
      '': [...SECTIONS, 'x-NAME (for anchors)'],
    });
    const limits = this.now(['limits'], sections.limits);
    if (limits?.scratchFolder) limits.scratchFolder = resolve(this.folder, limits.scratchFolder);
    if (entriesOf(this.root).has('catalog'))
      this.catalog = this.later(
        ['catalog'],
        sections.catalog,
        undefined,
        undefined,
        this.followPaths('catalog'),
      );
    const config = {
      file: this.file,
      folder: this.folder,
      ...this.cluster(),
      catalog: this.catalog,
      topics: this.now(['topics'], sections.topics),
      limits,
      http: this.now(['http'], sections.http),
      console: this.later(['console'], sections.console),
      ...this.entries(),
    };
    if (
      !mayBeEmpty &&
      this.problems.length === 0 &&
      config.pipelines.length + config.wildcards.length === 0
    ) {
      this.refuse(['pipelines'], 'the config has no pipeline. Add one, or run "tailrace init"');
    }
    if (this.problems.length > 0) throw configError(this.file, this.problems);
    return config as Config;
  }

  private cluster(): Pick<Config, 'kafka' | 'schemaRegistry'> {
    const [hasKafka, hasRegistry] = ['kafka', 'schemaRegistry'].map((key) => entriesOf(this.root).has(key));
    if (hasKafka !== hasRegistry) {
      const [present, absent] = hasKafka ? ['kafka', 'schemaRegistry'] : ['schemaRegistry', 'kafka'];
      this.refuse([present], `"${absent}" is missing. Give both, or leave both out to use the local stack`);
    }
    return {
      kafka: hasKafka ? this.client('kafka', sections.kafka) : undefined,
      schemaRegistry: hasRegistry ? this.client('schemaRegistry', sections.schemaRegistry) : undefined,
    };
  }

  private client<T extends ClientSettings>(name: string, schema: ZodType<T>): T | undefined {
    return this.now([name], schema, undefined, undefined, this.followPaths(name));
  }

  /** A client is not told the config's folder, so the paths in its settings are followed here. */
  private followPaths(name: string): Finish<ClientSettings> {
    return (client, refuse) => {
      if (typeof client.tls === 'object')
        client.tls = withPemText(client.tls, this.folder, (key, fix) => refuse([name, 'tls', key], fix));
      const auth: { certificate?: string; tokenFile?: string } = client.auth ?? {};
      for (const key of ['certificate', 'tokenFile'] as const)
        if (auth[key]?.includes('-----BEGIN') === false) auth[key] = resolve(this.folder, auth[key]);
    };
  }

  private entries(): Pick<Config, 'pipelines' | 'wildcards'> {
    const entries = this.named(['pipelines'], 'pipeline').map((name) => {
      const path = ['pipelines', name];
      this.refuse(path, this.names.claim(name));
      for (const sink of this.named([...path, 'sinks'], 'sink'))
        this.refuse([...path, 'sinks', sink], this.names.claim(name, sink));
      return readEntry(this.at(path), {
        lookup: this.lookup,
        folder: this.folder,
        sinkPlugins: this.plugins.sinks,
        pipeline: (tree, tables) => this.pipeline(name, tree, tables),
        settings: (at, schema, tree) => this.now([...path, ...at], schema, tree),
        refuse: (at, fix) => this.refuse([...path, ...at], fix),
      });
    });
    return { pipelines: entries.filter((each) => !isWildcard(each)), wildcards: entries.filter(isWildcard) };
  }

  private pipeline(name: string, tree: Tree, tables: Tables): PipelineConfig {
    const path = ['pipelines', name];
    const otherKeys = ['source', 'sinks', ...WILDCARD_KEYS];
    const own = this.now(path, settings.pipelineSettings, without(tree, ...otherKeys), { '': otherKeys });
    const sourcePath = [...path, 'source'];
    let source: EndpointConfig | undefined;
    if (entriesOf(tree).has('source'))
      source = this.endpoint(sourcePath, 'sources', this.at(sourcePath), { '': ['type'] }, tables.source);
    else if (tree.value instanceof Map)
      this.refuse(sourcePath, 'this key is missing. Add it, such as { type: delta, path: ./lake/customers }');
    const sinks = [...entriesOf(entriesOf(tree).get('sinks'))].map(([sink, written]) =>
      this.sink(name, sink, written, tables.sinks),
    );
    for (const sink of sinks)
      this.refuse(
        [...path, 'sinks', sink.name, 'consistency'],
        consistencyProblem(this.plugins, source, sink),
      );
    return { ...own, name, source, sinks } as PipelineConfig;
  }

  private sink(pipeline: string, name: string, tree: Tree, table: string | undefined): SinkConfig {
    const path = ['pipelines', pipeline, 'sinks', name];
    const entries = entriesOf(tree);
    const shared = new Map([...entries].filter(([key]) => SINK_KEYS.includes(key)));
    const own = new Map([...entries].filter(([key]) => !SINK_KEYS.includes(key)));
    const throttle = entries.get('throttle');
    if (throttle) {
      const rest = without(throttle, ...THROTTLE_KEYS);
      shared.set('throttle', only(throttle, ...THROTTLE_KEYS));
      if (entriesOf(rest).size > 0) own.set('throttle', rest);
    }
    const { line } = tree;
    const otherKeys = { '': ['type', ...SINK_KEYS], throttle: THROTTLE_KEYS };
    const endpoint = this.endpoint(path, 'sinks', { line, value: own }, otherKeys, table);
    return {
      ...this.now(path, settings.sinkSettings, { line, value: shared }),
      ...endpoint,
      name,
    } as SinkConfig;
  }

  private endpoint(
    path: Path,
    kind: 'sources' | 'sinks',
    tree: Tree,
    otherKeys: PartContext['otherKeys'],
    table: string | undefined,
  ): EndpointConfig | undefined {
    const plugins = this.plugins[kind];
    const isPartial = this.plugins.partial?.includes(kind);
    const types = z.object({ type: isPartial ? text : z.enum(plugins.map(({ type }) => type)) });
    const type = this.now(path, types, only(this.at(path), 'type'))?.type;
    if (type === undefined) return undefined;
    const plugin = plugins.find((candidate) => candidate.type === type);
    if (plugin) {
      const schema = table === undefined ? plugin.options : optionsForTable(plugin, table);
      const own = this.later(path, schema, without(tree, 'type'), otherKeys);
      const { catalogKey = '' } = plugin;
      return {
        type,
        options: entriesOf(tree).has(catalogKey)
          ? this.withCatalog([...path, catalogKey], own, table !== undefined)
          : own,
      };
    }
    const options = (): never => {
      throw new Error(`${pathText(path)} is read by another service.`);
    };
    return { type, options };
  }

  private withCatalog(path: Path, own: () => unknown, isListed: boolean): () => unknown {
    const { catalog } = this;
    if (!catalog)
      this.refuse(
        path,
        'a name needs a catalog. Add "catalog: { type: unity, url: …, auth: … }" at the top level',
      );
    return () => ({ ...(own() as object), catalog: catalog!(), ...(isListed && { isListed }) });
  }

  /** The names under `pipelines` or `sinks`. */
  private named(path: Path, what: string): string[] {
    const { value } = this.at(path);
    if (value instanceof Map) return [...value.keys()];
    if (!Array.isArray(value) || value.length > 0) {
      this.refuse(
        path,
        `write each ${what} under a name of its own, as "my-${what}:" with no dash before it`,
      );
    }
    return [];
  }

  /** A block that is absent or blank counts as one with no keys. */
  private at(path: Path): Tree {
    const { node, line } = find(this.root, path);
    return node && node.value !== null ? node : { line, value: new Map() };
  }

  /** A part that every service needs. */
  private now<T>(
    path: Path,
    schema: ZodType<T>,
    tree?: Tree,
    otherKeys?: PartContext['otherKeys'],
    finish?: Finish<T>,
  ): T | undefined {
    const { value, unset } = this.part(path, schema, tree, otherKeys, finish);
    this.problems.push(...unset);
    return value;
  }

  /** A part whose unset variables matter only to the service that asks for it. */
  private later<T>(
    path: Path,
    schema: ZodType<T>,
    tree?: Tree,
    otherKeys?: PartContext['otherKeys'],
    finish?: Finish<NoInfer<T>>,
  ): () => T {
    const { value, mistakes, unset } = this.part(path, schema, tree, otherKeys, finish);
    return () => {
      if (mistakes.length + unset.length > 0) throw configError(this.file, [...mistakes, ...unset]);
      return value as T;
    };
  }

  private part<T>(
    path: Path,
    schema: ZodType<T>,
    tree: Tree = this.at(path),
    otherKeys?: PartContext['otherKeys'],
    finish?: Finish<T>,
  ): Part<T> {
    const read = (lookup: Lookup): Part<T> => {
      const part = readPart(tree, schema, { path, lookup, otherKeys });
      if (part.value) finish?.(part.value, (at, fix) => part.mistakes.push(this.problem(at, fix)));
      return part;
    };
    const readAgain = (): T | undefined => {
      const { value, mistakes, unset } = read(this.newLookup());
      if (mistakes.length + unset.length > 0) throw configError(this.file, [...mistakes, ...unset]);
      return value;
    };
    const owner = {};
    const first = pinSecrets(owner, () => read(this.lookup));
    allowRereading(first.value, () => pinSecrets(owner, readAgain));
    this.problems.push(...first.mistakes);
    return first;
  }

  private refuse(path: Path, fix: string | undefined): void {
    if (fix) this.problems.push(this.problem(path, fix));
  }

  private problem(path: Path, text: string): Problem {
    return { line: find(this.root, path).line, key: pathText(path), text };
  }
}
