import { z, type ZodType } from 'zod';
import { NAME, RESERVED_SINK } from './names.js';
import { sections, SHARED_SETTINGS } from './parsing/config-reader.js';
import type { ConfigurablePlugin, PluginCatalog } from './plugin.js';
import { pipelineSettings, sinkSettings, wildcardSettings } from './settings.js';

export interface JsonSchema {
  [keyword: string]: unknown;
  properties?: Record<string, JsonSchema>;
  required?: string[];
}

const VARIABLE = { $ref: '#/definitions/variable' };
const SCALARS = ['string', 'number', 'integer', 'boolean'];
const OPTIONAL_BLOCK = ['object', 'null'];

/** A JSON Schema (draft 7) of the config, for editors. It accepts all that the loader does, and checks less. */
export function configJsonSchema(catalog: PluginCatalog): JsonSchema {
  const blocks = Object.entries(sections).map(([name, schema]) => {
    const block = schemaOf(schema);
    return [name, block.required ? block : { ...block, type: OPTIONAL_BLOCK }];
  });
  const pipeline = schemaOf(pipelineSettings);
  pipeline.required = ['source'];
  pipeline.properties = {
    source: endpointSchema(catalog.sources, {}),
    ...pipeline.properties,
    ...schemaOf(wildcardSettings).properties,
    overrides: { type: OPTIONAL_BLOCK, additionalProperties: overrideSchema() },
    sinks: {
      type: [...OPTIONAL_BLOCK, 'array'],
      maxItems: 0,
      propertyNames: { pattern: NAME.source, not: { const: RESERVED_SINK } },
      additionalProperties: endpointSchema(catalog.sinks, schemaOf(sinkSettings).properties!),
    },
  };
  return {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'Tailrace config',
    type: 'object',
    properties: {
      ...Object.fromEntries(blocks),
      pipelines: {
        type: 'object',
        minProperties: 1,
        propertyNames: { pattern: NAME.source },
        additionalProperties: pipeline,
      },
    },
    patternProperties: { [SHARED_SETTINGS.source]: { description: 'Shared settings, for YAML anchors' } },
    required: ['pipelines'],
    dependencies: { kafka: ['schemaRegistry'], schemaRegistry: ['kafka'] },
    additionalProperties: false,
    definitions: { variable: { type: 'string', pattern: '\\$\\{[A-Za-z_]' } },
  };
}

/** A blank key removes the entry's, and a sink's keys are those of a type that is named elsewhere. */
function overrideSchema(): JsonSchema {
  const settings = Object.entries(schemaOf(pipelineSettings).properties!).map(([key, schema]) => [
    key,
    { anyOf: [schema, { type: 'null' }] },
  ]);
  const properties = { ...Object.fromEntries(settings), sinks: { type: OPTIONAL_BLOCK } };
  return { type: OPTIONAL_BLOCK, properties, additionalProperties: false };
}

/** With `if` and `then`, an editor offers and checks only the keys of the chosen type. */
function endpointSchema(
  plugins: readonly ConfigurablePlugin[],
  shared: Record<string, JsonSchema>,
): JsonSchema {
  return {
    type: 'object',
    required: ['type'],
    properties: { type: { anyOf: [{ enum: plugins.map(({ type }) => type) }, VARIABLE] } },
    allOf: plugins.map(({ type, options }) => ({
      if: { required: ['type'], properties: { type: { const: type } } },
      then: withKeys(schemaOf(options), { type: {}, ...shared }),
    })),
  };
}

function withKeys(schema: JsonSchema, added: Record<string, JsonSchema>): JsonSchema {
  if (Array.isArray(schema.anyOf)) return { anyOf: schema.anyOf.map((branch) => withKeys(branch, added)) };
  const properties = { ...schema.properties };
  for (const [key, value] of Object.entries(added)) {
    properties[key] = value.properties ? withKeys(properties[key] ?? value, value.properties) : value;
  }
  return { ...schema, properties, additionalProperties: false };
}

function schemaOf(schema: ZodType): JsonSchema {
  const plain = z.toJSONSchema(schema, { io: 'input', target: 'draft-7', unrepresentable: 'any' });
  delete plain.$schema;
  return tolerant(plain as JsonSchema);
}

/** Lets a variable stand for any scalar, and a number or flag for text. */
function tolerant(original: JsonSchema): JsonSchema {
  const { oneOf, ...schema } = original as JsonSchema & { oneOf?: unknown };
  // A variable in place of `type` fits several alternatives at once.
  if (oneOf) schema.anyOf = oneOf;
  if (Array.isArray(schema.anyOf)) schema.anyOf = schema.anyOf.map(tolerant);
  for (const keyword of ['items', 'additionalProperties']) {
    const inner = schema[keyword];
    if (typeof inner === 'object')
      schema[keyword] = Array.isArray(inner) ? inner.map(tolerant) : tolerant(inner as JsonSchema);
  }
  if (schema.properties) {
    schema.properties = Object.fromEntries(
      Object.entries(schema.properties).map(([key, value]) => [key, tolerant(value)]),
    );
  }
  if (!SCALARS.includes(schema.type as string) && !schema.enum) return schema;
  if (
    schema.type === 'string' &&
    !['pattern', 'format', 'enum', 'const'].some((keyword) => keyword in schema)
  ) {
    return { ...schema, type: ['string', 'number', 'boolean'] };
  }
  if (typeof schema.pattern === 'string') schema.pattern = eitherCase(schema.pattern);
  const { default: fallback, ...rest } = schema;
  return { anyOf: [rest, VARIABLE], ...(fallback === undefined ? {} : { default: fallback }) };
}

/** JSON Schema has no flag to ignore case, and units such as `MB` are written in either. */
function eitherCase(pattern: string): string {
  return pattern.replace(/\\[pP]\{[^}]*\}|\\u\w{4}|\\x\w{2}|\\.|\[(?:\\.|[^\]\\])*\]|[a-z]/g, (token) => {
    if (token.length === 1) return `[${token}${token.toUpperCase()}]`;
    return token.startsWith('[')
      ? token.replace(/(?<!\\)[a-z]-[a-z]/g, (range) => range + range.toUpperCase())
      : token;
  });
}
