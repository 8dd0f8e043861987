import { unwrap } from './json-envelope.js';
import { JsonSplitter } from './json-splitter.js';
import { gathered } from './lines.js';
import type { FileRecord } from './records.js';

/** The records of a JSON file, in batches. With a `path`, they are those that each of its objects holds there. */
export async function* jsonRecords(
  chunks: AsyncIterable<string>,
  path?: string,
): AsyncGenerator<FileRecord[]> {
  const splitter = new JsonSplitter();
  const text = path === undefined ? chunks : unwrap(chunks, path);
  for await (const chunk of gathered(text, () => splitter.pendingChars)) yield splitter.split(chunk);
  yield splitter.finish();
}
