import type { Edit } from '#libs/connectors/delta/writer';
import type { Change } from '#libs/contracts/sink';
import type { Row } from '#libs/core/change';
import { historyValues } from './history.js';
import type { DeltaSinkOptions } from './options.js';

export function* editsOf(changes: readonly Change[], mode: DeltaSinkOptions['mode']): Generator<Edit> {
  for (const change of changes) {
    const row = change.row ?? keyAlone(change);
    if (mode === 'merge') yield { row, deleted: change.deleted };
    else yield { row: [...row, ...historyValues(change)], deleted: false };
  }
}

function keyAlone({ codecs: { schema }, key }: Change): Row {
  return schema.columns.map((_, at) => key[schema.key.indexOf(at)] ?? null);
}
