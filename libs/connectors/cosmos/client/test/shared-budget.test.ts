import { sharedBudget } from '../src/shared-budget.js';

test("an entry's containers have one budget: this replica's part of the smallest that is in use", () => {
  const group = { identity: {}, share: () => 0.5 };
  const [large, small] = [new AbortController(), new AbortController()];
  const budget = sharedBudget(group, () => 4000, large.signal);
  expect(sharedBudget(group, () => 400, small.signal)).toBe(budget);
  expect(budget.rate()).toBe(200);
  small.abort();
  expect(budget.rate()).toBe(2000);
});
