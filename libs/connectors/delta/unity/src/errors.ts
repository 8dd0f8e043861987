import { redact, TailraceError } from '#libs/core/errors';
import type { Answer } from './exchange.js';
import { formatName } from './names.js';

/** What a call is about: a catalog, a schema in it, or a table in that. */
export interface Subject {
  catalog: string;
  schema?: string;
  table?: string;
}

/** The status, and what the server meant as an explanation. A success may hold credentials, and is never quoted. */
export function said({ status, json, text }: Answer): string {
  if (status < 300) return String(status);
  const { type, message } = Object(json?.error) as Record<string, unknown>;
  const words = json ? [json.error_code, type, json.message, message] : [text.replace(/<[^>]*>/g, ' ')];
  const explanation = redact(words.filter((word) => typeof word === 'string').join(': '));
  return `${status} ${explanation}`.replace(/\s+/g, ' ').trim().slice(0, 300);
}

/** The error for an answer that is no success and will not pass by itself. */
export function refusal(answer: Answer, subject: Subject): TailraceError {
  if (answer.status === 403) return denied(answer, subject);
  if (answer.status === 404) return notFound(answer, subject);
  const reason = `The catalog refused a call about ${nameOf(subject)} (${said(answer)}). Check the name and catalog.url.`;
  return new TailraceError('CATALOG_UNAVAILABLE', reason);
}

/** Databricks says nothing of the cause, so the message has all the usual ones. */
function denied(answer: Answer, subject: Subject): TailraceError {
  const schema = formatName(subject.catalog, subject.schema ?? 'SCHEMA_NAME');
  return new TailraceError(
    'CATALOG_DENIED',
    `The catalog denies access to ${nameOf(subject)} (${said(answer)}). On Databricks, two things that it needs are ` +
      'off by default: a metastore admin must turn on "External data access" for the metastore, and the owner of the ' +
      `catalog must run GRANT EXTERNAL USE SCHEMA ON SCHEMA ${schema} TO \`PRINCIPAL\`, which neither ALL PRIVILEGES ` +
      'nor ownership includes. It also needs USE CATALOG, USE SCHEMA and SELECT, and a current secret in catalog.auth.',
  );
}

function notFound(answer: Answer, subject: Subject): TailraceError {
  return new TailraceError(
    'CATALOG_NOT_FOUND',
    `The catalog has no ${nameOf(subject)} (${said(answer)}). Check the name, catalog.url, and that the principal may ` +
      'see it. If it was dropped or renamed, the targets keep their rows, and it is followed again once the name is back.',
    { action: 'retry' },
  );
}

export function unreadable(table: string, what: string, fix: string): TailraceError {
  return new TailraceError('CATALOG_TABLE_UNREADABLE', `${table} ${what}. ${fix}`);
}

export function unavailable(reason: string): TailraceError {
  return new TailraceError('CATALOG_UNAVAILABLE', reason, { action: 'retry' });
}

function nameOf({ catalog, schema, table }: Subject): string {
  if (schema === undefined) return `catalog ${formatName(catalog)}`;
  return table === undefined
    ? `schema ${formatName(catalog, schema)}`
    : `table ${formatName(catalog, schema, table)}`;
}
