// The calipers: two points in one row of the chart, and the time and the voltage between them.
// Positions on the chart are an `x` and a `y` in pixels. `left` is the time at its left edge, in seconds.

import { byId, setText } from "./dom.js";
import { digits, errorText } from "./words.js";

const GRIP = 12; // pixels within which a drag takes hold of a point
const SHORTEST_BEAT = 0.2; // seconds; a time between these two is also given as a heart rate
const LONGEST_BEAT = 3;
const FINE_GAIN = 20; // mm a millivolt, above which a voltage gets a third decimal

export class Calipers {
  #row = null; // its number among the chart's rows
  #isOfError = false; // whether they lie in the row's strip for the error
  #points = []; // each a time and a value, so that they stay put as the chart moves or zooms
  #moving = 1; // which of the two a drag moves

  constructor(chart) {
    this.chart = chart;
  }

  get isSet() {
    return this.#points.length > 0;
  }

  clear() {
    this.#points = [];
  }

  /** Follows a drag `from` one position `to` another. `begins` is true for its first step. */
  drag(from, to, left, begins) {
    if (begins) this.#takeHold(from, left);
    if (this.isSet) this.#points[this.#moving] = this.#pointAt(to, left);
  }

  /** Draws the box between the two points, with its measurement, or hides it. */
  show(left) {
    const box = byId("calipers");
    const [one, other] = this.#positions(left);
    box.hidden = !other;
    if (!other) return;
    const x = Math.min(one.x, other.x);
    box.style.left = `${x}px`;
    box.style.top = `${Math.min(one.y, other.y)}px`;
    box.style.width = `${Math.abs(other.x - one.x)}px`;
    box.style.height = `${Math.abs(other.y - one.y)}px`;
    box.classList.toggle("leftwards", x > this.chart.width / 2);
    setText(byId("measurement"), `${this.#timeText()} · ${this.#heightText()}`);
  }

  /** Picks the point that is near `position`. If none is, a new measurement begins there. */
  #takeHold(position, left) {
    const isNear = ({ x, y }) => Math.abs(x - position.x) < GRIP && Math.abs(y - position.y) < GRIP;
    this.#moving = this.#positions(left).findLastIndex(isNear);
    if (this.#moving >= 0) return;
    this.#row = this.chart.rows.indexOf(this.chart.rowAt(position));
    this.#isOfError = position.y >= this.chart.rows[this.#row]?.error?.top;
    this.#points = [];
    if (this.#row >= 0) this.#points.push(this.#pointAt(position, left));
    this.#moving = 1;
  }

  #timeText() {
    const [first, second] = this.#points;
    const seconds = Math.abs(second.time - first.time);
    const text = `${Math.round(1000 * seconds)} ms`;
    const mayBeBeat = seconds >= SHORTEST_BEAT && seconds <= LONGEST_BEAT;
    if (mayBeBeat) return `${text} (${Math.round(60 / seconds)} bpm)`;
    return text;
  }

  #heightText() {
    const [first, second] = this.#points;
    const rise = Math.abs(second.value - first.value);
    const { unit } = this.chart.rows[this.#row].lead;
    if (this.#isOfError) return errorText(rise, unit);
    if (unit !== "mV") return `${digits(rise)} ${unit}`;
    if (this.chart.gain > FINE_GAIN) return `${rise.toFixed(3)} mV`;
    return `${rise.toFixed(2)} mV`;
  }

  /** The `scale` in which they measure, and the `place` that it fills. */
  #ruler() {
    const row = this.chart.rows[this.#row];
    if (this.#isOfError) return { scale: row.errorScale, place: row.error };
    return { scale: row.scale, place: row };
  }

  #pointAt({ x, y }, left) {
    const { scale, place } = this.#ruler();
    return { time: left + x / this.chart.pace, value: scale.valueAt(y, place) };
  }

  /** Where the points are on the chart now. */
  #positions(left) {
    if (!this.isSet || !this.chart.rows[this.#row]) return [];
    const { scale, place } = this.#ruler();
    const y = scale.within(place);
    return this.#points.map(({ time, value }) => ({ x: (time - left) * this.chart.pace, y: y(value) }));
  }
}
