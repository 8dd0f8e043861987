// A config that exists, and adding to it. Text is only ever inserted, so all that the user wrote stays byte for byte.
import { loadConfig, parseConfig, readTextFile } from '#libs/core/config';
import { hasCode, messageOf, TailraceError } from '#libs/core/errors';
import { decodeText, encodeLike } from '#libs/core/text';
import { randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { isAlias, isMap, parse, parseDocument, type Document, type ParsedNode, type YAMLMap } from 'yaml';
import { plugins } from '../plugins.js';

/** Every value is text, as it was written. */
const AS_WRITTEN = { schema: 'failsafe', merge: true, uniqueKeys: false, logLevel: 'silent' } as const;

export type Block = Record<string, unknown>;

/** The parts of a config that `init` goes by, with aliases written out and variables left as they are. */
export interface Written {
  catalog?: Block;
  pipelines?: Record<string, { source?: Block; exclude?: string | string[]; sinks?: Record<string, Block> }>;
}

export class ConfigFile {
  private constructor(
    readonly path: string,
    private readonly bytes: Buffer,
    private text: string,
  ) {}

  /** Throws the config's own mistakes. */
  static read(path: string): ConfigFile {
    const load = (): unknown => {
      const isBlank = !/^\s*[^#\s]/m.test(readTextFile(path) ?? path);
      return isBlank || loadConfig(path, plugins, { mayBeEmpty: true });
    };
    requireValid(load, path);
    const bytes = fs.readFileSync(path);
    return new ConfigFile(path, bytes, decodeText(bytes, { name: path }));
  }

  get written(): Written {
    // The loader has bounded what the aliases come to.
    return (this.document.toJS({ maxAliasCount: -1 }) || {}) as Written;
  }

  /** The anchor that a block merges in with `<<`, if it is one that a new pipeline can use too. */
  mergedAnchor(path: string[]): { anchor: string; ownKeys: string[] } | undefined {
    const { document } = this;
    const [pipelines, block] = [document.get('pipelines'), document.getIn(path)];
    if (!isMap(pipelines) || pipelines.flow || !isMap(block)) return undefined;
    const { items } = block as YAMLMap.Parsed;
    const merge = items.find(({ key }) => this.text.startsWith('<<', key.range[0]));
    if (!isAlias(merge?.value)) return undefined;
    return {
      anchor: merge.value.source,
      ownKeys: items.filter((it) => it !== merge).map(({ key }) => String(key)),
    };
  }

  /** Adds one key with its block, given as lines that are indented by two, at the top level or under `pipelines`. */
  add(parent: 'pipelines' | undefined, lines: string[]): void {
    const root = this.document.contents;
    if (!isMap(root)) return this.insertBlock(this.text.length, 0, parent ? under(parent, lines) : lines);
    if (!parent) return this.addTo(root, lines);
    const pair = root.items.find(({ key }) => String(key) === parent);
    if (!pair) return this.addTo(root, under(parent, lines));
    const { key, value } = pair;
    if (isMap(value) && (value.items.length > 0 || root.flow)) return this.addTo(value, lines, key);
    if (root.flow || isAlias(value)) throw this.cannotAdd();
    // It is blank, or a spelling of nothing such as `{}`.
    if (value) this.text = this.text.slice(0, value.range[0]) + this.text.slice(value.range[1]);
    this.insertBlock(this.lineEnd(key.range[1]), this.columnOf(key) + 2, lines);
  }

  save(): void {
    try {
      requireValid(() => parseConfig(this.text, this.path, plugins));
    } catch (error) {
      throw this.cannotAdd(` It would then be refused: ${messageOf(error)}`);
    }
    if (!fs.readFileSync(this.path).equals(this.bytes)) throw this.cannotAdd(' It was changed meanwhile.');
    writeWhole(this.path, encodeLike(this.text, this.bytes));
  }

  private get document(): Document.Parsed {
    return parseDocument(this.text.replace(/\r(?!\n)/g, '\n'), AS_WRITTEN);
  }

  private addTo(map: YAMLMap.Parsed, lines: string[], ownKey?: ParsedNode): void {
    const last = map.items.at(-1);
    if (map.flow) {
      const at = last ? (last.value ?? last.key).range[1] : map.range[0] + 1;
      const member = JSON.stringify(parse(lines.join('\n'))).slice(1, -1);
      this.text = `${this.text.slice(0, at)}${last ? ', ' : ''}${member}${this.text.slice(at)}`;
      return;
    }
    const column = this.columnOf(last!.key);
    const step = ownKey ? column - this.columnOf(ownKey) : 2;
    const spaced = lines.map((line) =>
      line.replace(/^(?: {2})+/, (indent) => ' '.repeat((indent.length / 2) * step)),
    );
    const isSetApart = map.items.length > 1 && /^\s*$/.test(this.lineBefore(last!.key.range[0]));
    this.insertBlock(this.blockEnd(last!.key, column), column, isSetApart ? ['', ...spaced] : spaced);
  }

  /** After the last line that is indented below the key. A comment that is not belongs to what follows. */
  private blockEnd(key: ParsedNode, column: number): number {
    let end = this.lineEnd(key.range[1]);
    for (let start = end; start < this.text.length;) {
      const line = this.text.slice(start, (start = this.lineEnd(start)));
      const indent = line.search(/\S/);
      if (indent > column || /^\s*[\]}]/.test(line)) end = start;
      else if (indent >= 0 && line[indent] !== '#') break;
    }
    return end;
  }

  private insertBlock(at: number, column: number, lines: string[]): void {
    const lineBreak = /\r\n|\r|\n/.exec(this.text)?.[0] ?? '\n';
    const before = this.text.slice(0, at);
    const block = lines.map((line) => (line && ' '.repeat(column)) + line + lineBreak).join('');
    this.text = before + (/[^\r\n]$/.test(before) ? lineBreak : '') + block + this.text.slice(at);
  }

  /** Past the line's break. */
  private lineEnd(offset: number): number {
    return offset + /^[^\r\n]*(?:\r\n?|\n)?/.exec(this.text.slice(offset))![0].length;
  }

  private linesUpTo(offset: number): string[] {
    return this.text.slice(0, offset).split(/\r\n?|\n/);
  }

  private lineBefore(offset: number): string {
    return this.linesUpTo(offset).at(-2) ?? '';
  }

  private columnOf(key: ParsedNode): number {
    return /^ */.exec(this.linesUpTo(key.range[0]).at(-1)!)![0].length;
  }

  private cannotAdd(why: string = ''): TailraceError {
    return new TailraceError(
      'USAGE_FILE_EXISTS',
      `${this.path} is unchanged, as the pipeline cannot be added to it. Write it to another file with --output, and copy it over.${why}`,
    );
  }
}

function under(key: string, lines: string[]): string[] {
  return [`${key}:`, ...lines.map((line) => `  ${line}`)];
}

/** The secrets of a config's Kafka need not be at hand to add to it. */
export function requireValid(load: () => unknown, file?: string): void {
  try {
    load();
  } catch (error) {
    if (hasCode(error, 'CONFIG_UNSET_VARIABLE')) return;
    if (!file || !(error instanceof TailraceError)) throw error;
    const reason = `${file} exists, and is no config to add to. Fix it, choose another file with --output, or replace it with --force. ${error.message}`;
    throw new TailraceError('USAGE_FILE_EXISTS', reason);
  }
}

/** A reader sees the old file or the new one. A link stays a link, and the permissions stay. */
export function writeWhole(path: string, data: string | Buffer): void {
  const old = fs.statSync(path, { throwIfNoEntry: false });
  const real = old ? fs.realpathSync(path) : path;
  const temporary = join(dirname(real), `.${basename(real)}.${randomUUID()}`);
  try {
    if (old) fs.accessSync(real, fs.constants.W_OK);
    else fs.mkdirSync(dirname(real), { recursive: true });
    fs.writeFileSync(temporary, data, { mode: old?.mode, flush: true });
    if (old) fs.chmodSync(temporary, old.mode);
    if (old && process.getuid?.() === 0) fs.chownSync(temporary, old.uid, old.gid);
    fs.renameSync(temporary, real);
  } catch (error) {
    fs.rmSync(temporary, { force: true });
    const reason = `${path} cannot be written (${messageOf(error)}). Let this user write it and its folder, or choose another with --output.`;
    throw new TailraceError('CONFIG_UNWRITABLE', reason);
  }
}
