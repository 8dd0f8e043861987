import type { Evolved } from '#libs/contracts/source';
import type { PipelineConfig } from '#libs/core/config';
import { pipelineSubjects, type Definition, type KafkaContext } from '#libs/engine/pipeline';
import { RegistrationDenied, type SubjectSchema } from '#libs/platform/kafka';

/** Throws unless every schema that a pipeline will need, its parked topics' too, is registered or may be. It writes none. */
export async function checkSchemas(
  { names, registry, schemas }: KafkaContext,
  pipeline: PipelineConfig,
  { schema, keyChanged }: Evolved,
  definition: Definition | undefined,
  /** The subjects that the registry lists. No other is searched. */
  existing?: ReadonlySet<string>,
): Promise<string> {
  if (definition) await schemas.verify(pipeline.name, definition);
  const keys =
    definition && !keyChanged ? await schemas.keysFor(pipeline.name, schema, definition) : undefined;
  const wanted = pipelineSubjects(names, pipeline, schema, keys);
  const denied: (SubjectSchema & { answer: string })[] = [];
  let missing = 0;
  for (const { subject, schema } of wanted) {
    if (existing?.has(subject) !== false && (await registry.find(subject, schema)) !== undefined) continue;
    missing++;
    const answer = await registry.denial(subject);
    if (answer) denied.push({ subject, schema, answer });
  }
  if (denied.length > 0) throw new RegistrationDenied(denied, denied[0]!.answer);
  return `${wanted.length - missing} are registered, and ${missing} can be`;
}
