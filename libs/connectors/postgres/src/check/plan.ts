import type { TargetPlan } from '#libs/contracts/sink';
import { TailraceError } from '#libs/core/errors';
import type { Layout } from '../catalog/layout.js';
import type { Connection } from '../connection/connection.js';
import type { PostgresOptions } from '../options.js';
import { requirePreparable } from '../schema/prepare.js';
import type { OffsetStore } from '../state/offsets.js';
import { versionNeeds } from '../state/versions.js';
import { missingGrants } from './grants.js';

/** Throws what `prepare`, or the first write, would. It only reads. */
export function planTarget(
  db: Connection,
  options: PostgresOptions,
  offsets: OffsetStore,
  layout: Layout,
): Promise<TargetPlan> {
  return db.transaction([], async () => {
    const { user, statements: grants } = await missingGrants(db, options, layout.schema, layout);
    if (grants.length > 0) {
      const reason = `${user} lacks a permission that the sink needs. Have an administrator run:\n${grants.join('\n')}`;
      throw new TailraceError('POSTGRES_PERMISSION', reason);
    }
    await requirePreparable(db, layout, options);
    const view = await versionNeeds(db, layout.place, options.ddl);
    const hasOffsets = layout.table && layout.place.offsetsOid;
    return {
      statements: [...layout.ddl, ...(view.areMet ? view.ddl : [])],
      offsets: hasOffsets ? await offsets.read(db, layout.place) : new Map(),
    };
  });
}
