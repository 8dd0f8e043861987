import { readFileSync, statSync } from 'node:fs';
import { open, type FileHandle } from 'node:fs/promises';
import { Malformed } from './file-errors.js';

const WINDOW_BYTES = 2 ** 19;
/** Reading so small a file takes less time than handing each of its four calls to another thread. */
const SMALL_BYTES = 2 ** 18;

/** Reads stretches of a local file through one buffer, so that a small file costs one read. */
export class FileWindow {
  private start = 0;

  private constructor(
    /** Undefined if `bytes` is the whole file. */
    private readonly handle: FileHandle | undefined,
    readonly size: number,
    private bytes: Buffer = Buffer.alloc(0),
  ) {}

  static async use<T>(path: string, work: (file: FileWindow) => Promise<T>): Promise<T> {
    if (statSync(path).size <= SMALL_BYTES) {
      const bytes = readFileSync(path);
      return work(new FileWindow(undefined, bytes.length, bytes));
    }
    const handle = await open(path);
    try {
      return await work(new FileWindow(handle, (await handle.stat()).size));
    } finally {
      await handle.close();
    }
  }

  /** The bytes stay valid after later reads. */
  async read(offset: number, length: number): Promise<Buffer> {
    if (offset < 0 || offset + length > this.size)
      throw new Malformed('it is shorter than its metadata says');
    if (this.handle && (offset < this.start || offset + length > this.start + this.bytes.length)) {
      const size = Math.min(this.size, Math.max(length, WINDOW_BYTES));
      this.start = Math.min(offset, this.size - size);
      this.bytes = Buffer.allocUnsafe(size);
      for (let filled = 0; filled < size;) {
        const { bytesRead } = await this.handle.read(this.bytes, filled, size - filled, this.start + filled);
        if (bytesRead === 0) throw new Malformed('it shrank while it was read');
        filled += bytesRead;
      }
    }
    return this.bytes.subarray(offset - this.start, offset - this.start + length);
  }
}
