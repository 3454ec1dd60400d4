// The atoms of one segment, and how their sum grows into it.

import { byId, element, pathThrough, setText, sketch, svg } from "./dom.js";
import { extent } from "./numbers.js";
import { ask, causeOf, floats } from "./server.js";
import { count, digits } from "./words.js";

export class AtomsPanel {
  #query = null;

  /** `onSelect` is told which stretch and lead are shown, or null. */
  constructor(onSelect) {
    this.onSelect = onSelect;
    byId("atoms-close").addEventListener("click", () => this.close());
    byId("atoms-count").addEventListener("input", () => this.#showSum());
  }

  /** Shows the segment of `lead` that holds the time `at`. */
  async open(fetched, lead, at, clock) {
    const query = (this.#query = { ...fetched.query, lead, at });
    const answer = await ask("atoms", query).catch((error) => error);
    if (query !== this.#query) return;
    const { start = at, end = at } = answer;
    this.onSelect({ start, end, lead });
    const where = `${fetched.signal.leads[lead].name} at ${clock.text(start)}`;
    setText(byId("atoms-about"), `${where} · ${summary(answer)}`);
    byId("atoms-body").hidden = !answer.atoms?.length;
    if (answer.atoms?.length) this.#show(answer);
    byId("atoms").hidden = false;
    byId("atoms-about").scrollIntoView({ block: "nearest" });
  }

  close() {
    byId("atoms").hidden = true;
    this.#query = null;
    this.onSelect(null);
  }

  #show({ samples, atoms }) {
    this.decoded = floats(samples);
    this.atoms = atoms.map((atom) => ({ ...atom, samples: floats(atom.samples) }));
    byId("atom-list").replaceChildren(...this.atoms.map(row));
    byId("atoms-decoded").setAttribute("d", curve(this.decoded));
    Object.assign(byId("atoms-count"), { max: atoms.length, value: atoms.length });
    this.#showSum();
  }

  #showSum() {
    const used = byId("atoms-count").valueAsNumber;
    const atoms = this.atoms.slice(0, used);
    const sum = this.decoded.map((_, index) => atoms.reduce((total, atom) => total + atom.samples[index], 0));
    byId("atoms-partial").setAttribute("d", curve(sum, this.decoded));
    setText(byId("atoms-used"), `Sum of ${used} of ${this.atoms.length}`);
    [...byId("atom-list").children].forEach((node, index) => node.classList.toggle("unused", index >= used));
  }
}

function summary(answer) {
  if (answer instanceof Error) return causeOf(answer);
  const { length, atoms } = answer;
  if (!atoms.length) return "There are no samples here.";
  return `${length} samples in ${count(atoms.length, "atom")} · sr ${(length / atoms.length).toFixed(1)}`;
}

/** A path of `values`, on the scale that fits `reference`. */
function curve(values, reference = values) {
  const [low, high] = extent(reference);
  const y = (value) => 50 - (84 * (value - (low + high) / 2)) / (high - low || 1);
  return pathThrough(Array.from(values, (value, index) => [(100 * index) / values.length, y(value)]));
}

function row({ label, coefficient, samples }) {
  const shape = sketch("shape", svg("path", { d: curve(samples) }));
  return element("li", "", shape, element("span", "", label), element("b", "", digits(coefficient ?? NaN)));
}
