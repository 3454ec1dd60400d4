// Building the page. Text only ever enters it as text nodes.

export const byId = (id) => document.getElementById(id);

export function element(tag, className = "", ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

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

/** An SVG path through [x, y] points, broken where y is no number. */
export function pathThrough(points) {
  let drawing = false;
  const steps = points.map(([x, y]) => {
    const verb = drawing ? "L" : "M";
    drawing = Number.isFinite(y);
    return drawing ? `${verb}${x.toFixed(2)} ${y.toFixed(1)}` : "";
  });
  return steps.join("");
}

/** Leaves equal text alone, which spares layout and keeps a selection. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Makes `nodes` the children, moving as few as it can so that the focus stays. */
export function setChildren(parent, nodes) {
  const wanted = new Set(nodes);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  nodes.forEach((node, index) => {
    if (parent.children[index] !== node) parent.insertBefore(node, parent.children[index] ?? null);
  });
}

export function setPill(node, { label, tone }) {
  setText(node, label);
  if (node.dataset.tone !== tone) node.dataset.tone = tone;
}
