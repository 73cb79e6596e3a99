// Builds DOM elements. Strings only ever become text nodes, so producers cannot inject HTML.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value != null && value !== false) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const notice = (kind, ...children) => html("p", { class: `notice ${kind}` }, children);
export const empty = (...children) => html("p", { class: "empty" }, children);
export const quiet = (...children) => html("span", { class: "quiet" }, children);
export const fill = (element, ...children) => element.replaceChildren(...present(children));

// The container is focusable, so that the arrow keys can scroll it.
export const scrolling = (label, content) =>
  html("div", { class: "scrolls", tabindex: 0, role: "group", "aria-label": label, "data-key": label }, content);

/**
 * Builds a table. A column is a heading or [heading, class]. On a phone, a row's cells wrap under
 * their labels.
 */
export function table(label, columns, rows) {
  const heads = columns.map((column) => [column].flat());
  const cell = (content, index) =>
    index === 0
      ? html("th", { scope: "row" }, content)
      : html("td", { class: heads[index][1], "data-label": content && heads[index][0] }, content);
  return scrolling(label, html("table", { class: "stacks" },
    html("thead", {}, html("tr", {}, heads.map(([text, kind]) => html("th", { scope: "col", class: kind }, text)))),
    html("tbody", {}, rows.map((row) => html("tr", {}, row.map(cell)))),
  ));
}

const shown = new WeakMap();

/** Redraws only if `data` has changed, and keeps the focus and scroll of elements with a data-key. */
export function show(container, data, draw) {
  const signature = JSON.stringify(data);
  if (shown.get(container) === signature) return;
  shown.set(container, signature);
  const keyed = () => [...container.querySelectorAll("[data-key]")];
  const before = new Map(keyed().map((element) => [
    element.dataset.key,
    { left: element.scrollLeft, top: element.scrollTop, focused: element === document.activeElement },
  ]));
  fill(container, draw());
  for (const element of keyed()) {
    const { left = 0, top = 0, focused } = before.get(element.dataset.key) ?? {};
    if (left || top) element.scrollTo(left, top);
    if (focused) element.focus({ preventScroll: true });
  }
}
