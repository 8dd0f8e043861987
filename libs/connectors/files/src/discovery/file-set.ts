import { TailraceError } from '#libs/core/errors';
import { openStore, type FileInfo, type Store, type StoreContext } from '#libs/platform/storage';
import picomatch from 'picomatch';
import type { FilesOptions } from '../options.js';
import type { Mark } from '../state.js';
import { isLakeData } from './lake-names.js';
import { isTransactionMark, Transactions } from './transactions.js';

export type Format = 'csv' | 'json' | 'parquet';

export interface SourceFile extends FileInfo {
  /** The path from the folder, or the file's own name: its `_file` and the key of its entry. */
  name: string;
  /** Undefined where only its content can tell. */
  format: Format | undefined;
}

const EXTENSIONS = new Map<string, Format>([
  ...['csv', 'tsv', 'psv'].map((extension) => [extension, 'csv'] as const),
  ...['json', 'jsonl', 'ndjson'].map((extension) => [extension, 'json'] as const),
  ...['parquet', 'pq'].map((extension) => [extension, 'parquet'] as const),
]);
const HIDDEN = /(^|\/)([._]|~\$)/;
/** A partition folder's name may start with an underscore. */
const HIDDEN_IN_LAKE = /(^|\/)(\.|~\$|_(?![^/]*=[^/]*\/))/;
const UNFINISHED = /\.(tmp|temp|part|partial|filepart|crdownload|inprogress|_copying_)$/i;
const WILDCARD = /[*?]|\{.*,.*\}/;

/** Oldest first; by path among files of one time. */
export function byAge(a: Mark, b: Mark): number {
  return a.modifiedMs - b.modifiedMs || (a.path < b.path ? -1 : Number(a.path > b.path));
}

/** The files that `path` stands for. */
export class FileSet {
  /** A file that the last listing skipped for its extension. */
  passedOver: string | undefined;
  private readonly format: Format | undefined;
  private readonly matches: ((path: string) => boolean) | undefined;
  private readonly transactions: Transactions;

  private constructor(
    readonly store: Store,
    private readonly options: FilesOptions,
    private readonly glob: string,
  ) {
    this.transactions = new Transactions(store);
    this.format = options.format === 'jsonl' ? 'json' : options.format;
    this.matches = glob ? picomatch(glob.replace(/[()|]/g, '\\$&'), { nonegate: true }) : undefined;
  }

  static async open(options: FilesOptions, context: StoreContext): Promise<FileSet> {
    const names = options.path.split(process.platform === 'win32' ? /[\\/]/ : '/');
    // A query is the storage's to refuse: it holds a signature, not a wildcard.
    const wild = /:\/\/.*\?.*=/.test(options.path) ? -1 : names.findIndex((name) => WILDCARD.test(name));
    const root = wild < 0 ? options.path : wild === 0 ? '.' : `${names.slice(0, wild).join('/')}/`;
    const glob = wild < 0 ? '' : names.slice(wild).join('/');
    return new FileSet(await openStore(root, options.storage, context), options, glob);
  }

  /** Oldest first. With `byExtension`, only the files that the first edition took. */
  async list(byExtension: boolean = false): Promise<SourceFile[]> {
    const single = this.glob || this.options.path.endsWith('/') ? undefined : await this.store.stat('');
    if (single) return [this.named(single, this.options.path.split(/[\\/]/).at(-1)!)];
    const files: SourceFile[] = [];
    const marks: FileInfo[] = [];
    const hidden = byExtension ? HIDDEN : HIDDEN_IN_LAKE;
    this.passedOver = undefined;
    for await (const file of this.store.list('', { recursive: !this.glob || /\/|\*\*/.test(this.glob) })) {
      if (!this.glob && file.path.startsWith('_delta_log/')) {
        throw new TailraceError(
          'CONFIG_FILES_DELTA_TABLE',
          `${this.store.describe('')} is a Delta table, whose files also hold deleted rows. Use type: delta.`,
        );
      }
      if (isTransactionMark(file.path)) marks.push(file);
      if (hidden.test(file.path) || UNFINISHED.test(file.path) || this.matches?.(file.path) === false)
        continue;
      const extension = extensionOf(file.path);
      const own = EXTENSIONS.get(extension);
      const wanted = this.format ? this.glob || own === this.format || ['', 'txt'].includes(extension) : own;
      if (wanted || (!byExtension && isLakeData(file.path, extension)))
        files.push(this.named(file, file.path));
      else this.passedOver ??= file.path;
    }
    return (await this.transactions.committed(files, marks)).sort(byAge);
  }

  private named(file: FileInfo, name: string): SourceFile {
    const format = this.format ?? EXTENSIONS.get(extensionOf(name));
    if (format || isLakeData(name, extensionOf(name))) return { ...file, name, format };
    throw new TailraceError(
      'CONFIG_FILES_FORMAT',
      `The name of ${this.store.describe(file.path)} does not tell its format. Set format to csv, json or parquet.`,
    );
  }
}

function extensionOf(path: string): string {
  return /\.([^./]+)$/.exec(path.toLowerCase().replace(/\.(gz|gzip|deflate)$/, ''))?.[1] ?? '';
}
