// The panel that lists the atoms of one segment. Its slider shows how their sum grows into the segment.

import { byId, element, pathThrough, setText, sketch, svg } from "./dom.js";
import { extent } from "./numbers.js";
import { ask, causeOf, floats } from "./server.js";
import { count, digits } from "./words.js";

const FILLED = 84; // percent of a sketch's height that a curve takes

export class AtomsPanel {
  #query = null; // the latest request; the answer to any other is dropped

  /** `onSelect` is told the `start`, `end` (seconds) and `lead` of what is shown, or null on closing. */
  constructor(onSelect) {
    this.onSelect = onSelect;
    byId("atoms-close").addEventListener("click", () => this.close());
    byId("atoms-count").addEventListener("input", () => this.#showSum());
  }

  /** Shows the segment that holds the time `at` (seconds), of the lead whose index is `lead`. */
  async open(fetched, lead, at, clock) {
    const query = { ...fetched.query, lead, at };
    this.#query = query;
    const answer = await ask("atoms", query).catch((error) => error);
    if (query !== this.#query) return;

    const { start = at, end = at } = answer; // an error has neither
    this.onSelect({ start, end, lead });
    const where = `${fetched.signal.leads[lead].name} at ${clock.text(start)}`;
    setText(byId("atoms-about"), `${where} · ${summary(answer)}`);
    const hasAtoms = answer.atoms?.length > 0;
    byId("atoms-body").hidden = !hasAtoms;
    if (hasAtoms) this.#show(answer);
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
    byId("atom-list").replaceChildren(...this.atoms.map(listItem));
    byId("atoms-decoded").setAttribute("d", curve(this.decoded));
    const slider = byId("atoms-count");
    slider.max = atoms.length;
    slider.value = atoms.length;
    this.#showSum();
  }

  /** Draws the sum of as many atoms as the slider says, and dims the others in the list. */
  #showSum() {
    const used = byId("atoms-count").valueAsNumber;
    const atoms = this.atoms.slice(0, used);
    const sumAt = (index) => atoms.reduce((total, atom) => total + atom.samples[index], 0);
    const sum = this.decoded.map((_, index) => sumAt(index));
    byId("atoms-partial").setAttribute("d", curve(sum, this.decoded));
    setText(byId("atoms-used"), `Sum of ${used} of ${this.atoms.length}`);
    const items = [...byId("atom-list").children];
    items.forEach((item, index) => item.classList.toggle("unused", index >= used));
  }
}

/** One line about the server's `answer`, which may be an error. */
function summary(answer) {
  if (answer instanceof Error) return causeOf(answer);
  const { length, atoms } = answer;
  if (!atoms.length) return "There are no samples here.";
  const sr = length / atoms.length;
  return `${length} samples in ${count(atoms.length, "atom")} · sr ${sr.toFixed(1)}`;
}

/** An SVG path of `values` in a sketch of 100 by 100, on the scale that fits `reference`. */
function curve(values, reference = values) {
  const [low, high] = extent(reference);
  const middle = (low + high) / 2;
  const swing = high - low || 1;
  const x = (index) => (100 * index) / values.length;
  const y = (value) => 50 - (FILLED * (value - middle)) / swing;
  return pathThrough(Array.from(values, (value, index) => [x(index), y(value)]));
}

function listItem({ label, coefficient, samples }) {
  const shape = sketch("shape", svg("path", { d: curve(samples) }));
  const name = element("span", "", label);
  const size = element("b", "", digits(coefficient ?? NaN));
  return element("li", "", shape, name, size);
}
