// What `tailrace check` says of the parts of an application's schema that can take rows away or keep them out.
import type { Finding } from '#libs/core/errors';
import { foreignKeysAround } from '../catalog/foreign-keys.js';
import { indexedKey, type Layout } from '../catalog/layout.js';
import type { Connection } from '../connection/connection.js';
import { identifier } from '../names.js';
import { keyAdvice } from '../schema/key-change.js';
import { keysTableStatements } from '../write/key-spellings.js';

const POLICY_CODES = { SELECT: 'r', INSERT: 'a', UPDATE: 'w', DELETE: 'd' };

export async function checkWarnings(db: Connection, layout: Layout): Promise<Finding[]> {
  if (!layout.table) return [];
  return [...checkKey(layout), ...(await checkCascades(db, layout)), ...(await checkPolicies(db, layout))];
}

function checkKey(layout: Layout): Finding[] {
  const narrower = layout.rekeys ? undefined : keyAdvice(layout, indexedKey(layout) !== undefined);
  const untracked =
    layout.spellings === 'untracked' &&
    `${layout.place.table} takes several spellings of a key for one. The sink will stop at the first that differs from its row's, until it has one more table. Run:\n${keysTableStatements(layout.place)}`;
  return [narrower, untracked].flatMap((detail) =>
    detail ? { subject: 'key', outcome: 'warning', detail } : [],
  );
}

/** Each sink speaks of the foreign keys of its own table, and so together they speak of all that reach a synced one. */
async function checkCascades(db: Connection, { table, place, columns }: Layout): Promise<Finding[]> {
  const own = (await foreignKeysAround(db, table!.root)).filter(({ child }) => child === table!.root);
  return own.flatMap((key): Finding[] => {
    const isWritten = columns.some(({ present }) => present && key.columns.includes(present.name));
    const removes = key.onDelete === 'CASCADE';
    const actions = [
      ...(removes || (key.onDelete && isWritten) ? [`ON DELETE ${key.onDelete}`] : []),
      ...(key.onUpdate && isWritten ? [`ON UPDATE ${key.onUpdate}`] : []),
    ];
    if (actions.length === 0) return [];
    const detail =
      `${identifier(key.name)} is ${actions.join(' and ')}, so a change to ${key.parentName} can ${removes ? 'delete' : 'change'} rows of ${place.table} that the source still has. ` +
      "A sink's delete waits until no synced row refers to its row. Other changes do not: prefer NO ACTION, or let an audit fix what they do.";
    return [{ subject: 'foreign key', outcome: 'warning', detail }];
  });
}

async function checkPolicies(db: Connection, { place, inserts, deletes }: Layout): Promise<Finding[]> {
  if (!(await db.query('SELECT WHERE row_security_active($1::oid)', [place.oid])).rowCount) return [];
  const { rows: policies } = await db.query<{
    name: string;
    code: string;
    permits: boolean;
    isOpen: boolean;
  }>(
    `SELECT polname AS name, polcmd::text AS code, polpermissive AS permits,
      coalesce(pg_get_expr(polqual, polrelid), 'true') = 'true' AS "isOpen"
    FROM pg_policy WHERE polrelid = $1
      AND EXISTS (SELECT FROM unnest(polroles) it WHERE CASE it WHEN 0 THEN true ELSE pg_has_role(it, 'USAGE') END)`,
    [place.oid],
  );
  type Command = keyof typeof POLICY_CODES;
  const on = (command: Command): typeof policies =>
    policies.filter(({ code }) => ['*', POLICY_CODES[command]].includes(code));
  const needed = (Object.keys(POLICY_CODES) as Command[]).filter(
    (command) => (command !== 'INSERT' || inserts) && (command !== 'DELETE' || deletes === 'hard'),
  );
  const missing = needed.filter((command) => !on(command).some(({ permits }) => permits));
  const subject = 'row security';
  if (missing.length > 0) {
    const statements = missing.map(
      (command) =>
        `CREATE POLICY ${identifier(`tailrace_${command.toLowerCase()}`)} ON ${place.table} FOR ${command} TO ${identifier(place.user)} ${command === 'INSERT' ? 'WITH CHECK' : 'USING'} (true);`,
    );
    const detail = `No policy lets ${place.user} ${missing.join(', ')} rows of ${place.table}, so those changes would be refused. Have its owner run:\n${statements.join('\n')}`;
    return [{ subject, outcome: 'failed', detail }];
  }
  const reading = on('SELECT');
  if (reading.some((it) => it.permits && it.isOpen) && reading.every((it) => it.permits || it.isOpen))
    return [];
  const detail = `Policies may hide rows of ${place.table} from ${place.user}. A row that the sink writes and cannot see counts as refused, but a row that is hidden later can be neither deleted nor verified. Let the role see every row.`;
  return [{ subject, outcome: 'warning', detail }];
}
