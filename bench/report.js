// Results as lines for people.

const figure = (value) => (value < 100 ? value.toPrecision(3) : Math.round(value).toLocaleString('en'));
const list = (byName) =>
  Object.entries(byName)
    .map(([name, value]) => `${name} ${figure(value)}`)
    .join(', ');

export function describeResult(label, result) {
  if (result.parts) {
    return Object.entries(result.parts).flatMap(([part, each]) => describeResult(`${label}: ${part}`, each));
  }
  if (result.percentOfCore) {
    const load = result.loadSeconds ? `, loaded in ${figure(result.loadSeconds)} s` : '';
    return [
      `  ${label}, ${result.pipelines} pipelines${load}`,
      `    % of a core: ${list(result.percentOfCore)}`,
    ];
  }
  if (result.commitMs)
    return [
      `  ${label}`,
      `    ms per commit: ${list(result.commitMs)}`,
      `    peak MB: ${list(result.peakMb)}`,
    ];
  if (result.tableBytes) {
    const [fetched, table] = [result.fetchedBytes, result.tableBytes].map((bytes) => figure(bytes / 1e6));
    return [`  ${label}: ${fetched} MB of ${table} in ${result.requests} requests; the target is right`];
  }
  if (result.scratchPerRow === null) return [`  ${label}: ${figure(result.seconds)} s with start-up`];
  if (result.scratchPerRow !== undefined) {
    return [
      `  ${label}: ${figure(result.seconds)} s with start-up, ${figure(result.scratchPerRow)} bytes of scratch a row`,
      `    CPU µs per row: ${list(result.cpuMicrosPerRow)}`,
      `    peak MB: ${list(result.peakMb)}`,
    ];
  }
  const runs = result.runs.map(figure).join(', ');
  if (result.p99Ms !== undefined) {
    return [`  ${label}: p99 ${figure(result.p99Ms)} ms (${runs}), p50 ${figure(result.p50Ms)} ms`];
  }
  if (result.isBare !== undefined) {
    const what = result.isBare ? 'its bare start' : 'from start to exit';
    return [`  ${label}, ${what}: ${figure(result.seconds)} s (${runs})`];
  }
  const warm =
    runs && `${figure(result.seconds)} s warm (${runs}), ${figure(result.rows / result.seconds)} rows/s; `;
  return [
    `  ${label}: ${warm}${figure(result.withStartUp)} s with start-up`,
    `    ${figure(result.rows)} rows, ${figure(result.writes)} writes; the target equals the source`,
    `    CPU µs per row: ${list(result.cpuMicrosPerRow)}`,
    `    peak MB: ${list(result.peakMb)}`,
  ];
}

export function describeVerdict({ what, value, unit, bound, met }) {
  return `  ${met ? 'MET   ' : 'MISSED'} ${figure(value)}${unit} ${what} (target: ${bound}${unit})`;
}

/** A table of the verdicts that compare with the light peer. A ratio above 1 means that Tailrace is ahead. */
export function describePeer(workloads) {
  const rows = Object.entries(workloads).flatMap(([name, { verdicts }]) =>
    verdicts
      .filter(({ peer }) => peer)
      .map(({ peer: { theirs, ours, unit, startUp }, value, bound, met }) => [
        name,
        ...[theirs, ours].map((each) => `${figure(each)} ${unit}`),
        `${figure(value)}×`,
        `${bound}×`,
        met ? 'MET' : 'MISSED',
        startUp ? 'counted' : 'not counted',
      ]),
  );
  const table = [['', 'Light peer', 'Tailrace', 'Ratio', 'Target', '', 'Start-up'], ...rows];
  const width = (column) => Math.max(...table.map((row) => row[column].length));
  const lines = table.map((row) => row.map((cell, column) => cell.padEnd(width(column))).join('  '));
  return rows.length > 0 ? ['', ...lines.map((line) => line.trimEnd())] : [];
}
