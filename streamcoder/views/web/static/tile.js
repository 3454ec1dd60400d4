// A tile shows one stream at a glance: its state, one moving lead, its heart rate and its sr.
// The whole tile is a link that opens the stream in the viewer.

import { element, setPill, setText } from "./dom.js";
import { Paper } from "./paper.js";
import { drawBeats, drawGaps, drawTrace } from "./renderer.js";
import { linkTo } from "./route.js";
import { leastRange, Scale } from "./scale.js";
import { Trend } from "./trend.js";

const PACE = 60; // pixels a second, at the least
const LONGEST = 12; // seconds across; a wider tile runs faster
const TREND_POINTS = 50;

export class Tile {
  #state = element("span", "pill");
  #subject = element("p", "subject note");
  #rate = element("b");
  #lead = element("span", "lead");
  #failure = element("p", "failure");
  #sr = element("span", "note");
  #trend = new Trend(TREND_POINTS);
  #scale = new Scale();
  #shownTrend = null;

  constructor(stream) {
    this.stream = stream;
    const header = element("header", "", element("h2", "", stream.name), this.#state);
    const frame = element("div", "paper", this.#lead, this.#failure);
    const rate = element("p", "rate", this.#rate, " bpm");
    const footer = element("footer", "", rate, this.#trend.node, this.#sr);
    this.node = element("a", "tile card", header, this.#subject, frame, footer);
    this.node.href = linkTo(stream);
    this.paper = new Paper(frame, { draw: (sheet) => this.#draw(sheet), rescale: () => this.#rescale() });
  }

  /** Shows what the latest update has brought. */
  update() {
    const { stream } = this;
    const { state } = stream;
    setPill(this.#state, state);
    setText(this.#subject, stream.subject ?? "");
    setText(this.#rate, stream.rateText);
    setText(this.#failure, stream.failure ?? "");
    this.node.dataset.tone = state.tone;
    this.node.dataset.fresh = state.fresh;

    // New samples always replace the stream's trend, so the same one means that there are none.
    if (this.#shownTrend === stream.trend) return;
    this.#shownTrend = stream.trend;
    setText(this.#lead, leadText(stream.buffer.signal?.leads[stream.lead]));
    setText(this.#sr, `sr ${stream.srText}`);
    this.#trend.show(stream);
    this.paper.refresh();
  }

  /** Moves the trace on, once for each frame. */
  animate() {
    const pace = Math.max(PACE, this.paper.width / LONGEST);
    this.paper.show(this.stream.playhead.read(), pace);
  }

  #rescale() {
    const { buffer, lead } = this.stream;
    if (!buffer.signal) return false;
    const values = buffer.values(0, 0, Infinity);
    return this.#scale.fit(values, leastRange(buffer.signal.leads[lead]));
  }

  #draw(sheet) {
    const { buffer } = this.stream;
    const row = { top: 10, bottom: sheet.height - 2 };
    const ventricularBeats = [...buffer.beats].filter(([, label]) => label === "V");
    drawGaps(sheet, buffer);
    drawTrace(sheet, buffer, 0, this.#scale.within(row), row);
    drawBeats(sheet, ventricularBeats, 5);
  }
}

/** A lead's name, with its unit unless that is mV. */
function leadText(lead) {
  if (!lead) return "";
  if (lead.unit === "mV") return lead.name;
  return `${lead.name} · ${lead.unit}`;
}
