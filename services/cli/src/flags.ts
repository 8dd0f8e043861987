import { fields } from '#libs/core/config';
import { withConfigFlags } from '#libs/engine/host/process';
import { InvalidArgumentError, type Command } from 'commander';

export function parseCount(text: string): number {
  if (!/^\d{1,9}$/.test(text)) throw new InvalidArgumentError('Give a whole number.');
  return Number(text);
}

export function parseVersion(text: string): number {
  if (!/^\d{1,15}$/.test(text)) throw new InvalidArgumentError('Give a whole number.');
  return Number(text);
}

/** In milliseconds. A bare number counts seconds, as it does for `timeout` and `sleep`. */
export function parseDuration(text: string): number {
  const { data } = fields.duration.safeParse(/^[\d.]+$/.test(text) ? `${text}s` : text);
  if (data === undefined) throw new InvalidArgumentError('Give a time such as 30s, 5m or 2h.');
  return data;
}

/** Adds a command that takes a config and the flags that narrow it. */
export function onConfig(
  parent: Command,
  name: string,
  description: string,
  { sinks = true, isDefault = false } = {},
): Command {
  return withConfigFlags(parent.command(name, { isDefault }).description(description), { sinks });
}
