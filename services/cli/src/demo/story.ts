import { TailraceError } from '#libs/core/errors';
import { count } from '#libs/engine/host/process';
import { differences, verifySink, type OperationContext } from '#libs/engine/operations';
import { isFailing } from '#libs/engine/pipeline';
import { say, sinksOf } from '../operate/session.js';
import type { ServiceProcesses } from '../run/service-processes.js';
import type { SampleTable } from './sample-table.js';
import type { Shop } from './shop.js';
import { WholeReads } from './whole-reads.js';

const FIRST_ORDERS = 20;
/** It reads a table that the `orders` pipeline has yet to make, and so starts paused. */
export const LATE_PIPELINE = 'order_totals';

type Customers = Awaited<ReturnType<Shop['customers']>>;

export interface Stage {
  processes: ServiceProcesses;
  table: SampleTable;
  shop: Shop;
  context: OperationContext;
  signal: AbortSignal;
}

/** Tells the demo as it happens. Resolves to whether every sink equals its source. */
export async function tellStory(stage: Stage): Promise<boolean> {
  const { table, shop, context } = stage;
  say('\nDelta → Postgres and Cosmos DB');
  await settle(stage);
  let before = await shop.customers();
  say(`  version 0, snapshot: ${count(before.size)} customer profiles loaded`);
  const reader = new WholeReads(shop);
  while (table.hasNext) {
    const [operation, took] = await reader.during(
      async () => [table.next().toLowerCase(), await settle(stage)] as const,
    );
    const after = await shop.customers();
    const [totals, example] = describeChanges(before, after);
    say(`  version ${table.version}, ${operation}: ${totals}, in both within ${took} ms\n    ${example}`);
    before = after;
  }
  say(
    `  meanwhile, ${count(reader.reads)} reads of a table with consistency: commit; ${reader.torn} saw a part of a commit`,
  );

  say('\nCosmos DB → Delta → Cosmos DB');
  await shop.placeOrders(FIRST_ORDERS);
  await settle(stage);
  say(`  the application wrote ${FIRST_ORDERS} orders, and they are in a Delta table`);
  await context.kafka.control.setPaused(LATE_PIPELINE, undefined, false);
  while (stage.processes.reports().some(({ state }) => state === 'paused')) await settle(stage);
  await settle(stage);
  const order = await shop.orderTotal('order-1');
  say(
    `  each came back with its total\n    order-1: ${order.quantity} × ${order.unit_cents} = ${order.total_cents} cents`,
  );
  return (await compare(stage)) && reader.torn === 0;
}

/** Waits until all that exists has been applied, and returns how many milliseconds that took. */
async function settle({ processes, signal }: Stage): Promise<number> {
  const start = Date.now();
  await processes.drain();
  signal.throwIfAborted();
  const failure = processes.reports().find(isFailing)?.error;
  if (failure) throw new TailraceError('DEMO_FAILED', `A service of the demo failed. ${failure.message}`);
  return Date.now() - start;
}

/** From the rows in Postgres alone: the totals, and one change as an example. */
function describeChanges(before: Customers, after: Customers): [totals: string, example: string] {
  const changed = (id: string): string[] =>
    Object.entries(after.get(id)!)
      .filter(([column, value]) => column !== 'updated_at' && before.get(id)![column] !== value)
      .map(([column, value]) => `${column} ${before.get(id)![column]} → ${value}`);
  const inserted = [...after.keys()].filter((id) => !before.has(id));
  const updated = [...after.keys()].filter(
    (id) => before.has(id) && JSON.stringify(before.get(id)) !== JSON.stringify(after.get(id)),
  );
  const deleted = [...before.keys()].filter((id) => !after.has(id));
  const totals = Object.entries({ inserted, updated, deleted }).flatMap(([verb, ids]) =>
    ids.length > 0 ? `${ids.length} ${verb}` : [],
  );
  const [update, insert] = [updated[0], inserted[0]];
  const example = update
    ? `${update}: ${changed(update).join(', ')}`
    : insert
      ? `${insert}: ${after.get(insert)!.email} is new`
      : `${deleted[0]} is gone`;
  return [totals.join(', '), example];
}

async function compare({ context, signal }: Stage): Promise<boolean> {
  say('\nEach sink against its source, row by row');
  let allEqual = true;
  for (const { pipeline, sink, label } of sinksOf(context.kafka.config.pipelines)) {
    const { verification } = await verifySink(context, pipeline, sink, { samples: 0, signal });
    // Nothing is being written, so a row in flight is a row that did not arrive.
    const wrong = differences(verification) + verification.inFlight;
    say(
      `  ${label} (${sink.type}): ${wrong === 0 ? `all ${count(verification.sourceRows)} rows match` : `${count(wrong)} rows DIFFER`}`,
    );
    allEqual &&= wrong === 0;
  }
  return allEqual;
}
