// One stream at a glance.

import { element, setPill, setText } from "./dom.js";
import { Paper } from "./paper.js";
import { drawBeats, drawGaps, drawTrace } from "./renderer.js";
import { linkTo } from "./route.js";
import { leastRange, Scale } from "./scale.js";
import { Trend } from "./trend.js";

const PACE = 60; // pixels a second, unless the tile is so wide that it would show more than
const LONGEST = 12; // seconds

export class Tile {
  #state = element("span", "pill");
  #rate = element("b");
  #lead = element("span", "lead");
  #failure = element("p", "failure");
  #sr = element("span", "note");
  #trend = new Trend(50);
  #scale = new Scale();

  constructor(stream) {
    this.stream = stream;
    const frame = element("div", "paper", this.#lead, this.#failure);
    const name = element("h2", "", stream.name);
    const rate = element("p", "rate", this.#rate, " bpm");
    const header = element("header", "", name, this.#state);
    const footer = element("footer", "", rate, this.#trend.node, this.#sr);
    this.node = element("a", "tile card", header, frame, footer);
    this.node.href = linkTo(stream);
    name.title = stream.name;
    this.paper = new Paper(frame, { draw: (sheet) => this.#draw(sheet), rescale: () => this.#rescale() });
  }

  update() {
    const { stream } = this;
    const { state } = stream;
    setPill(this.#state, state);
    setText(this.#rate, stream.rateText);
    setText(this.#failure, stream.failure ?? "");
    Object.assign(this.node.dataset, { tone: state.tone, fresh: state.fresh });
    if (this.shownTrend === stream.trend) return; // any update replaces the trend
    this.shownTrend = stream.trend;
    const lead = stream.buffer.signal?.leads[stream.lead];
    setText(this.#lead, lead ? lead.name + (lead.unit === "mV" ? "" : ` · ${lead.unit}`) : "");
    setText(this.#sr, `sr ${stream.srText}`);
    this.#trend.show(stream);
    this.paper.refresh();
  }

  animate() {
    this.paper.show(this.stream.playhead.read(), Math.max(PACE, this.paper.width / LONGEST));
  }

  #rescale() {
    const { buffer, lead } = this.stream;
    return buffer.signal && this.#scale.fit(buffer.values(0, 0, Infinity), leastRange(buffer.signal.leads[lead]));
  }

  #draw(sheet) {
    const { buffer } = this.stream;
    const row = { top: 10, bottom: sheet.height - 2 };
    drawGaps(sheet, buffer);
    drawTrace(sheet, buffer, 0, this.#scale.within(row), row);
    drawBeats(sheet, [...buffer.beats].filter(([, label]) => label === "V"), 5);
  }
}
