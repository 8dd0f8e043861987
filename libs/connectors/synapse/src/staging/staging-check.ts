import type { PipelineSchema } from '#libs/core/change';
import { hasCode, messageOf, type Finding } from '#libs/core/errors';
import { randomUUID } from 'node:crypto';
import { ROW_REFUSED } from '../connection/pool-errors.js';
import type { Pool } from '../connection/pool.js';
import type { SynapseOptions } from '../options.js';
import { newColumnType, plannedTarget } from '../table/column-types.js';
import { checkNames, TableMapping } from '../table/table-mapping.js';
import { createLike, insertStaged } from '../table/table-statements.js';
import type { Staging } from './staging.js';

/**
 * Takes a row with a value in every column the whole way, into a temporary table of the target's shape. `found` has the
 * columns that exist; the others are as the sink would make them.
 */
export async function checkStaging(
  pool: Pool,
  staging: Staging,
  schema: PipelineSchema,
  found: TableMapping | undefined,
  options: SynapseOptions,
): Promise<Finding> {
  const subject = 'staging';
  try {
    checkNames(schema);
    const targets = schema.columns.map(
      ({ name, type }, i) =>
        found?.mapped[i]?.target ??
        plannedTarget(name, newColumnType(type, schema.key.includes(i), options.textLength)),
    );
    const mapping = new TableMapping(options.table, schema, targets);
    const table = `#tailrace_shape_${randomUUID().slice(0, 8)}`;
    const [stage] = await staging.load(pool, mapping.kinds, [mapping.sample()], 0);
    await pool.run(createLike(mapping, table));
    await pool.run(insertStaged(mapping, stage!, table));
    return {
      subject,
      outcome: 'ok',
      detail: 'The pool loaded a row with every column from the staging folder.',
    };
  } catch (error) {
    if (!hasCode(error, ROW_REFUSED)) return { subject, outcome: 'failed', detail: messageOf(error) };
    const detail = `A row with a long value in every column does not fit, and would be parked. ${error.reason}`;
    return { subject, outcome: 'warning', detail };
  }
}
