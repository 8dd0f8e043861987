// The version of the source that the table holds whole, for the application to read. Replicas share the partitions, so each
// partition has a row, and the view shows the oldest.
import type { SinkContext, VersionShare } from '#libs/contracts/sink';
import { messageOf } from '#libs/core/errors';
import { regclass, type Place } from '../catalog/catalog.js';
import { LOCK_SPACE, type Connection } from '../connection/connection.js';
import { INSUFFICIENT_PRIVILEGE, stateOf } from '../connection/sql-errors.js';
import { identifier, literal, qualified } from '../names.js';
import type { PostgresOptions } from '../options.js';
import { STATE_FORMAT } from './bindings.js';
import type { OffsetMove } from './offsets.js';

export const VERSION_PARTS = 'tailrace_version_parts';
const VERSIONS = 'tailrace_versions';
/** A sink that has no view looks this often, when it has a version to show, whether one was made or granted since. */
const LOOK_AGAIN_MS = 60_000;

/** What the database lacks before the sink can show its version. */
interface Needs {
  ddl: string[];
  grants: string[];
  /** The sink can do the rest by itself. */
  areMet: boolean;
}

/** Only reads. */
export async function versionNeeds(
  db: Connection,
  place: Place,
  ddl: PostgresOptions['ddl'],
): Promise<Needs> {
  const oidOf = (name: string): string =>
    `(SELECT oid FROM pg_class WHERE relname = '${name}' AND relnamespace = (SELECT oid FROM state))`;
  const { rows } = await db.query<Record<'hasTable' | 'hasView' | 'mayWrite' | 'mayCreate', boolean>>(
    `WITH state AS (SELECT oid FROM pg_namespace WHERE nspname = $1)
    SELECT parts IS NOT NULL AS "hasTable", ${oidOf(VERSIONS)} IS NOT NULL AS "hasView",
      (SELECT bool_and(has_table_privilege(parts, it)) FROM unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) it) AS "mayWrite",
      NOT EXISTS (SELECT FROM state WHERE NOT has_schema_privilege(oid, 'CREATE')) AS "mayCreate"
    FROM (SELECT ${oidOf(VERSION_PARTS)} AS parts) found`,
    [place.stateSchema],
  );
  const { hasTable, hasView, mayWrite, mayCreate } = rows[0]!;
  const statements = [...(hasTable ? [] : [createTable(place)]), ...(hasView ? [] : [createView(place)])];
  const grant = `GRANT SELECT, INSERT, UPDATE, DELETE ON ${partsOf(place)} TO ${identifier(place.user)}`;
  return {
    ddl: statements,
    grants: mayWrite ? [] : [grant],
    areMet: (mayWrite || !hasTable) && (statements.length === 0 || (mayCreate && ddl === 'auto')),
  };
}

export function describeNeeds(place: Place, { ddl, grants }: Needs): string {
  const statements = [...ddl, ...grants].join(';\n');
  return `The sink works without ${qualified(place.stateSchema, VERSIONS)}, in which applications can read the table's version. To have it, run:\n${statements};`;
}

/** One sink's rows behind the view. The view is optional: where the role may not have it, the sink goes on without. */
export class VersionTable {
  private isUsable = false;
  private lookAt = 0;
  private hasWarned = false;

  constructor(
    private readonly db: Connection,
    private readonly options: PostgresOptions,
    private readonly context: SinkContext,
  ) {}

  /** Records a version, in a transaction that the sink's offsets fence. Only once {@link prepare} has said yes. */
  statement(place: Place, { held, partitions, partitionCount }: VersionShare): string {
    const list = `${literal(`{${partitions.join(',')}}`)}::integer[]`;
    const target = regclass(place.table);
    if (!held) return `DELETE FROM ${this.mine(place)} AND target = ${target} AND partition = ANY (${list})`;
    const { pipeline, sink, stream } = this.context;
    const time = held.time === undefined ? 'NULL' : `to_timestamp(${Math.floor(held.time)} / 1000.0)`;
    const columns = ['stream', 'partitions', 'sequence', 'version', 'commit_time', 'format'];
    const values = [literal(stream), partitionCount, held.sequence, held.version, time, STATE_FORMAT];
    return `INSERT INTO ${partsOf(place)} (pipeline, sink, target, partition, ${columns.join(', ')})
      SELECT ${literal(pipeline)}, ${literal(sink)}, ${target}, unnest(${list}), ${values.join(', ')}
      ON CONFLICT (pipeline, sink, target, partition) DO UPDATE SET ${columns.map((it) => `${it} = excluded.${it}`).join(', ')}`;
  }

  /** Records a version in a transaction of its own, which the fence lets through only for rows that are in the table. */
  async record(place: Place, share: VersionShare, fence: OffsetMove): Promise<void> {
    if (!(await this.prepare(place))) return;
    const statement = this.statement(place, share);
    try {
      await this.db.transaction([fence.statement, statement], ([moved]) =>
        Promise.resolve(fence.confirm(moved!)),
      );
    } catch (error) {
      if (stateOf(error) !== INSUFFICIENT_PRIVILEGE) throw error;
      this.isUsable = false;
    }
  }

  /** Makes the view if it is missing, and returns whether the sink has it. Call it outside any transaction. */
  async prepare(place: Place): Promise<boolean> {
    if (this.isUsable || Date.now() < this.lookAt) return this.isUsable;
    const obstacle = await this.db
      .transaction([], () => this.make(place))
      .catch((error: unknown) => {
        // Such as an event trigger that forbids new objects, or another object of that name.
        if (!/^(42|P0|0A)/.test(stateOf(error))) throw error;
        return `The sink goes on without the view ${VERSIONS}, which it could not make: ${messageOf(error)}`;
      });
    if (obstacle === undefined) return (this.isUsable = true);
    if (!this.hasWarned) this.context.log.info(obstacle);
    this.hasWarned = true;
    this.lookAt = Date.now() + LOOK_AGAIN_MS;
    return false;
  }

  /** Returns what is in the way, if anything is. */
  private async make(place: Place): Promise<string | undefined> {
    const { db, options } = this;
    let needs = await versionNeeds(db, place, options.ddl);
    if (needs.areMet && needs.ddl.length > 0) {
      await db.query(`SELECT pg_advisory_xact_lock(${LOCK_SPACE}, hashtext(''))`);
      needs = await versionNeeds(db, place, options.ddl);
    }
    if (!needs.areMet) return describeNeeds(place, needs);
    const forget = `DELETE FROM ${this.mine(place)} AND NOT EXISTS (SELECT FROM pg_class WHERE oid = target)`;
    await db.query([...needs.ddl, forget].join(';\n'));
    return undefined;
  }

  private mine(place: Place): string {
    const { pipeline, sink } = this.context;
    return `${partsOf(place)} WHERE pipeline = ${literal(pipeline)} AND sink = ${literal(sink)}`;
  }
}

function partsOf(place: Place): string {
  return qualified(place.stateSchema, VERSION_PARTS);
}

function createTable(place: Place): string {
  return `CREATE TABLE ${partsOf(place)} (pipeline text, sink text, target regclass, partition integer, stream text NOT NULL, partitions integer NOT NULL, sequence bigint NOT NULL, version bigint NOT NULL, commit_time timestamptz, format integer NOT NULL, PRIMARY KEY (pipeline, sink, target, partition))`;
}

function createView(place: Place): string {
  const ranked = `SELECT *, count(*) OVER one AS present, row_number() OVER (one ORDER BY sequence) AS rank FROM ${partsOf(place)} WINDOW one AS (PARTITION BY pipeline, sink, target, stream)`;
  return `CREATE VIEW ${qualified(place.stateSchema, VERSIONS)} AS SELECT pipeline, sink, target, version, commit_time FROM (${ranked}) parts WHERE rank = 1 AND present = partitions AND EXISTS (SELECT FROM pg_catalog.pg_class WHERE oid = target)`;
}
