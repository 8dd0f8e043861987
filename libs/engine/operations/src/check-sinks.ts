// The part of `check` that asks the targets.
import type { PipelineSchema } from '#libs/core/change';
import type { SinkConfig } from '#libs/core/config';
import type { Finding } from '#libs/core/errors';
import { sinksSharingTarget, twoWriters } from '#libs/engine/applier';
import { Checklist } from './checklist.js';
import type { OperationContext } from './operation-context.js';

const NOT_TESTED: Finding = {
  subject: 'not tested',
  outcome: 'warning',
  detail: "It needs the source's columns. Fix the source first.",
};

export class SinkChecks {
  /** A server that is silent, or refuses the password, is not asked again for each of its tables. */
  private readonly failedConnections = new Map<string, Finding[]>();

  constructor(
    private readonly context: OperationContext,
    private readonly signal: AbortSignal,
  ) {}

  async check(
    pipeline: string,
    sink: SinkConfig,
    schema: PipelineSchema | undefined,
    stream: string = 'check',
  ): Promise<Checklist> {
    const { context } = this;
    const list = new Checklist(`${pipeline} → ${sink.name}`, { pipeline, stage: sink.name });
    const target = context.targetOf(sink);
    if (target) list.findings.push({ subject: 'target', outcome: 'ok', detail: target });
    let overlapping: string[] | undefined;
    await list.test('access', async () => {
      if (!schema) return [NOT_TESTED];
      const connection = JSON.stringify({ ...(sink.options() as object), table: undefined });
      return (
        this.failedConnections.get(connection) ??
        context.withSink(pipeline, sink, stream, this.signal, async (opened) => {
          const findings = await opened.check(schema, sink.consistency === 'commit');
          if (
            findings.length === 1 &&
            findings[0]!.subject === 'connection' &&
            findings[0]!.outcome === 'failed'
          )
            this.failedConnections.set(connection, findings);
          else overlapping = await opened.overlappingTargets?.().catch(() => undefined);
          return findings;
        })
      );
    });
    const { pipelines } = context.kafka.config;
    const rivals = sinksSharingTarget(pipelines, context.sinkPlugin(sink), pipeline, sink.name, overlapping);
    if (rivals.length > 0)
      list.findings.push({ subject: 'target', outcome: 'warning', detail: twoWriters(list.name, rivals) });
    return list;
  }
}
