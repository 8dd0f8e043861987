import type { Step } from '#libs/contracts/source';
import { readRejected, removeRejected } from '#libs/engine/pipeline';
import type { Publisher } from '../publisher.js';

/** Removes the rejects whose input a step has read again. Call it before the step's own are written, which may be the same. */
export async function removeOutdatedRejects(
  { kafka, pipeline, producer }: Publisher,
  { outdates }: Step,
): Promise<void> {
  if (!outdates) return;
  const topic = kafka.names.rejected(pipeline.name);
  for await (const reject of readRejected(kafka.cluster, topic, 'stable')) {
    if (!outdates(reject)) continue;
    removeRejected(producer, topic, reject.id);
    await producer.push();
  }
}
