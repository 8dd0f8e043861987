import { command } from './api.js';
import { chart } from './chart.js';
import { confirmed, count, el, setText } from './dom.js';
import { flow, pauseButton, stagesOf, toneOf } from './flow.js';
import { panels } from './panels.js';

export function pipelineView(first) {
  const { name } = first;
  let held;
  const resync = async () => {
    const text =
      'The whole source is read, and what differs from the published rows is published. If the table was replaced, the new one is followed.';
    if (await confirmed(`Resync ${name}?`, text, 'Resync'))
      command(name, 'resync', {}, 'The resync was asked for.');
  };
  const allowDeletes = async () => {
    const text = `${count(held.deletes)} of ${count(held.rows)} rows will be deleted from every sink.`;
    if (await confirmed('Allow the held deletes?', text, 'Delete them'))
      command(name, 'allow-deletes', {}, 'The deletes were allowed.');
  };

  let unpruned = 0;
  const allowPruning = async () => {
    const text = `${count(unpruned)} rows that the source lacks will be deleted.`;
    if (await confirmed('Allow the audit to prune?', text, 'Delete them'))
      command(name, 'allow-pruning', {}, 'The pruning was allowed.');
  };

  const badge = el('span.badge');
  const pause = pauseButton(name);
  const allow = el('button.danger', { onclick: allowDeletes }, 'Allow deletes…');
  const prune = el('button.danger', { onclick: allowPruning }, 'Allow pruning…');
  const again = el(
    'button',
    { onclick: () => command(name, 'resume', {}, 'Trying again.') },
    'Try again now',
  );
  const errors = stagesOf(first).map(() => el('p.banner.bad'));
  const warnings = stagesOf(first).map(() => el('p.banner', { 'data-tone': 'warn' }));
  const drawing = flow(first);
  const ofSinks = (field) =>
    first.sinks.map((sink, i) => ({
      name: sink.name,
      colour: i + 1,
      of: (status) => status.sinks[i][field],
    }));
  const charts = [
    chart('Rows per second', [
      { name: 'source', colour: 0, of: ({ source }) => source.rowsPerSecond },
      ...ofSinks('rowsPerSecond'),
    ]),
    chart('Lag in rows', [
      { name: 'compactor', colour: 0, of: ({ compactor }) => compactor.lagRows },
      ...ofSinks('lagRows'),
    ]),
  ];
  const tabs = panels(name);
  const actions = el(
    'div.actions',
    {},
    allow,
    prune,
    again,
    pause.node,
    el('button', { onclick: resync }, 'Resync…'),
  );
  const node = el(
    'div.stack',
    {},
    el('header.title', {}, el('h1', {}, name), badge, actions),
    errors,
    warnings,
    drawing.node,
    el(
      'div.charts',
      {},
      charts.map((each) => each.node),
    ),
    tabs.node,
  );

  function update(history) {
    const { status, condition } = history.at(-1);
    const stages = stagesOf(status);
    setText(badge, condition);
    badge.dataset.tone = toneOf(condition);
    pause.update(status.source.state);
    allow.hidden = !(held = status.source.held);
    prune.hidden = (unpruned = stages.reduce((sum, { audit }) => sum + (audit?.held ?? 0), 0)) === 0;
    again.hidden = status.source.state === 'paused' || !stages.some(({ state }) => state === 'stopped');
    stages.forEach(({ state, blocked, lastError, audit, otherWriters = [], resyncAlarm, name: sink }, i) => {
      const own = (stages[i].warnings ?? []).map(({ message }) => message);
      const shared =
        otherWriters.length > 0 && `Its target is also written by ${otherWriters.join(' and ')}.`;
      const warning = [resyncAlarm, ...own, audit?.warning, shared].filter(Boolean).join(' ');
      warnings[i].hidden = !warning;
      setText(warnings[i], warning && `${sink ?? 'Source'}: ${warning}`);
      errors[i].hidden = !lastError || !(blocked || state === 'retrying');
      setText(errors[i], `${sink ?? ['Source', 'Compactor'][i]}: ${lastError?.message}`);
    });
    drawing.update(status);
    for (const each of charts) each.update(history);
    tabs.update(status);
  }
  return { node, update };
}
