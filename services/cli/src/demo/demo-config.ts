import { stringify } from 'yaml';
import type { StackVariables } from '../project.js';
import { DEMO_DATABASE, DEMO_SCHEMA } from './shop.js';

/** The stack's addresses are written out, since a `${DATABASE_URL}` could be the user's own database. */
export function demoConfig(stack: StackVariables): string {
  const cosmos = (container: string): object => ({
    type: 'cosmos',
    endpoint: stack.COSMOS_ENDPOINT,
    auth: { type: 'key', key: stack.COSMOS_KEY },
    database: DEMO_DATABASE,
    container,
  });
  const throttled = { create: { throughput: 20_000 }, throttle: { throughputFraction: 0.3 } };
  return stringify(
    {
      kafka: { brokers: [stack.KAFKA_BROKERS], sessionTimeout: '6s' },
      schemaRegistry: { url: stack.SCHEMA_REGISTRY_URL },
      topics: { prefix: 'tailrace-demo', partitions: 2 },
      pipelines: {
        customers: {
          source: { type: 'delta', path: './lake/customers' },
          key: ['customer_id'],
          sinks: {
            app: { type: 'postgres', url: stack.DATABASE_URL, table: `${DEMO_SCHEMA}.customers` },
            web: { ...cosmos('customers'), ...throttled },
            reports: {
              type: 'postgres',
              url: stack.DATABASE_URL,
              table: `${DEMO_SCHEMA}.reports`,
              consistency: 'commit',
            },
          },
        },
        orders: {
          source: {
            ...cosmos('orders'),
            columns: { customer_id: 'string', quantity: 'int', unit_cents: 'int' },
          },
          sinks: { lake: { type: 'delta', path: './lake/orders', changeFeed: true, linger: '1s' } },
        },
        order_totals: {
          source: { type: 'delta', path: './lake/orders' },
          key: ['id'],
          derive: { total_cents: 'quantity * unit_cents' },
          select: ['customer_id', 'quantity', 'unit_cents', 'total_cents'],
          sinks: { web: { ...cosmos('order_totals'), ...throttled } },
        },
      },
    },
    { aliasDuplicateObjects: false },
  );
}
