import { inParallel } from '#libs/core/async';
import { inputsIn, readRejected, type KafkaContext } from '#libs/engine/pipeline';
import { listOffsetsOfTopics } from '#libs/platform/kafka';
import { FETCHES_AT_ONCE } from './lag.js';

/** Telling a repeat from a new input takes memory, so past this many each record counts as new. */
const MOST_TOLD_APART = 100_000;

/** Counts each pipeline's rejected input. It reads a topic again only when that has grown. */
export class RejectedCounts {
  private readonly known = new Map<string, { mark: string; count: number }>();

  constructor(private readonly kafka: KafkaContext) {}

  /** By pipeline, without those that have none. */
  async of(pipelines: readonly string[]): Promise<Map<string, number>> {
    const { cluster, names } = this.kafka;
    const { topics } = await cluster.metadata(pipelines.map((pipeline) => names.rejected(pipeline)));
    const ends = await listOffsetsOfTopics(
      cluster,
      new Map([...topics.keys()].map((topic) => [topic, [0]])),
      'stable',
    );
    const counts = new Map<string, number>();
    await inParallel(pipelines, FETCHES_AT_ONCE, async (pipeline) => {
      const topic = names.rejected(pipeline);
      const end = ends.get(topic)?.get(0);
      if (!end) return;
      const mark = `${topics.get(topic)!.id}:${end}`;
      if (this.known.get(pipeline)?.mark !== mark)
        this.known.set(pipeline, { mark, count: await this.count(topic) });
      counts.set(pipeline, this.known.get(pipeline)!.count);
    });
    return counts;
  }

  private async count(topic: string): Promise<number> {
    const seen = new Set<string>();
    let count = 0;
    for await (const rejected of readRejected(this.kafka.cluster, topic, 'stable')) {
      if (seen.has(rejected.id)) continue;
      if (seen.size < MOST_TOLD_APART) seen.add(rejected.id);
      count += inputsIn(rejected);
    }
    return count;
  }
}
