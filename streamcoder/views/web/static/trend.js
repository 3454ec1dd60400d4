// The sr of a stream's recent past, over the times of its events.

import { pathThrough, sketch, svg } from "./dom.js";
import { clamp, extent } from "./numbers.js";
import { kindOf } from "./words.js";

const [SHORTEST, LONGEST] = [60, 600]; // seconds across

export class Trend {
  #line = svg("path");
  #events = svg("g");
  node = sketch("trend", this.#events, this.#line);

  /** It draws about `most` points at the most. */
  constructor(most) {
    this.most = most;
  }

  show(stream) {
    const { start, end } = stream.buffer;
    this.to = end;
    this.from = clamp(start, end - LONGEST, end - SHORTEST);
    const trend = averaged(stream.trend, 2 ** Math.ceil(Math.log2((this.to - this.from) / this.most)));
    const top = 1.15 * extent(trend.map(([, sr]) => sr))[1];
    const points = trend.map(([time, sr]) => [this.#x(time), 100 - (100 * sr) / top]);
    this.#line.setAttribute("d", pathThrough(points));
    const events = stream.incidents.filter((event) => event.run === stream.run && (event.end ?? end) > this.from);
    this.#events.replaceChildren(...events.map((event) => this.#band(event)));
  }

  /** A time as a percentage of the width. */
  #x(time) {
    return clamp((100 * (time - this.from)) / (this.to - this.from), 0, 100);
  }

  #band(event) {
    const x = this.#x(event.start);
    const width = Math.max(this.#x(event.end ?? this.to) - x, 0.4);
    return svg("rect", { x, width, height: 100, "data-tone": kindOf(event).tone });
  }
}

/** The mean sr of each stretch of `seconds`, at its last time. It is NaN where there is a gap. */
function averaged(trend, seconds) {
  const stretches = new Map();
  for (const [time, sr] of trend) {
    const key = Math.floor(time / seconds);
    const { sum, count } = stretches.get(key) ?? { sum: 0, count: 0 };
    stretches.set(key, { time, sum: sum + (sr ?? NaN), count: count + 1 });
  }
  return [...stretches.values()].map(({ time, sum, count }) => [time, sum / count]);
}
