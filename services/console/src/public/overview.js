// All pipelines on one page: how many are in each state, each finding once, and a row for each. The server orders them.
import { count, el, nodesByName, setChildren, setText, table } from './dom.js';
import { seconds, toneOf } from './flow.js';

const MOST_PLACES = 4;
const MOST_FINDINGS = 8;
const FIGURES = {
  Version: ({ version }) => (version === null ? '–' : count(version)),
  'Lag in rows': ({ lagRows }) => count(lagRows),
  Lag: ({ lagRows, lagSeconds }) => (lagRows === 0 ? '–' : seconds(lagSeconds)),
  'Rows/s': ({ rowsPerSecond }) => count(rowsPerSecond),
  Parked: ({ parkedRows }) => count(parkedRows),
};

const linkTo = (name) => el('a', { href: `#${name}` }, name);

function findingBanner({ outcome, detail, places }) {
  const names = [...new Set(places.map(({ pipeline }) => pipeline))];
  const stages = [...new Set(places.map(({ stage }) => stage))].slice(0, MOST_PLACES).join(', ');
  const links = names.slice(0, MOST_PLACES).flatMap((name, i) => [i > 0 && ', ', linkTo(name)]);
  const more = names.length > MOST_PLACES && ` and ${count(names.length - MOST_PLACES)} more`;
  return el(
    'div.banner',
    { 'data-tone': outcome === 'failed' ? 'bad' : 'warn' },
    el('p.places', {}, links, more, el('span.note', {}, ` · ${stages}`)),
    el('p', {}, detail),
  );
}

/** A part of the page that is made again only when what it shows has changed. */
function section(selector, childrenOf) {
  const node = el(selector);
  let last;
  const update = (data) => {
    if (JSON.stringify(data) !== last) node.replaceChildren(...childrenOf(data));
    last = JSON.stringify(data);
  };
  return { node, update };
}

export function overviewView() {
  const total = el('p.note');
  const counts = section('div.actions', (conditions) =>
    conditions.map(([condition, n]) =>
      el('span.badge', { 'data-tone': toneOf(condition) }, `${count(n)} ${condition}`),
    ),
  );
  const findings = section('div.stack', (all) => [
    ...all.slice(0, MOST_FINDINGS).map(findingBanner),
    ...(all.length > MOST_FINDINGS
      ? [el('p.note', {}, `And ${count(all.length - MOST_FINDINGS)} more. Open a pipeline to see its own.`)]
      : []),
  ]);
  const tableWarnings = section('div.stack', (all) =>
    all.map(({ entry, isFailure, message }) =>
      el(
        'div.banner',
        { 'data-tone': isFailure ? 'bad' : 'warn' },
        el('p.places', {}, entry),
        el('p', {}, message),
      ),
    ),
  );
  const grid = table(['Pipeline', 'State', ...Object.keys(FIGURES)], []);
  const nothing = el('p.note', {}, 'No pipeline to show.');
  const rows = nodesByName((name) =>
    el(
      'tr',
      {},
      el('td', {}, linkTo(name)),
      el('td', {}, el('span.badge')),
      Object.keys(FIGURES).map(() => el('td')),
    ),
  );
  const node = el(
    'div.stack',
    {},
    el('header.title', {}, el('h1', {}, 'Overview'), total, counts.node),
    findings.node,
    tableWarnings.node,
    el('section.card.panel.summaries', { 'aria-label': 'All pipelines' }, grid, nothing),
  );

  function fillRow({ cells: [, state, ...cells] }, summary) {
    setText(state.firstChild, summary.condition);
    state.firstChild.dataset.tone = toneOf(summary.condition);
    Object.values(FIGURES).forEach((figure, i) => setText(cells[i], figure(summary)));
  }

  /** `passing` are the pipelines that the filter lets through. */
  function update(overview, passing) {
    const { length } = overview.pipelines;
    const of = passing.length < length ? `${count(passing.length)} of ` : '';
    setText(total, `${of}${count(length)} ${length === 1 ? 'pipeline' : 'pipelines'}`);
    const conditions = new Map();
    for (const { condition } of overview.pipelines)
      conditions.set(condition, (conditions.get(condition) ?? 0) + 1);
    counts.update([...conditions]);
    const names = new Set(passing.map(({ name }) => name));
    findings.update(
      overview.findings.filter(({ places }) => places.some(({ pipeline }) => names.has(pipeline))),
    );
    tableWarnings.update(overview.tableWarnings ?? []);
    setChildren(grid.querySelector('tbody'), rows.update(passing, fillRow));
    grid.hidden = passing.length === 0;
    nothing.hidden = passing.length > 0;
  }
  return { node, update };
}
