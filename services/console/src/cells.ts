import { cellsOf, foundIn } from '#libs/engine/operations';
import type { RowStory } from '#libs/engine/operations/why';

export { cellsOf };

/** A row's story for the page, which shows the source and the sinks side by side. */
export function lookupAnswer(story: RowStory): object {
  const side = (label: string, part: RowStory['source'] | RowStory['sinks'][number]): object => {
    const found = foundIn(part);
    return 'error' in found ? { label, error: found.error } : { label, cells: cellsOf(found.row) };
  };
  return {
    ...story,
    sides: [side('source', story.source), ...story.sinks.map((sink) => side(sink.name, sink))],
  };
}
