// The chart: all leads of one stream on ECG paper.
//
// It has one column, or four for the 12-lead layout, and each column is a Paper. A row is one lead, with its
// place (layout.js), its scale and its label. This module keeps those up to date, and layers.js draws them.
//
// Stacked leads show as much time as the window has room for. The 12-lead layout is a sheet of one size in
// millimetres, which is enlarged or reduced to fill the window's width.

import { Clock } from "./clock.js";
import { errorLimitOf } from "./comparison.js";
import { byId, element, setChildren, setText } from "./dom.js";
import { drawLayers } from "./layers.js";
import { placeLabels } from "./labels.js";
import { groupOf, layOut, MM, SHEET_MM } from "./layout.js";
import { Paper } from "./paper.js";
import { CAPTION_SPACING } from "./renderer.js";
import { leastRange, Scale } from "./scale.js";
import { digits } from "./words.js";

const BELOW_CHART = 46; // pixels of the window's height that the rows leave
const MOST_COLUMNS = 4;
const PRINTED_HEIGHT = 120 * MM; // of twelve leads, below the heading of a page that lies on its side
const ERROR_SHARE = 0.45; // of its strip's height, that an error at its limit rises

export class Chart {
  speed = 25; // mm a second
  gain = 10; // mm a millivolt
  twelve = false; // whether the 12-lead layout is used
  length = Infinity; // seconds of a recording, which the columns share if it is shorter than their sheet
  rows = [];
  #frameWidth = 0; // pixels
  #isPrinting = false;
  #fetched = null; // the buffer that is drawn
  #scene = { events: [], clock: new Clock() };
  #sceneKey = null; // what was last drawn and laid out, as text, to tell when either must be done again
  #layoutKey = null;
  #labelsKey = null;
  #frame = byId("chart");
  #columns = Array.from({ length: MOST_COLUMNS }, (_, number) => this.#makeColumn(number));
  #used = []; // the columns in use, each with its `start` and `end` in pixels

  constructor() {
    const observer = new ResizeObserver(([{ contentRect }]) => {
      this.#frameWidth = contentRect.width;
    });
    observer.observe(this.#frame);
    // Printing waits for no observer, so the sheet is laid out at its true size beforehand.
    addEventListener("beforeprint", () => this.#setPrinting(true));
    addEventListener("afterprint", () => this.#setPrinting(false));
  }

  /** Pixels to a millimetre. */
  get mm() {
    if (this.twelve && !this.#isPrinting) return this.#frameWidth / SHEET_MM;
    return MM;
  }

  /** Pixels across. */
  get width() {
    if (this.twelve) return this.mm * Math.min(SHEET_MM, this.length * this.speed);
    return this.#frameWidth;
  }

  /** Pixels a second. */
  get pace() {
    return this.speed * this.mm;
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

  /** Puts the time `right` (seconds) at the right edge. While it `isStill`, labels make way for beats. */
  show(right, isStill) {
    if (this.#fetched.signal) this.#layOut();
    // The last column comes first, as it sets the scale of the row that crosses them all.
    for (const { paper, end } of this.#used.toReversed()) {
      paper.show(right - (this.width - end) / this.pace, this.pace);
    }
    const left = right - this.span;
    const baselines = this.rows.map((row) => row.scale.within(row)(0));
    const labelsKey = [left, this.#layoutKey, this.#fetched.segments.length, ...baselines].join();
    if (this.twelve && isStill && labelsKey !== this.#labelsKey) {
      this.#labelsKey = labelsKey;
      for (const [number, column] of this.#used.entries()) {
        placeLabels(this.#rowsIn(number), { ...column, number }, this.#fetched, left, this.pace);
      }
    }
  }

  /** Scrolls the page to the row of the lead with this `index`. Says whether the chart has that. */
  reveal(index) {
    const row = this.rows.find((one) => one.index === index);
    for (const label of [row?.errorLabel, row?.label]) label?.scrollIntoView({ block: "center" });
    return Boolean(row);
  }

  /** The row that is nearest to a position in pixels. */
  rowAt({ x, y }) {
    const column = this.#used.findLastIndex(({ start }) => start <= x);
    const rows = this.#rowsIn(Math.max(column, 0));
    return rows.find((row) => y < (row.error ?? row).bottom) ?? rows.at(-1);
  }

  #setPrinting(isPrinting) {
    this.#isPrinting = isPrinting;
    for (const { paper } of this.#columns) paper.visible ||= isPrinting;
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
      draw: (sheet) => drawLayers(sheet, this.#rowsIn(number), this.#fetched, this.#scene, this),
      rescale: (from, to) => this.#rescaleColumn(number, from, to),
    });
    return { frame, paper };
  }

  /** Places the columns and the rows anew, if anything has changed on which their places depend. */
  #layOut() {
    const { twelve, gain, width, mm } = this;
    const first = this.#fetched.query.lead;
    const leads = groupOf(this.#fetched.signal, first);
    const withError = Boolean(this.#scene.errorLimits);
    const layoutKey = JSON.stringify([first, leads, twelve, gain, width, mm, innerHeight, withError]);
    if (layoutKey === this.#layoutKey) return;
    this.#layoutKey = layoutKey;

    const top = this.#frame.getBoundingClientRect().top + scrollY;
    let room = innerHeight - top - BELOW_CHART;
    if (twelve && this.#isPrinting) room = PRINTED_HEIGHT;
    const { rows, columns, height } = layOut(leads, { twelve, gain, mm, room, withError });
    this.#placeColumns(columns, height);
    this.rows = rows.map((place) => this.#makeRow(place, leads[place.number], first + place.number));
    this.#frame.style.height = `${height}px`;
    this.#frame.classList.toggle("twelve", twelve);
    // The other channels keep time with it.
    byId("channel-rows").style.maxWidth = `${width}px`;

    const frames = this.#used.map(({ frame }) => frame);
    const labels = this.rows.flatMap((row) => [row.label, row.errorLabel]).filter(Boolean);
    setChildren(byId("columns"), frames);
    setChildren(byId("lead-names"), labels);
    this.#refresh();
  }

  #placeColumns(count, height) {
    this.#used = this.#columns.slice(0, count);
    this.#used.forEach((column, number) => {
      column.start = Math.round((number * this.width) / count);
      column.end = Math.round(((number + 1) * this.width) / count);
      column.frame.style.left = `${column.start}px`;
      column.frame.style.width = `${column.end - column.start}px`;
      column.frame.style.height = `${height}px`;
      column.paper.resize(column.end - column.start, height);
    });
  }

  /** A row at `place` for a `lead`, which has this `index` among all the stream's leads, unless it is derived. */
  #makeRow(place, lead, index) {
    const left = this.#used[place.columns[0]].start;
    const name = this.twelve && !lead.isDerived ? lead.standard : lead.name;
    const label = labelAt(left, place.top, "lead", name);
    let errorLabel = null;
    if (place.error) errorLabel = labelAt(left, place.error.top, "error-scale", "");
    const scales = { scale: new Scale(), errorScale: new Scale() };
    return { ...place, ...scales, lead, label, errorLabel, index: lead.isDerived ? null : index };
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
    if (row.error) row.errorScale.centreOnZero(errorLimitOf(row, this.#scene.errorLimits).range / ERROR_SHARE);
    const values = this.#fetched.values(row.number, from, to);
    const millimetres = (row.bottom - row.top) / this.mm;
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
