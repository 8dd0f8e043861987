// The tabs under a pipeline. Each gives its node, and may follow the status or load when it is shown.
import { call, command } from './api.js';
import { confirmed, count, el, table } from './dom.js';
import { rowStory } from './row-story.js';

const note = (text) => el('p.note', {}, text);
const code = (text) => el('code', {}, text);
const failure = (text) => el('p.banner.bad', {}, text);

/** Fills a node from a call. Of calls that overlap, the last one counts. */
function loader(node, render) {
  let latest = 0;
  return async (...request) => {
    const own = ++latest;
    const content = await call(...request).then(render, (error) => failure(error.message));
    if (own === latest) node.replaceChildren(...[content].flat());
  };
}

function parked(pipeline) {
  const list = el('div', {}, note('Loading…'));
  const load = loader(list, ({ total, rows }) => {
    if (total === 0)
      return note('No row is parked. A row that a target refuses would wait here with the reason.');
    const cells = rows.map((row) => [
      row.sink,
      code(row.key),
      el('td.reason', {}, row.reason),
      row.row ? code(row.row) : 'a delete',
    ]);
    return [
      table(['Sink', 'Key', 'Reason', 'Row'], cells),
      ...(total > rows.length ? [note(`The first ${rows.length} of ${count(total)}.`)] : []),
    ];
  });
  const show = () => load(`pipelines/${pipeline}/parked`);
  const retry = el(
    'button',
    { onclick: () => command(pipeline, 'retry', {}, 'The parked rows are being tried again.').then(show) },
    'Retry parked rows',
  );
  let shown;
  const update = (status, visible) => {
    const total = status.sinks.reduce((sum, sink) => sum + sink.parkedRows, 0);
    if (visible && shown !== undefined && total !== shown) show();
    retry.hidden = (shown = total) === 0;
    return total;
  };
  return {
    title: 'Parked rows',
    node: el('div.stack', {}, list, el('div.actions', {}, retry)),
    show,
    update,
  };
}

function rejected(pipeline) {
  const node = el('div', {}, note('Loading…'));
  const load = loader(node, ({ rows }) =>
    rows.length === 0
      ? note('Nothing was rejected. A row with a null key, or a malformed line, would be kept here.')
      : table(
          ['Where', 'Reason', 'Content'],
          rows.map((row) => [row.origin, el('td.reason', {}, row.reason), code(row.content)]),
        ),
  );
  return { title: 'Rejected input', node, show: () => load(`pipelines/${pipeline}/rejected`) };
}

function lookup(pipeline) {
  const result = el('div.stack', { 'aria-live': 'polite' });
  const load = loader(result, rowStory);
  const input = el('input', {
    id: 'key',
    required: '',
    spellcheck: false,
    placeholder: 'A value, or {"region": "EU", "id": 7}',
  });
  const onsubmit = (event) => {
    event.preventDefault();
    result.replaceChildren(note('Reading the source and each sink…'));
    load(`pipelines/${pipeline}/lookup`, { key: input.value });
  };
  const form = el(
    'form.actions',
    { onsubmit },
    el('label', { for: 'key' }, 'Key'),
    input,
    el('button.primary', {}, 'Look up'),
  );
  return { title: 'Look up a key', node: el('div.stack', {}, form, result) };
}

function verdict(result) {
  if (result.error) return [failure(`${result.sink} was not compared. ${result.error}`)];
  const { sink, sourceRows, sourceVersion, missing, different, extra, inFlight, rejected, samples } = result;
  const equal = missing + different + extra === 0;
  const doubts = (result.warnings ?? []).map(({ message }) => ` ${message}`).join('');
  const found = equal
    ? `equals ${rejected > 0 || doubts ? 'the rest of ' : ''}the source`
    : `has ${count(missing)} missing, ${count(different)} different and ${count(extra)} extra rows`;
  const flying = inFlight > 0 ? `, and ${count(inFlight)} in flight that were not compared` : '';
  const lost = rejected > 0 ? ` ${count(rejected)} of the source's rows or lines are rejected.` : '';
  const summary = el(
    equal && !lost && !doubts ? 'p.banner.good' : 'p.banner.bad',
    {},
    `${sink} ${found}: ${count(sourceRows)} rows at version ${sourceVersion}${flying}.${lost}${doubts}`,
  );
  const cells = samples.map((each) => [
    [each.kind, ...each.columns].join(' '),
    code(each.key),
    code(each.source ?? '–'),
    code(each.sink ?? '–'),
  ]);
  return equal ? [summary] : [summary, table(['Difference', 'Key', 'Source', 'Sink'], cells)];
}

function verify(pipeline) {
  const result = el('div.stack', { 'aria-live': 'polite' });
  const start = (mend) => command(pipeline, 'verify', { mend });
  const prune = async () => {
    if (
      await confirmed(
        'Repair and prune?',
        'Rows that are in a sink and not in the source are deleted from the sinks.',
        'Repair and prune',
      )
    )
      start('prune');
  };
  const actions = el(
    'div.actions',
    {},
    el('button.primary', { onclick: () => start('nothing') }, 'Verify now'),
    el('button', { onclick: () => start('repair') }, 'Repair'),
    el('button', { onclick: prune }, 'Repair and prune…'),
  );
  let shown;
  const update = ({ verification: run }) => {
    if (shown === JSON.stringify(run)) return;
    shown = JSON.stringify(run);
    if (!run)
      return result.replaceChildren(note('Compares each sink with the source by value, while changes flow.'));
    const progress = {
      comparing: 'Comparing…',
      repairing: 'Repairing…',
      done: run.note ?? `Compared at ${new Date(run.at).toLocaleTimeString()}.`,
    };
    result.replaceChildren(...run.results.flatMap(verdict), note(progress[run.phase]));
  };
  return { title: 'Verify', node: el('div.stack', {}, actions, result), update };
}

export function panels(pipeline) {
  const all = [parked, rejected, lookup, verify].map((panel) => panel(pipeline));
  const counters = all.map(() => el('span.counter'));
  const tabs = all.map(({ title }, i) =>
    el(
      'button',
      { role: 'tab', id: `tab-${i}`, 'aria-controls': 'panel', onclick: () => choose(i) },
      title,
      counters[i],
    ),
  );
  const body = el('div.panel', { role: 'tabpanel', id: 'panel' });
  let chosen;

  function choose(index) {
    chosen = index;
    tabs.forEach((tab, i) => {
      tab.setAttribute('aria-selected', i === index);
      tab.tabIndex = i === index ? 0 : -1;
    });
    body.setAttribute('aria-labelledby', `tab-${index}`);
    body.replaceChildren(all[index].node);
    all[index].show?.();
  }

  const onkeydown = ({ key }) => {
    const next = { ArrowRight: chosen + 1, ArrowLeft: chosen - 1, Home: 0, End: -1 }[key];
    if (next === undefined) return;
    choose((next + all.length) % all.length);
    tabs[chosen].focus();
  };
  choose(0);
  return {
    node: el('section.card.tabs', {}, el('div', { role: 'tablist', onkeydown }, tabs), body),
    update(status) {
      all.forEach((panel, i) => {
        const number = panel.update?.(status, i === chosen);
        counters[i].textContent = number > 0 ? count(number) : '';
      });
    },
  };
}
