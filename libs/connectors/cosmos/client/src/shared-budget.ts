import { Budget } from './budget.js';

/** Connections that have one budget between them. */
export interface BudgetGroup {
  identity: object;
  /** This replica's part of it. */
  share(): number;
}

const groups = new WeakMap<object, { budget: Budget; rates: Set<() => number> }>();

/** The group's budget, which is the lowest that any of its connections would have alone. Each counts until its signal aborts. */
export function sharedBudget(
  { identity, share }: BudgetGroup,
  rate: () => number,
  signal: AbortSignal,
): Budget {
  let group = groups.get(identity);
  if (!group) {
    const rates = new Set<() => number>();
    const budget = new Budget(() => Math.min(...[...rates].map((each) => each())) * share());
    groups.set(identity, (group = { budget, rates }));
  }
  const { budget, rates } = group;
  if (!signal.aborted) rates.add(rate);
  signal.addEventListener('abort', () => rates.delete(rate));
  return budget;
}
