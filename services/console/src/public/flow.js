// A pipeline drawn from its source to its sinks. It is built once and then updated in place, so focus stays where it is.
import { command } from './api.js';
import { count, el, setText } from './dom.js';

const TONES = {
  bad: ['stopped', 'held'],
  warn: ['retrying', 'down', 'differs', 'resync loop', 'warning'],
  calm: ['paused', 'waiting'],
  busy: ['snapshot', 'resync'],
};
const TYPE_NAMES = {
  delta: 'Delta',
  cosmos: 'Cosmos DB',
  postgres: 'Postgres',
  synapse: 'Synapse',
  files: 'Files',
};

export const toneOf = (state) => Object.keys(TONES).find((tone) => TONES[tone].includes(state)) ?? 'good';
export const stagesOf = ({ source, compactor, sinks }) => [source, compactor, ...sinks];

export const seconds = (value) => (value < 120 ? `${value} s` : `${count(Math.round(value / 60))} min`);

function when(time) {
  const date = new Date(time);
  return date.toDateString() === new Date().toDateString()
    ? date.toLocaleTimeString()
    : date.toLocaleDateString();
}

const FACTS = {
  Version: (stage) => (stage.version === null ? '–' : count(stage.version)),
  'As of': (stage) => (stage.versionTime ? when(stage.versionTime) : '–'),
  Replicas: (stage) => count(stage.replicas),
  Lag: (stage) =>
    stage.lagRows === 0 ? 'none' : `${count(stage.lagRows)} rows, ${seconds(stage.lagSeconds)}`,
  Throttle: (stage) => (stage.throttleUse === null ? '–' : `${Math.round(stage.throttleUse * 100)}%`),
  Parked: (stage) => count(stage.parkedRows),
  Rejected: (stage) => count(stage.rejected),
  'Last in sync': ({ audit }) => (audit?.rightAt ? when(audit.rightAt) : audit ? 'not yet' : '–'),
  Repaired: ({ audit }) =>
    audit ? count(audit.repaired.missing + audit.repaired.different + audit.repaired.extra) : '–',
};

const OF_THE_AUDIT = ['Last in sync', 'Repaired'];

function stageCard(role, name, labels, action) {
  const badge = el('span.badge');
  const rate = el('strong');
  const target = el('p.target');
  const values = labels.map(() => el('dd'));
  const node = el(
    'section.card.stage',
    { 'aria-label': `${role} ${name}` },
    el('header', {}, el('div', {}, el('p.role', {}, role), el('h3', {}, name)), badge),
    target,
    el('div.rate', {}, el('p', {}, rate, ' rows/s'), action),
    el(
      'dl',
      {},
      labels.map((label, i) => el('div', {}, el('dt', {}, label), values[i])),
    ),
  );
  const holder = el('div.node', {}, node);
  const update = (stage) => {
    setText(badge, stage.state);
    badge.dataset.tone = toneOf(stage.state);
    target.hidden = !stage.target;
    setText(target, stage.target ?? '');
    setText(rate, count(stage.rowsPerSecond));
    holder.classList.toggle('flowing', stage.rowsPerSecond > 0);
    labels.forEach((label, i) => setText(values[i], FACTS[label](stage)));
    labels.forEach(
      (label, i) => (values[i].parentNode.hidden = OF_THE_AUDIT.includes(label) && !stage.audit),
    );
    const alarms = {
      Parked: stage.parkedRows,
      Rejected: stage.rejected,
      'Last in sync': stage.audit?.warning,
    };
    labels.forEach((label, i) => values[i].classList.toggle('attention', Boolean(alarms[label])));
  };
  return { holder, update };
}

/** A button that pauses or resumes a pipeline, or one of its sinks. */
export function pauseButton(pipeline, sink) {
  let verb = 'pause';
  const what = sink ? `sink ${sink}` : `pipeline ${pipeline}`;
  const node = el(sink ? 'button.small' : 'button', {
    onclick: () => command(pipeline, verb, { sink }, `The ${what} is ${verb}d.`),
  });
  const update = (state) => {
    verb = state === 'paused' ? 'resume' : 'pause';
    setText(node, verb === 'pause' ? 'Pause' : 'Resume');
    node.setAttribute('aria-label', `${node.textContent} ${what}`);
  };
  return { node, update };
}

export function flow({ name, source, sinks }) {
  const typeName = (type) => TYPE_NAMES[type] ?? type;
  const buttons = sinks.map((sink) => pauseButton(name, sink.name));
  const cards = [
    stageCard('Source', typeName(source.type), ['Version', 'Replicas', 'Rejected', 'Last in sync']),
    stageCard('Kafka', 'Compactor', ['Lag', 'Replicas']),
    ...sinks.map((sink, i) =>
      stageCard(
        `${typeName(sink.type)} sink`,
        sink.name,
        ['Version', 'As of', 'Lag', 'Throttle', 'Parked', 'Last in sync', 'Repaired'],
        buttons[i].node,
      ),
    ),
  ];
  const [first, second, ...rest] = cards.map(({ holder }) => holder);
  return {
    node: el('div.flow', {}, first, second, el('div.sinks', {}, rest)),
    update(status) {
      stagesOf(status).forEach((stage, i) => cards[i].update(stage));
      status.sinks.forEach(({ state }, i) => {
        buttons[i].update(state);
        buttons[i].node.disabled = status.source.state === 'paused';
      });
    },
  };
}
