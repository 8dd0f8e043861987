// All text reaches the page through these, as text nodes. Nothing is ever parsed as markup.

const SVG_TAGS = new Set(['svg', 'path', 'line']);

/** `el('p.note', { title: 'x' }, 'text', child)`. Attributes that start with `on` are listeners. */
export function el(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split('.');
  const node = SVG_TAGS.has(tag)
    ? document.createElementNS('http://www.w3.org/2000/svg', tag)
    : document.createElement(tag);
  if (classes.length > 0) node.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith('on')) node.addEventListener(name.slice(2), value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child !== null && child !== undefined && child !== false));
  return node;
}

/** Leaves unchanged text alone, so that a selection survives the next update. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Gives a node these children. If their order changes, the focus stays with the one that had it. */
export function setChildren(parent, children) {
  if (
    parent.children.length === children.length &&
    children.every((child, i) => parent.children[i] === child)
  )
    return;
  const focused = document.activeElement;
  parent.replaceChildren(...children);
  if (parent.contains(focused)) focused.focus({ preventScroll: true });
}

/** A node for each item of a list, made once for its name and then updated in place. */
export function nodesByName(make) {
  let nodes = new Map();
  return {
    update(items, fill) {
      nodes = new Map(items.map(({ name }) => [name, nodes.get(name) ?? make(name)]));
      for (const item of items) fill(nodes.get(item.name), item);
      return [...nodes.values()];
    },
  };
}

export const count = (value) => value.toLocaleString('en-US');

export function table(headings, rows) {
  const head = el(
    'tr',
    {},
    headings.map((heading) => el('th', { scope: 'col' }, heading)),
  );
  const body = rows.map((cells) =>
    el(
      'tr',
      {},
      cells.map((cell) => (cell?.tagName === 'TD' ? cell : el('td', {}, cell))),
    ),
  );
  return el('div.scroll', { tabindex: 0 }, el('table', {}, el('thead', {}, head), el('tbody', {}, body)));
}

let toastTimer;

export function toast(text) {
  const node = document.getElementById('toast');
  node.textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (node.textContent = ''), 6000);
}

export function confirmed(title, text, verb) {
  const dialog = document.getElementById('confirm');
  const [cancel, go] = dialog.querySelectorAll('button');
  dialog.querySelector('h2').textContent = title;
  dialog.querySelector('p').textContent = text;
  go.textContent = verb;
  cancel.onclick = () => dialog.close();
  go.onclick = () => dialog.close('yes');
  dialog.returnValue = '';
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === 'yes')));
}
