// The writer's and the catalog's parts in the commits of a catalog-managed table.
import { randomUUID } from 'node:crypto';
import { mkdir, readdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { dirname, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';

const LOG = '_delta_log';
const STAGED = `${LOG}/_staged_commits`;
const padded = (version) => String(version).padStart(20, '0');

/** Takes the commits of a plain table in the folder `writtenAt`, and makes them those of a catalog-managed one. */
export class ManagedLog {
  latest = 0;
  /** The ratified commits that are not published, oldest first: `{version, fileName, size, time, text}`. */
  staged = [];
  #copied = new Set();
  #time = 0;
  #table;

  constructor(table) {
    this.#table = table;
  }

  /** Stages and ratifies each new commit, beside one that lost the race. Version 0 is published at once. */
  async ratify() {
    const { writtenAt } = this.#table;
    const entries = await readdir(writtenAt, { recursive: true, withFileTypes: true });
    const paths = entries
      .filter((entry) => entry.isFile() && !entry.name.startsWith('.'))
      .map((entry) => relative(writtenAt, join(entry.parentPath, entry.name)))
      .sort();
    for (const path of paths) if (!path.startsWith(LOG)) await this.#copy(path);
    for (const path of paths.filter(
      (each) => /^_delta_log\/\d{20}\.json$/.test(each) && !this.#copied.has(each),
    )) {
      this.#copied.add(path);
      const version = Number(/\d+/.exec(path)[0]);
      const text = this.#asManaged(await readFile(join(writtenAt, path), 'utf8'));
      if (version === 0) await this.#put(path, text);
      else await this.#stage(version, text);
    }
  }

  /** Publishes the commits up to a version, with the writer's checkpoints, and deletes their staged files. */
  async publish(upTo = this.latest) {
    while (this.staged[0]?.version <= upTo) {
      const { version, fileName, text } = this.staged[0];
      await this.#put(`${LOG}/${padded(version)}.json`, text);
      this.staged.shift();
      await this.#delete(`${STAGED}/${fileName}`);
    }
    for (const name of (await readdir(join(this.#table.writtenAt, LOG))).sort()) {
      const version = Number(/^(\d{20})\.checkpoint\./.exec(name)?.[1]);
      if (!(version <= Math.min(upTo, this.latest)) || this.#copied.has(`${LOG}/${name}`)) continue;
      await this.#copy(`${LOG}/${name}`);
      await this.#put(`${LOG}/_last_checkpoint`, JSON.stringify({ version }));
    }
  }

  async #stage(version, text) {
    const [fileName, loser] = [0, 1].map(() => `${padded(version)}.${randomUUID()}.json`);
    await this.#put(`${STAGED}/${loser}`, '{"add":{"path":"lost.parquet","size":1,"dataChange":true}}\n');
    await this.#put(`${STAGED}/${fileName}`, text);
    this.staged.push({ version, fileName, size: Buffer.byteLength(text), time: this.#time, text });
    this.latest = version;
  }

  #asManaged(text) {
    const actions = text
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
    for (const { commitInfo, protocol, metaData } of actions) {
      if (commitInfo) {
        commitInfo.inCommitTimestamp = this.#time = Math.max(this.#time + 1, commitInfo.timestamp);
        commitInfo.txnId = randomUUID();
      }
      if (metaData)
        metaData.configuration = { ...metaData.configuration, 'delta.enableInCommitTimestamps': 'true' };
      if (!protocol) continue;
      const { readerFeatures = [], writerFeatures = ['changeDataFeed'] } = protocol;
      Object.assign(protocol, {
        minReaderVersion: 3,
        minWriterVersion: 7,
        readerFeatures: [...readerFeatures, 'catalogManaged'],
        writerFeatures: [...writerFeatures, 'catalogManaged', 'inCommitTimestamp'],
      });
    }
    return actions.map((action) => `${JSON.stringify(action)}\n`).join('');
  }

  async #copy(path) {
    if (this.#copied.has(path)) return;
    this.#copied.add(path);
    await this.#put(path, await readFile(join(this.#table.writtenAt, path)));
  }

  async #put(path, data) {
    const { store, location } = this.#table;
    if (store) return store.put(path, data);
    const [file, draft] = [path, '.draft'].map((name) => join(fileURLToPath(location), name));
    await mkdir(dirname(file), { recursive: true });
    await writeFile(draft, data);
    await rename(draft, file);
  }

  #delete(path) {
    const { store, location } = this.#table;
    return store ? store.delete(path) : rm(join(fileURLToPath(location), path));
  }
}
