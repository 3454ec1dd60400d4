// The chart: all leads of one stream on ECG paper.
//
// It has one column, or four for the 12-lead layout, and each column is a Paper. A row is one lead, with its
// place (layout.js), its scale and its label. This module keeps those up to date, and layers.js draws them.

import { Clock } from "./clock.js";
import { byId, element, setChildren, setText } from "./dom.js";
import { drawLayers } from "./layers.js";
import { layOut, LEADS_AT_ONCE, MM } from "./layout.js";
import { Paper } from "./paper.js";
import { CAPTION_SPACING } from "./renderer.js";
import { leastRange, Scale } from "./scale.js";
import { digits } from "./words.js";

const BELOW_CHART = 46; // pixels of the window's height that the rows leave
const MOST_COLUMNS = 4;

export class Chart {
  speed = 25; // mm a second
  gain = 10; // mm a millivolt
  twelve = false; // whether the 12-lead layout is used
  width = 0; // pixels
  rows = [];
  #fetched = null; // the buffer that is drawn
  #scene = { events: [], clock: new Clock() };
  #sceneKey = null; // what was last drawn and laid out, as text, to tell when either must be done again
  #layoutKey = null;
  #frame = byId("chart");
  #columns = Array.from({ length: MOST_COLUMNS }, (_, number) => this.#makeColumn(number));
  #used = []; // the columns in use, each with its `start` and `end` in pixels

  constructor() {
    const observer = new ResizeObserver(([{ contentRect }]) => {
      this.width = contentRect.width;
    });
    observer.observe(this.#frame);
  }

  /** Pixels a second. */
  get pace() {
    return this.speed * MM;
  }

  /** Seconds across. */
  get span() {
    return this.width / this.pace;
  }

  /**
   * Takes in what is new in the buffer `fetched`, and the `scene` that is drawn with it: the `events`, the
   * `clock`, whether it is `annotated`, and any `selection` or `errorLimits`.
   */
  load(fetched, scene) {
    const events = scene.events.map(({ kind, index, start, end }) => [kind, index, start, end]);
    const sceneKey = JSON.stringify([this.gain, { ...scene, events }]);
    const changedFrom = fetched.takeChange();
    if (fetched === this.#fetched && sceneKey === this.#sceneKey) {
      // A caption that did not fit before the new samples came may fit now.
      this.#refresh(changedFrom - CAPTION_SPACING / this.pace);
    } else {
      this.#refresh();
    }
    this.#fetched = fetched;
    this.#scene = scene;
    this.#sceneKey = sceneKey;
    byId("lead-names").hidden = !fetched.signal;
  }

  /** Puts the time `right` (seconds) at the right edge. */
  show(right) {
    if (this.#fetched.signal) this.#layOut();
    for (const { paper, end } of this.#used) {
      paper.show(right - (this.width - end) / this.pace, this.pace);
    }
  }

  /** The row that is nearest to a position in pixels. */
  rowAt({ x, y }) {
    const column = this.#used.findLastIndex(({ start }) => start <= x);
    const rows = this.#rowsIn(Math.max(column, 0));
    return rows.find((row) => y < (row.error ?? row).bottom) ?? rows.at(-1);
  }

  #rowsIn(column) {
    return this.rows.filter((row) => row.columns.includes(column));
  }

  /** Has all columns drawn again from the time `since`, or wholly without one. */
  #refresh(since) {
    for (const { paper } of this.#columns) paper.refresh(since);
  }

  #makeColumn(number) {
    const frame = element("div", "paper column");
    const paper = new Paper(frame, {
      draw: (sheet) => drawLayers(sheet, this.#rowsIn(number), this.#fetched, this.#scene, this.pace),
      rescale: (from, to) => this.#rescaleColumn(number, from, to),
    });
    return { frame, paper };
  }

  /** Places the columns and the rows anew, if anything has changed on which their places depend. */
  #layOut() {
    const { twelve, gain, width } = this;
    const first = this.#fetched.query.lead;
    const leads = this.#fetched.signal.leads.slice(first, first + LEADS_AT_ONCE);
    const withError = Boolean(this.#scene.errorLimits);
    const layoutKey = JSON.stringify([first, leads, twelve, gain, width, innerHeight, withError]);
    if (layoutKey === this.#layoutKey) return;
    this.#layoutKey = layoutKey;

    const top = this.#frame.getBoundingClientRect().top + scrollY;
    const room = innerHeight - top - BELOW_CHART;
    const { rows, columns, height } = layOut(leads, { twelve, gain, room, withError });
    this.#placeColumns(columns);
    this.rows = rows.map((place) => this.#makeRow(place, leads[place.number], first + place.number));
    this.#frame.style.height = `${height}px`;

    const frames = this.#used.map(({ frame }) => frame);
    const labels = this.rows.flatMap((row) => [row.label, row.errorLabel]).filter(Boolean);
    setChildren(byId("columns"), frames);
    setChildren(byId("lead-names"), labels);
    this.#refresh();
  }

  #placeColumns(count) {
    this.#used = this.#columns.slice(0, count);
    this.#used.forEach((column, number) => {
      column.start = Math.round((number * this.width) / count);
      column.end = Math.round(((number + 1) * this.width) / count);
      column.frame.style.left = `${column.start}px`;
      column.frame.style.width = `${column.end - column.start}px`;
    });
  }

  /** A row at `place` for a `lead`, which has this `index` among all the stream's leads. */
  #makeRow(place, lead, index) {
    const left = this.#used[place.columns[0]].start;
    const label = labelAt(left, place.top, "lead", lead.name);
    let errorLabel = null;
    if (place.error) errorLabel = labelAt(left, place.error.top, "error-scale", "");
    return { ...place, lead, index, label, errorLabel, scale: new Scale() };
  }

  /** Fits a column's rows to their samples from `from` to `to` (seconds). Says whether a scale changed. */
  #rescaleColumn(column, from, to) {
    let changed = false;
    for (const row of this.#rowsIn(column)) {
      // A row that crosses several columns has one scale, which the last of them sets.
      if (row.columns.at(-1) !== column) continue;
      const crossesColumns = row.columns.length > 1;
      const start = crossesColumns ? to - this.span : from;
      if (this.#rescaleRow(row, start, to)) {
        changed = true;
        if (crossesColumns) this.#refresh();
      }
    }
    return changed;
  }

  /** A lead in mV keeps the chosen gain and is only centred. Any other is scaled to fit. */
  #rescaleRow(row, from, to) {
    const { lead, scale, label } = row;
    const values = this.#fetched.values(row.number, from, to);
    const millimetres = (row.bottom - row.top) / MM;
    if (lead.unit === "mV") return scale.centreOn(values, millimetres / this.gain);
    const changed = scale.fit(values, leastRange(lead));
    setText(label, `${lead.name} · autoscaled, ${digits(scale.range / millimetres)} ${lead.unit}/mm`);
    return changed;
  }
}

function labelAt(left, top, className, text) {
  const node = element("span", className, text);
  node.style.top = `${top}px`;
  node.style.left = `${left}px`;
  return node;
}
