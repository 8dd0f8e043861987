import { CosmosClient, type Container } from '@azure/cosmos';
import pg from 'pg';
import type { StackVariables } from '../project.js';

export const DEMO_SCHEMA = 'tailrace_demo';
export const DEMO_DATABASE = 'tailrace-demo';
/** Orders come round again after this many, so that a demo left running stays small. */
const MOST_ORDERS = 500;

/** Stands for the application: it reads its Postgres table, and writes orders to Cosmos DB. */
export class Shop {
  private readonly cosmos: CosmosClient;
  private readonly postgres: pg.Pool;
  private orders = 0;

  constructor(stack: StackVariables) {
    this.cosmos = new CosmosClient({ endpoint: stack.COSMOS_ENDPOINT!, key: stack.COSMOS_KEY });
    this.postgres = new pg.Pool({ connectionString: stack.DATABASE_URL, max: 1 }).on(
      'error',
      () => undefined,
    );
  }

  /** Removes what an earlier demo left, and nothing else. */
  async reset(): Promise<void> {
    await this.postgres.query(`DROP SCHEMA IF EXISTS ${DEMO_SCHEMA} CASCADE`);
    await (await this.cosmos.databases.createIfNotExists({ id: DEMO_DATABASE })).database.delete();
    const { database } = await this.cosmos.databases.create({ id: DEMO_DATABASE });
    await database.containers.create({ id: 'orders', partitionKey: '/id', throughput: 4000 });
  }

  /** Each customer's values as text, by id. */
  async customers(): Promise<Map<string, Record<string, string | null>>> {
    const asText = { getTypeParser: () => String };
    const { rows } = await this.postgres.query<Record<string, string | null>>({
      text: `TABLE ${DEMO_SCHEMA}.customers ORDER BY 1`,
      types: asText,
    });
    return new Map(rows.map((row) => [row.customer_id!, row]));
  }

  /** Changes with any value of the table that reports are made from. */
  async reportDigest(): Promise<string> {
    const { rows } = await this.postgres.query<{ digest: string }>(
      `SELECT md5(string_agg(r::text, ',' ORDER BY customer_id)) AS digest FROM ${DEMO_SCHEMA}.reports r`,
    );
    return rows[0]!.digest;
  }

  async placeOrders(count: number): Promise<void> {
    for (let left = count; left > 0; left--) {
      const n = this.orders++;
      const customer = `C${String(1 + ((n * 37) % 500)).padStart(5, '0')}`;
      await this.container('orders').items.upsert({
        id: `order-${1 + (n % MOST_ORDERS)}`,
        customer_id: customer,
        quantity: 2 + (n % 7),
        unit_cents: 1250 + (n % 9) * 100,
      });
    }
  }

  async orderTotal(id: string): Promise<Record<string, number>> {
    return (await this.container('order_totals').item(id, id).read<Record<string, number>>()).resource!;
  }

  async close(): Promise<void> {
    this.cosmos.dispose();
    await this.postgres.end();
  }

  private container(id: string): Container {
    return this.cosmos.database(DEMO_DATABASE).container(id);
  }
}
