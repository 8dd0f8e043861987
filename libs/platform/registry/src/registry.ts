import type { RegistrySettings } from '#libs/core/config';
import { messageOf, TailraceError, tlsProblem } from '#libs/core/errors';
import { isDeepStrictEqual } from 'node:util';
import { restCall, type RestAnswer, type RestCall } from './rest-call.js';
import { isSameSchema } from './same-schema.js';
import { fixedAuthorization, type Authorization, type Authorize } from './sign-in.js';

type Answer = RestAnswer & { caller: Authorization };

interface Version {
  id: number;
  version: number;
  schema: string;
  /** Absent for Avro. */
  schemaType?: string;
}

/** A schema's text, and the subject that must hold it. */
export interface SubjectSchema {
  subject: string;
  schema: string;
}

/** Schemas that the registry lacks and that only someone else may register. */
export class RegistrationDenied extends TailraceError {
  constructor(
    readonly missing: readonly SubjectSchema[],
    /** What the registry said. */
    readonly answer: string,
  ) {
    super(
      'REGISTRY_NOT_ALLOWED',
      `The registry lacks the schema that is needed under ${missing.map(({ subject }) => subject).join(', ')}, and does not let Tailrace register it (${answer}). ` +
        `Have it registered, and Tailrace goes on by itself: "tailrace topics" prints each subject's schema. Or give schemaRegistry.auth the right to write.`,
    );
  }
}

/** The outage that it is when the schema of a record is not found. */
export class SchemaMissed extends TailraceError {
  constructor(url: string, id: number) {
    super(
      'REGISTRY_UNAVAILABLE',
      `The schema registry at ${url} answered 404 for schema ${id}, as a node that lags does, or gave text that is no schema. If it lasts, check that this is the registry that the pipeline writes to, and that you may read the schema's subject.`,
      { action: 'retry' },
    );
  }
}

/** The registry's calls. It remembers only what cannot change, and never touches a subject's compatibility setting. */
export class SchemaRegistry {
  private readonly ids = new Map<string, number>();

  constructor(
    private readonly settings: RegistrySettings,
    private readonly authorize: Authorize = fixedAuthorization(settings.auth),
  ) {}

  get url(): string {
    return this.settings.url;
  }

  /** The id of a schema under a subject. It looks before it registers, for clusters where that is done beforehand. */
  async register(subject: string, schema: string): Promise<number> {
    const name = `${subject}\n${schema}`;
    const id =
      this.ids.get(name) ?? (await this.lookUp(subject, schema)) ?? (await this.add(subject, schema));
    this.ids.set(name, id);
    return id;
  }

  /** The id under which a subject holds a schema, as it is or normalised. It needs only the right to read. */
  async lookUp(subject: string, schema: string): Promise<number | undefined> {
    for (const query of [{}, { normalize: true }]) {
      const answer = await this.ask((api) => api.Subject.registered({ subject, body: { schema }, ...query }));
      // A gateway may let nothing but GET through.
      if (isDenial(answer)) return this.search(subject, schema);
      const found = this.read<Version>(answer, `the subject ${subject}`, 'id');
      if (found) return this.idOf(found, subject);
    }
    return undefined;
  }

  /** As {@link lookUp}, and also finds a schema that was registered in a spelling which the registry takes for another. */
  async find(subject: string, schema: string): Promise<number | undefined> {
    return (await this.lookUp(subject, schema)) ?? this.search(subject, schema);
  }

  /** What the registry would say against a registration, if anything. It offers no schema, so nothing is written. */
  async denial(subject: string): Promise<string | undefined> {
    const answer = await this.ask((api) => api.Subject.register({ subject, body: {} }));
    if (isDenial(answer)) return describe(answer);
    const { data } = await this.ask((api) =>
      api.Subject.config({ path: '/mode/{subject}', subject, defaultToGlobal: true }),
    );
    const { mode = 'READWRITE' } = (data ?? {}) as { mode?: string };
    return mode === 'READWRITE' ? undefined : `its mode is ${mode}`;
  }

  /** A schema's text. Undefined if the node that answered does not have it, which says nothing of the next answer. */
  async schema(id: number): Promise<string | undefined> {
    const answer = await this.ask((api) => api.Schema.find({ id }));
    const found = this.read<Version>(answer, `schema ${id}`, 'schema');
    return found && holdsSchema(found) ? found.schema : undefined;
  }

  /** The text of a subject's newest version, if it has one. */
  async newest(subject: string): Promise<string | undefined> {
    return (await this.version(subject, 'latest'))?.schema;
  }

  /** Throws unless the registry answers and accepts the credentials. */
  async ping(): Promise<void> {
    await this.subjects();
  }

  /** All that this client may see. */
  async subjects(): Promise<string[]> {
    const subjects = this.read<string[]>(await this.ask((api) => api.Subject.all({})), '/subjects', 'length');
    if (!subjects) throw this.unavailable('it answered 404 for /subjects');
    return subjects;
  }

  /** A soft delete, so the ids in records that were copied elsewhere can still be read. An absent subject is no error. */
  async deleteSubject(subject: string): Promise<void> {
    const call: RestCall = (api) => api.Subject.config({ path: '/subjects/{subject}', subject });
    const answer = await this.ask(Object.assign(call, { method: 'delete' }));
    if (isDenial(answer) || answer.status === 422) {
      const reason = `${this.url} does not let Tailrace delete it (${describe(answer)}). Have an admin delete it, or a new pipeline of this name must have schemas that fit it.`;
      throw new TailraceError('REGISTRY_NOT_ALLOWED', reason);
    }
    if (![200, 204, 404].includes(answer.status)) throw this.unavailable(describe(answer));
  }

  private async add(subject: string, schema: string): Promise<number> {
    const answer = await this.ask((api) => api.Subject.register({ subject, body: { schema } }));
    if (isDenial(answer)) {
      const id = await this.search(subject, schema);
      if (id === undefined) throw new RegistrationDenied([{ subject, schema }], describe(answer));
      return id;
    }
    const added = this.read<Version>(answer, `the subject ${subject}`, 'id');
    if (!added) throw this.unavailable('it answered 404 to a registration');
    return this.idOf(added, subject);
  }

  /** An id goes into records for good, and one that names no schema would leave them unreadable. */
  private async idOf({ id }: Version, subject: string): Promise<number> {
    const fitsRecord = Number.isInteger(id) && id >= 0 && id < 2 ** 31;
    // Few registries count from 0, and it is what a gateway gives for a number that it lacks.
    if (fitsRecord && (id > 0 || (await this.schema(id)) !== undefined)) return id;
    throw this.unavailable(`its answer for the subject ${subject} has no schema's id`);
  }

  /** Compares the subject's versions itself, from the newest back. */
  private async search(subject: string, schema: string): Promise<number | undefined> {
    const newest = await this.version(subject, 'latest');
    for (let number = newest?.version ?? 0; number > 0; number--) {
      const version = number === newest!.version ? newest : await this.version(subject, number);
      if (version && (await isSameSchema(schema, version.schema))) return this.idOf(version, subject);
    }
    return undefined;
  }

  private async version(subject: string, version: number | 'latest'): Promise<Version | undefined> {
    const answer = await this.ask((api) => api.Subject.version({ subject, version }));
    return this.read<Version>(answer, `the subject ${subject}`, 'schema');
  }

  private async ask(call: RestCall): Promise<Answer> {
    const answer = await this.send(call, await this.authorize());
    if (answer.status !== 401) return answer;
    answer.caller.refused(this.notAllowed(401, 'a request'));
    const renewed = await this.authorize();
    return isDeepStrictEqual(renewed.headers, answer.caller.headers) ? answer : this.send(call, renewed);
  }

  private async send(call: RestCall, caller: Authorization): Promise<Answer> {
    const { url, tls } = this.settings;
    try {
      return { ...(await restCall({ url, tls: caller.tls ?? tls }, caller.headers, call)), caller };
    } catch (error) {
      const problem = tlsProblem(error);
      if (!problem) throw this.unavailable(messageOf(error));
      const reason = `The TLS handshake with ${url} failed (${problem}). Set schemaRegistry.tls.ca.`;
      throw caller.refused(new TailraceError('REGISTRY_TLS_FAILED', reason));
    }
  }

  /** What a success holds, which must have this field; undefined for a 404. It throws for any other answer. */
  private read<T>(answer: Answer, what: string, field: keyof T): T | undefined {
    const { url } = this;
    const { status, data, message } = answer;
    if (status === 404) return undefined;
    if (status === 401 || status === 403) throw answer.caller.refused(this.notAllowed(status, what));
    if (status === 409 || status === 422) {
      throw new TailraceError(
        'REGISTRY_REFUSED_SCHEMA',
        `${url} refused the schema for ${what}: ${message}. Undo the change, or set the subject's compatibility to NONE.`,
      );
    }
    if (status !== 200) throw this.unavailable(`it answered ${status} for ${what}`);
    if (typeof data !== 'object' || (data as T | null)?.[field] === undefined)
      throw this.unavailable(`its answer for ${what} is not a registry's`);
    return data as T;
  }

  private notAllowed(status: number, what: string): TailraceError {
    const reason = `${this.url} answered ${status} for ${what}. Check schemaRegistry.auth and its rights.`;
    return new TailraceError('REGISTRY_NOT_ALLOWED', reason);
  }

  private unavailable(why: string): TailraceError {
    const reason = `Cannot use the schema registry at ${this.url} (${why}). Check schemaRegistry.url.`;
    return new TailraceError('REGISTRY_UNAVAILABLE', reason, { action: 'retry' });
  }
}

/** Text that is no schema must not pass for another producer's, whose records are set aside. */
function holdsSchema({ schema, schemaType }: Version): boolean {
  if (typeof schema !== 'string') return false;
  if (schemaType === 'PROTOBUF') return true;
  try {
    return JSON.parse(schema) !== null;
  } catch {
    return false;
  }
}

/** Whether a POST was refused for who sent it, or for the registry's mode, whatever it held. */
function isDenial({ status, message = '' }: Answer): boolean {
  return (
    [401, 403, 405].includes(status) ||
    (status === 422 && /read-?(only|write) mode|import mode/i.test(message))
  );
}

function describe({ status, message }: Answer): string {
  return `it answered ${status}: ${message}`;
}
