// Two points on the chart, and the time and the voltage between them.

import { byId, setText } from "./dom.js";
import { digits } from "./words.js";

const GRIP = 12; // pixels within which a drag takes hold of a point

export class Calipers {
  #row = null; // its number among the chart's
  #points = []; // each a time and a value, so that they stay put as the chart moves or zooms
  #moving = 1;

  constructor(chart) {
    this.chart = chart;
  }

  get isSet() {
    return this.#points.length > 0;
  }

  clear() {
    this.#points = [];
  }

  /** A drag `from` one point `to` another, with the time `left` at the chart's edge. It `begins` only once. */
  drag(from, to, left, begins) {
    if (begins) {
      const near = ({ x, y }) => Math.abs(x - from.x) < GRIP && Math.abs(y - from.y) < GRIP;
      this.#moving = this.#places(left).findLastIndex(near);
      if (this.#moving < 0) {
        this.#row = this.chart.rows.indexOf(this.chart.rowAt(from));
        [this.#points, this.#moving] = [this.#row < 0 ? [] : [this.#pointAt(from, left)], 1];
      }
    }
    if (this.isSet) this.#points[this.#moving] = this.#pointAt(to, left);
  }

  show(left) {
    const [one, other] = this.#places(left);
    byId("calipers").hidden = !other;
    if (!other) return;
    const [x, y] = [Math.min(one.x, other.x), Math.min(one.y, other.y)];
    const box = { left: x, top: y, width: Math.abs(other.x - one.x), height: Math.abs(other.y - one.y) };
    for (const [name, pixels] of Object.entries(box)) byId("calipers").style[name] = `${pixels}px`;
    byId("calipers").classList.toggle("leftwards", x > this.chart.width / 2);
    const [first, second] = this.#points;
    const [seconds, rise] = [Math.abs(second.time - first.time), Math.abs(second.value - first.value)];
    const { unit } = this.chart.rows[this.#row].lead;
    const rate = seconds >= 0.2 && seconds <= 3 ? ` (${Math.round(60 / seconds)} bpm)` : "";
    const height = unit === "mV" ? rise.toFixed(this.chart.gain > 20 ? 3 : 2) : digits(rise);
    setText(byId("measurement"), `${Math.round(1000 * seconds)} ms${rate} · ${height} ${unit}`);
  }

  #pointAt({ x, y }, left) {
    const row = this.chart.rows[this.#row];
    return { time: left + x / this.chart.pace, value: row.scale.valueAt(y, row) };
  }

  #places(left) {
    const row = this.chart.rows[this.#row];
    if (!row) return [];
    return this.#points.map(({ time, value }) => ({
      x: (time - left) * this.chart.pace,
      y: row.scale.within(row)(value),
    }));
  }
}
