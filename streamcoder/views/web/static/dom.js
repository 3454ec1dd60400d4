// Helpers that build and change the page. Text only ever enters it as text nodes, never as markup.

export const byId = (id) => document.getElementById(id);

/** A new HTML element. Its `children` are nodes or strings. */
export function element(tag, className = "", ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

/** A new SVG element. */
export function svg(tag, attributes = {}, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/** A drawing of 100 by 100 units that stretches to its box. */
export function sketch(className, ...children) {
  const attributes = { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true };
  return svg("svg", { class: className, ...attributes }, ...children);
}

/** An SVG path through [x, y] points. It is broken wherever y is no finite number. */
export function pathThrough(points) {
  let path = "";
  let verb = "M";
  for (const [x, y] of points) {
    if (Number.isFinite(y)) {
      path += `${verb}${x.toFixed(2)} ${y.toFixed(1)}`;
      verb = "L";
    } else {
      verb = "M";
    }
  }
  return path;
}

/** Sets a node's text. Equal text is left alone, which spares layout and keeps the user's selection. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Makes `nodes` the children, moving as few as it can so that the focus stays. */
export function setChildren(parent, nodes) {
  const wanted = new Set(nodes);
  for (const child of [...parent.children]) {
    if (!wanted.has(child)) child.remove();
  }
  nodes.forEach((node, index) => {
    const present = parent.children[index] ?? null;
    if (present !== node) parent.insertBefore(node, present);
  });
}

/** Sets the text of a small badge, and the `tone` by which the stylesheet colours it. */
export function setPill(node, { label, tone }) {
  setText(node, label);
  if (node.dataset.tone !== tone) node.dataset.tone = tone;
}
