import { labelOf, type Leftover } from '#libs/engine/operations';
import { nameLines } from './layout.js';

const MOST_DESCRIBED = 10;

/** The end of `tailrace status`. */
export function leftoverLines(leftovers: readonly Leftover[]): string[] {
  if (leftovers.length === 0) return [];
  const label = ({ pipeline, sink }: Leftover): string => labelOf({ pipeline, sink: sink ?? undefined });
  const described = leftovers.slice(0, MOST_DESCRIBED).map((leftover) => {
    const { lastActiveAt, otherConfig, partlyDropped } = leftover;
    const facts = [
      lastActiveAt && `last active at ${lastActiveAt}`,
      otherConfig && `run from another config, ${otherConfig}`,
      partlyDropped && 'partly dropped',
    ].filter(Boolean);
    return `  ${label(leftover)}${facts.length > 0 ? `: ${facts.join('; ')}` : ''}`;
  });
  const { pipeline, sink } = leftovers.find(({ otherConfig }) => !otherConfig) ?? {
    pipeline: 'NAME',
    sink: null,
  };
  return [
    '',
    'Leftovers, which have state in Kafka, are not in this config, and are not running:',
    ...described,
    ...nameLines(leftovers.slice(MOST_DESCRIBED).map((leftover) => label(leftover).replaceAll(' ', ''))),
    `Unless another config has one, remove it with "tailrace drop --pipeline ${pipeline}${sink ? ` --sink ${sink}` : ''}".`,
  ];
}
