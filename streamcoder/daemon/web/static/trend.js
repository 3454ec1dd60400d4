// The sr of a stream's recent past, over the times of its events.

import { pathThrough, sketch, svg } from "./dom.js";
import { clamp, extent } from "./numbers.js";
import { kindOf } from "./words.js";

const SHORTEST = 60; // seconds across, while a stream is young

export class Trend {
  #line = svg("path");
  #events = svg("g");
  node = sketch("trend", this.#events, this.#line);

  show(stream) {
    const { start, end } = stream.tape;
    this.to = end;
    this.from = clamp(start, end - 600, end - SHORTEST);
    const top = 1.15 * extent(stream.trend.map(([, sr]) => sr))[1];
    const points = stream.trend.map(([time, sr]) => [this.x(time), 100 - (100 * (sr ?? NaN)) / top]);
    this.#line.setAttribute("d", pathThrough(points));
    const events = stream.eventsOfRun.filter((event) => (event.end ?? end) > this.from);
    this.#events.replaceChildren(...events.map((event) => this.#band(event)));
  }

  /** A time as a percentage of the width. */
  x(time) {
    return clamp((100 * (time - this.from)) / (this.to - this.from), 0, 100);
  }

  #band(event) {
    const x = this.x(event.start);
    const width = Math.max(this.x(event.end ?? this.to) - x, 0.4);
    return svg("rect", { x, width, height: 100, "data-tone": kindOf(event).tone });
  }
}
