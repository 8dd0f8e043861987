import { counted } from '#libs/core/errors';
import { FEW_PIPELINES, waitForVersion, type TargetWait, type WaitResult } from '#libs/engine/operations';
import { say, sayJson, type Operation } from './session.js';

export async function wait(
  { context, pipelines, signal, withProgress }: Operation,
  { version, timeout, json }: { version?: number; timeout?: number; json?: boolean },
): Promise<number> {
  const result = await withProgress((onProgress) =>
    waitForVersion(context, pipelines, { version, timeoutMs: timeout, signal, onProgress }),
  );
  if (json) await sayJson(JSON.stringify(result));
  else say(waitLines(result).join('\n'));
  return result.outcome === 'ready' ? 0 : 1;
}

/** Of many targets, those that are ready are only counted. */
export function waitLines({ outcome, targets }: WaitResult): string[] {
  const ready = targets.filter(({ state }) => state === 'ready');
  const others = targets.filter(({ state }) => state !== 'ready');
  return [
    ...(ready.length > FEW_PIPELINES
      ? [`${counted(ready.length, 'target')} are up to date.`]
      : ready.map(readyLine)),
    ...others.map((target) => {
      const { pipeline, sink, wanted, version, reason } = target;
      const lacks = wanted === null ? 'all that its source held' : `version ${wanted}`;
      const has = wanted === null || version === null || version >= wanted ? '' : ` (it holds ${version})`;
      return `${pipeline} → ${sink}: ${outcome === 'timeout' ? 'timed out waiting for' : 'does not hold'} ${lacks}${has}. ${reason}`;
    }),
  ];
}

function readyLine({ pipeline, sink, wanted, version, versionTime }: TargetWait): string {
  if (wanted === null) return `${pipeline} → ${sink}: holds all that its source held`;
  return `${pipeline} → ${sink}: holds version ${version}${versionTime ? `, committed at ${versionTime}` : ''}`;
}
