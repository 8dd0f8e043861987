// The sink on a dedicated SQL pool, in tables named dbo.tailrace_live_….
import { sleep } from '#libs/core/async';
import type { Fault, Faults } from '#test/servers/fault-proxy';
import { describeSinkConformance } from '#test/conformance/sink-conformance';
import { sinkContext } from '#test/conformance/sink-worker';
import { connect } from '../../libs/connectors/synapse/src/connection/connection.js';
import { poolError } from '../../libs/connectors/synapse/src/connection/pool-errors.js';
import type { Pool } from '../../libs/connectors/synapse/src/connection/pool.js';
import { SynapseSink } from '../../libs/connectors/synapse/src/synapse-sink.js';
import { describeLive, emptyFolder, ownFolder, ownName, sinkOptions } from './services.js';

/** The faults strike between the sink and its session, because a proxy cannot see the requests inside TLS. */
class SessionFaults implements Faults {
  private armed?: { fault: Fault; strike(): void; healed: Promise<void>; heal(): void; taken?: boolean };

  inject(fault: Fault) {
    let heal!: () => void;
    const healed = new Promise<void>((resolve) => (heal = resolve));
    return new Promise<void>((strike) => (this.armed = { fault, strike, healed, heal }));
  }

  heal() {
    this.armed?.heal();
    this.armed = undefined;
  }

  around(pool: Pool): Pool {
    const run = async (sql: string) => {
      const { armed } = this;
      if (armed?.fault === 'refused' || armed?.fault === 'slow') {
        armed.strike();
        if (armed.fault === 'refused') throw poolError(new Error('Connection refused'));
        return sleep(30).then(() => pool.run(sql));
      }
      if (!armed || armed.taken || !sql.includes('SET batch_id')) return pool.run(sql);
      armed.taken = true;
      const rows = await pool.run(sql);
      armed.strike();
      if (armed.fault === 'failedAfterWrite') throw poolError(new Error('Connection lost'));
      return armed.healed.then(() => rows);
    };
    return { ...pool, run };
  }
}

describeLive('SYNAPSE', 'a dedicated SQL pool', (keys) => {
  describeSinkConformance('the Synapse sink', {
    storesOffsets: true,
    refusedText: 'x'.repeat(4001),
    parks: ['notFinite'],
    isShared: 'resets',
    async createTarget() {
      const table = `dbo.${ownName()}`;
      const staging = { ...keys.staging, path: ownFolder(keys.staging.path) };
      const options = sinkOptions({ ...keys, type: 'synapse', table, staging });
      const faults = new SessionFaults();
      return {
        faults,
        open: (context) =>
          SynapseSink.open(options, context, async () => faults.around(await connect(options, context))),
        async annotate(column, text) {
          const pool = await connect(options, sinkContext());
          await pool.run(`ALTER TABLE ${table} ADD ${column} nvarchar(100) NULL;`);
          await pool.run(`UPDATE ${table} SET ${column} = N'${text}';`).finally(() => pool.close());
        },
        async close() {
          const pool = await connect(options, sinkContext());
          const drops = [table, `${table}_tailrace`].map(
            (name) => `IF OBJECT_ID('${name}') IS NOT NULL DROP TABLE ${name};`,
          );
          await pool.run(drops.join('\n')).finally(() => pool.close());
          await emptyFolder(options.staging);
        },
      };
    },
  });
});
