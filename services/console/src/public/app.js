import { call, keepToken } from './api.js';
import { HISTORY_MS } from './chart.js';
import { el, nodesByName, setChildren, setText, toast } from './dom.js';
import { toneOf } from './flow.js';
import { overviewView } from './overview.js';
import { pipelineView } from './pipeline-view.js';

const POLL_MS = 1000;
/** No pipeline's name has a slash. */
const OVERVIEW = '#/overview';
const byId = (id) => document.getElementById(id);
/** Each pipeline's recent statuses, for the charts. */
const histories = new Map();
const links = nodesByName((name) =>
  el('a', { href: `#${name}`, title: name }, el('span.name', {}, name), el('span.state')),
);
const overviewLink = el('a.overview', { href: OVERVIEW }, 'Overview', el('span.counter'));
let overview;
let shown;
let timer;

/** The nodes are recreated only when the pipelines or their sinks are others. */
const shapeOf = ({ name, sinks }) => [name, ...sinks.map((sink) => sink.name)].join();

function record({ pipelines, overview: next }) {
  overview = next;
  const at = Date.now();
  const conditions = new Map(overview.pipelines.map(({ name, condition }) => [name, condition]));
  for (const name of histories.keys()) if (!conditions.has(name)) histories.delete(name);
  for (const status of pipelines) {
    const history = histories.get(status.name) ?? [];
    const isOther = history.length > 0 && shapeOf(history[0].status) !== shapeOf(status);
    const earlier = isOther ? [] : history.filter((each) => each.at > at - HISTORY_MS);
    histories.set(status.name, [...earlier, { at, status, condition: conditions.get(status.name) }]);
  }
}

/** The pipeline that the address names. Undefined for the overview, on which many pipelines open. */
function currentPipeline() {
  const names = [...histories.keys()];
  const named = names.find((name) => `#${name}` === location.hash);
  return named ?? (overview.hasMany || location.hash === OVERVIEW ? undefined : names[0]);
}

/** Every word of the filter must be in the pipeline's name or its state. */
function passesFilter({ name, condition }) {
  const words = byId('filter')
    .value.toLowerCase()
    .split(/[\s*]+/);
  return words.every((word) => `${name} ${condition}`.toLowerCase().includes(word));
}

function renderLinks(current, passing) {
  const { hasMany, pipelines, tableWarnings = [] } = overview;
  const configured = [...histories.keys()];
  const listed = hasMany
    ? passing
    : pipelines.toSorted((a, b) => configured.indexOf(a.name) - configured.indexOf(b.name));
  byId('filter').hidden = !hasMany;
  overviewLink.hidden = pipelines.length <= 1 && tableWarnings.length === 0;
  setText(overviewLink.lastChild, tableWarnings.length > 0 ? String(tableWarnings.length) : '');
  overviewLink.setAttribute('aria-current', current === undefined ? 'page' : 'false');
  const nodes = links.update(listed, (link, { name, condition }) => {
    link.dataset.tone = toneOf(condition);
    link.setAttribute('aria-current', name === current ? 'page' : 'false');
    setText(link.lastChild, condition === 'running' ? '' : condition);
  });
  setChildren(byId('pipelines'), [overviewLink, ...nodes]);
}

function render() {
  if (!overview) return;
  const current = currentPipeline();
  const passing = overview.pipelines.filter((each) => !overview.hasMany || passesFilter(each));
  renderLinks(current, passing);

  const history = histories.get(current);
  const shape = history ? shapeOf(history.at(-1).status) : OVERVIEW;
  if (shown?.shape !== shape) {
    shown = { shape, view: history ? pipelineView(history.at(-1).status) : overviewView() };
    byId('view').replaceChildren(shown.view.node);
    document.title = `${current ?? 'Overview'} · Tailrace`;
    scrollTo(0, 0);
  }
  if (history) shown.view.update(history);
  else shown.view.update(overview, passing);
}

/** Returns false if the token is wanted. */
async function refresh() {
  clearTimeout(timer);
  let failure;
  try {
    record(await call('status'));
    render();
  } catch (error) {
    failure = error;
  }
  const locked = failure?.status === 401;
  byId('sign-in').hidden = !locked;
  byId('view').hidden = locked;
  byId('outage').hidden = !failure || locked;
  if (failure) setText(byId('outage'), `What you see may be out of date. ${failure.message}`);
  clearTimeout(timer);
  if (locked) byId('token').focus();
  else if (!document.hidden) timer = setTimeout(refresh, POLL_MS);
  return !locked;
}

byId('sign-in').addEventListener('submit', async (event) => {
  event.preventDefault();
  keepToken(byId('token').value.trim());
  if (!(await refresh())) toast('That is not the token.');
});
byId('skip').addEventListener('click', () => byId('main').focus());
document.addEventListener('visibilitychange', () => document.hidden || refresh());
byId('filter').addEventListener('input', render);
addEventListener('hashchange', render);
addEventListener('refresh', refresh);
refresh();
