// Builds the page from nodes, never from markup, so that a name from a config or a DBC stays text.

export const $ = (id) => document.getElementById(id);

/** An element, as in h("p", {class: "note"}, "text"). Children that are null or false are left out. */
export function h(tag, attributes, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat().filter((child) => child != null && child !== false);

/** Give `parent` these children. Nodes are kept where they can be, so that a click or a scroll survives an update. */
export function show(parent, ...children) {
  const wanted = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.isEqualNode(node)) return;
    else if (node instanceof Element && old.cloneNode().isEqualNode(node.cloneNode())) show(old, ...node.childNodes);
    else old.replaceWith(node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

/** Fill a radio group from {key: {label}}, with one of its values chosen. */
export function choice(group, options, chosen, onChange) {
  for (const [key, option] of Object.entries(options)) {
    const input = h("input", { type: "radio", name: group.id, value: key });
    input.checked = option === chosen;
    group.append(h("label", {}, input, h("span", {}, option.label)));
  }
  group.addEventListener("change", (event) => onChange(options[event.target.value]));
}

export const fact = (name, ...value) => h("div", {}, h("dt", {}, name), h("dd", {}, ...value));

/** A click on it chooses that cell. */
export const cellLink = (cell, word = "cell") => h("button", { class: "link", "data-cell": cell }, `${word} ${cell}`);

const SIGNS = { ok: "✓ ", warning: "▲ ", error: "✕ ", critical: "✕ " };

export const badge = (tone, text) => h("span", { class: `badge ${tone}` }, (SIGNS[tone] ?? "") + text);
