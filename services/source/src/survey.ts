import { keyColumnsOf } from '#libs/change';
import type { PipelineConfig } from '#libs/config';
import type { TailraceError } from '#libs/core';
import { duplicateKeys, findDuplicates, META, type Relation, type Transforms } from '#libs/source';
import type { Session } from '#libs/tables';
import { isMassDelete, massDeleteHeld, type Hold } from './delete-guard.js';
import type { RowCursor } from './row-cursor.js';
import { tallyQuery, tallyRows } from './tally.js';

export interface Survey {
  /** The pipeline's rows before the step and after it. */
  rowsBefore: number;
  rowsAfter: number;
  /** The first version that must not be published. Those before it may. */
  obstacle?: { version: number; error: TailraceError; hold?: Hold };
}

/** Reads the keys of a step of changes before any is published, for duplicates and mass deletes. */
export async function surveyChanges(
  session: Session,
  relation: Relation,
  transforms: Transforms,
  pipeline: PipelineConfig,
  known: { rows?: RowCursor[]; rowsBefore?: number; rowsAfter?: number; allowedHolds: ReadonlySet<string> },
): Promise<Survey> {
  const versions = known.rows ? tallyRows(known.rows) : await tallyQuery(session, relation.sql, transforms);
  const gained = versions.reduce((sum, { creates, deletes }) => sum + creates - deletes, 0);
  const rowsBefore = known.rowsBefore ?? Math.max(0, (known.rowsAfter ?? 0) - gained);
  const survey = { rowsBefore, rowsAfter: Math.max(0, rowsBefore + gained) };

  let rows = rowsBefore;
  for (const { version, deletes, creates, duplicated } of versions) {
    if (duplicated) {
      const added = `SELECT * FROM (${relation.sql}) WHERE ${META.version} = ${version} AND NOT ${META.removed}`;
      const examples = await findDuplicates(session, added, transforms);
      const error = duplicateKeys(
        pipeline.name,
        `Version ${version} of the source`,
        keyColumnsOf(transforms.schema),
        examples,
      );
      return { ...survey, obstacle: { version, error } };
    }
    // Rows from before the pipeline's start were never counted, so it can delete more than it knows of.
    const hold = { id: `version ${version}`, deletes, rows: Math.max(rows, deletes) };
    if (isMassDelete(pipeline, hold.deletes, hold.rows) && !known.allowedHolds.has(hold.id)) {
      return { ...survey, obstacle: { version, hold, error: massDeleteHeld(pipeline.name, hold) } };
    }
    rows += creates - deletes;
  }
  return survey;
}
