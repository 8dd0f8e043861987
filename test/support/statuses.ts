// Pipelines' statuses as `statusOf` gives them, for tests of how they are shown.

const STAGE = {
  state: 'running',
  blocked: null,
  replicas: 1,
  rowsPerSecond: 0,
  lagRows: 0,
  lagSeconds: 0,
  lastError: null,
};

export function pipelineStatus(name, { source = {}, sink = {} } = {}) {
  const shared = { ...STAGE, version: 12, audit: null };
  return {
    name,
    source: {
      ...shared,
      type: 'delta',
      held: null,
      openRequests: 0,
      resyncAlarm: null,
      warnings: [],
      rejected: 0,
      ...source,
    },
    compactor: STAGE,
    sinks: [
      {
        ...shared,
        name: 'app',
        type: 'postgres',
        throttleUse: null,
        parkedRows: 0,
        target: null,
        otherWriters: [],
        ...sink,
      },
    ],
  };
}

export function failing(state, message) {
  const lastError = { code: message.split(':')[0], message, at: '2026-01-01T00:00:00.000Z' };
  return { state, blocked: state === 'retrying' ? null : state, lastError };
}

/** `gold.t000` to `gold.t199`. One is held, one has a source's warning, and forty lack a grant. */
export function twoHundredStatuses() {
  return Array.from({ length: 200 }, (_, i) => {
    const table = `t${String(i).padStart(3, '0')}`;
    const warnings = [
      { code: 'X', column: 'price', count: 3, message: '3 values of "price" do not fit <b>its</b> type.' },
    ];
    const source = {
      77: failing('held', 'MASS_DELETE_HELD: Version 9 would delete 2,000 rows.'),
      99: { warnings },
    }[i];
    const sink =
      i >= 160
        ? failing('stopped', `POSTGRES_NOT_ALLOWED: Run: GRANT INSERT ON "public"."${table}" TO app;`)
        : { lagRows: i === 50 ? 2000 : 0 };
    return pipelineStatus(`gold.${table}`, { source, sink });
  });
}
