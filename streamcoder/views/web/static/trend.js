// The small graph in a tile: the sr of a stream's recent past, over bands for its events.

import { pathThrough, sketch, svg } from "./dom.js";
import { clamp, extent } from "./numbers.js";
import { kindOf } from "./words.js";

const SHORTEST = 60; // seconds across
const LONGEST = 600;
const HEADROOM = 1.15; // the graph's top, over its highest sr
const THINNEST_BAND = 0.4; // percent of the width

export class Trend {
  #line = svg("path");
  #events = svg("g");
  #from = 0; // the times at its edges, in seconds
  #to = 0;
  node = sketch("trend", this.#events, this.#line);

  /** It draws about `most` points at the most. */
  constructor(most) {
    this.most = most;
  }

  show(stream) {
    const { start, end } = stream.buffer;
    this.#from = clamp(start, end - LONGEST, end - SHORTEST);
    this.#to = end;

    // A power of two, so that the points seldom change as the graph grows.
    const secondsPerPoint = 2 ** Math.ceil(Math.log2((this.#to - this.#from) / this.most));
    const trend = averaged(stream.trend, secondsPerPoint);
    const [, highest] = extent(trend.map(([, sr]) => sr));
    const top = HEADROOM * highest;
    const points = trend.map(([time, sr]) => [this.#x(time), 100 - (100 * sr) / top]);
    this.#line.setAttribute("d", pathThrough(points));

    const isInView = (event) => event.run === stream.run && (event.end ?? end) > this.#from;
    const bands = stream.incidents.filter(isInView).map((event) => this.#band(event));
    this.#events.replaceChildren(...bands);
  }

  /** A time as a percentage of the width. */
  #x(time) {
    return clamp((100 * (time - this.#from)) / (this.#to - this.#from), 0, 100);
  }

  #band(event) {
    const x = this.#x(event.start);
    const width = Math.max(this.#x(event.end ?? this.#to) - x, THINNEST_BAND);
    return svg("rect", { x, width, height: 100, "data-tone": kindOf(event).tone });
  }
}

/** The [last time, mean sr] of each stretch of `seconds`. The mean is NaN where there is a gap. */
function averaged(trend, seconds) {
  const stretches = new Map();
  for (const [time, sr] of trend) {
    const key = Math.floor(time / seconds);
    if (!stretches.has(key)) stretches.set(key, { time, sum: 0, count: 0 });
    const stretch = stretches.get(key);
    stretch.time = time;
    stretch.sum += sr ?? NaN;
    stretch.count += 1;
  }
  return [...stretches.values()].map(({ time, sum, count }) => [time, sum / count]);
}
