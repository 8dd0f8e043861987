// Databricks marks a write with `_started_ID` and then `_committed_ID`, which lists the files that it added and removed.
// Files of other writes, of failed tasks and of overwritten data lie beside them until a vacuum.
import type { FileInfo, Store } from '#libs/platform/storage';
import { z } from 'zod';

const MARK = /^(.*\/)?_(?:started_\d+|(committed)_(?:vacuum)?\d+)$/;
const WRITTEN = /^(.*\/)?part-\d+-tid-(\d+)-[^/]*$/;
const READS_AT_ONCE = 16;

const names = z.array(z.string()).optional();
const commitFile = z.object({ added: names, removed: names });

interface Commit {
  etag: string;
  /** Undefined where the mark does not tell. */
  added: Set<string> | undefined;
  removed: string[];
}

export function isTransactionMark(path: string): boolean {
  return MARK.test(path);
}

export class Transactions {
  /** By the path of their marks, which are read only once. */
  private commits = new Map<string, Commit>();

  constructor(private readonly store: Store) {}

  /** The files that are part of the data, by the marks of the same listing. */
  async committed<File extends FileInfo>(files: File[], marks: readonly FileInfo[]): Promise<File[]> {
    if (marks.length === 0) return files;
    const commits = await this.read(marks.filter(({ path }) => MARK.exec(path)![2]));
    const paths = new Set(marks.map(({ path }) => path));
    const removed = new Set([...commits.values()].flatMap((commit) => commit.removed));
    return files.filter(({ path }) => {
      if (removed.has(path)) return false;
      const [, folder = '', id] = WRITTEN.exec(path) ?? [];
      const commit = commits.get(`${folder}_committed_${id}`);
      return commit ? (commit.added?.has(path) ?? true) : !paths.has(`${folder}_started_${id}`);
    });
  }

  private async read(marks: FileInfo[]): Promise<Map<string, Commit>> {
    const commits = new Map<string, Commit>();
    const readOne = async ({ path, etag }: FileInfo): Promise<void> => {
      const known = this.commits.get(path);
      commits.set(path, known?.etag === etag ? known : commitOf(path, etag, await this.store.read(path)));
    };
    for (let start = 0; start < marks.length; start += READS_AT_ONCE)
      await Promise.all(marks.slice(start, start + READS_AT_ONCE).map(readOne));
    return (this.commits = commits);
  }
}

/** A mark that cannot be understood hides no file. */
function commitOf(path: string, etag: string, content: Buffer | undefined): Commit {
  const inFolder = (name: string): string => (MARK.exec(path)![1] ?? '') + name;
  try {
    const { added, removed = [] } = commitFile.parse(JSON.parse(String(content)));
    return { etag, added: added && new Set(added.map(inFolder)), removed: removed.map(inFolder) };
  } catch {
    return { etag, added: undefined, removed: [] };
  }
}
