// All leads on ECG paper.

import { Clock } from "./clock.js";
import { byId, element, setChildren, setText } from "./dom.js";
import { HEAD, layOut, LEADS_AT_ONCE, MM } from "./layout.js";
import { Paper } from "./paper.js";
import { caption, CAPTION_SPACING, drawBeats, drawGaps, drawTrace, place } from "./renderer.js";
import { leastRange, Scale } from "./scale.js";
import { colour } from "./theme.js";
import { digits, errorText, kindOf } from "./words.js";

const BELOW_CHART = 46; // pixels of the window's height that the rows leave
const LINE = 13; // pixels between two lines of text

export class Chart {
  speed = 25; // mm a second
  gain = 10; // mm a millivolt
  twelve = false;
  width = 0;
  rows = [];
  #scene = { events: [], clock: new Clock() };
  #frame = byId("chart");
  #columns = Array.from({ length: 4 }, (_, number) => this.#column(number));
  #used = [];

  constructor() {
    new ResizeObserver(([{ contentRect }]) => (this.width = contentRect.width)).observe(this.#frame);
  }

  get pace() {
    return this.speed * MM;
  }

  /** Seconds across. */
  get span() {
    return this.width / this.pace;
  }

  /**
   * Takes in what is new on `fetched`, and the `scene`: the `events`, the `clock`, whether it is `annotated`, and
   * any `selection` or `errorLimits`.
   */
  load(fetched, scene) {
    const events = scene.events.map(({ kind, index, start, end }) => [kind, index, start, end]);
    const contents = JSON.stringify([this.gain, { ...scene, events }]);
    const same = fetched === this.fetched && contents === this.contents;
    const changed = fetched.takeChange();
    this.#refresh(same ? changed - CAPTION_SPACING / this.pace : -Infinity);
    Object.assign(this, { fetched, contents });
    this.#scene = scene;
    byId("lead-names").hidden = !fetched.signal;
  }

  /** Puts the time `right` at the right edge. */
  show(right) {
    if (this.fetched.signal) this.#layOut();
    for (const { paper, end } of this.#used) paper.show(right - (this.width - end) / this.pace, this.pace);
  }

  rowAt({ x, y }) {
    const column = Math.max(
      this.#used.findLastIndex(({ start }) => start <= x),
      0,
    );
    const rows = this.rows.filter((row) => row.columns.includes(column));
    return rows.find((row) => y < (row.error ?? row).bottom) ?? rows.at(-1);
  }

  #refresh(since) {
    for (const { paper } of this.#columns) paper.refresh(since);
  }

  #column(number) {
    const frame = element("div", "paper column");
    const rows = () => this.rows.filter((row) => row.columns.includes(number));
    const rescale = (from, to) => {
      // A row that crosses several columns has one scale, which the last of them sets.
      const changed = rows().filter((row) => row.columns.at(-1) === number && this.#rescale(row, from, to));
      if (changed.some((row) => row.columns.length > 1)) this.#refresh();
      return changed.length > 0;
    };
    return { frame, paper: new Paper(frame, { draw: (sheet) => this.#draw(sheet, rows()), rescale }) };
  }

  #layOut() {
    const { fetched, twelve, gain, width } = this;
    const first = fetched.query.lead;
    const withError = Boolean(this.#scene.errorLimits);
    const leads = fetched.signal.leads.slice(first, first + LEADS_AT_ONCE);
    const key = JSON.stringify([first, leads, twelve, gain, width, innerHeight, withError]);
    if (key === this.layout) return;
    this.layout = key;
    const room = innerHeight - (this.#frame.getBoundingClientRect().top + scrollY) - BELOW_CHART;
    const { rows, columns, height } = layOut(leads, { twelve, gain, room, withError });
    this.#used = this.#columns.slice(0, columns);
    this.#used.forEach((column, number) => {
      [column.start, column.end] = [number, number + 1].map((edge) => Math.round((edge * width) / columns));
      Object.assign(column.frame.style, { left: `${column.start}px`, width: `${column.end - column.start}px` });
    });
    const label = (className, text, { top }, [column]) => {
      const node = element("span", className, text);
      Object.assign(node.style, { top: `${top}px`, left: `${this.#used[column].start}px` });
      return node;
    };
    this.rows = rows.map((row) => {
      const lead = leads[row.number];
      const errorLabel = row.error && label("error-scale", "", row.error, row.columns);
      return {
        ...row,
        lead,
        index: first + row.number,
        label: label("lead", lead.name, row, row.columns),
        errorLabel,
        scale: new Scale(),
      };
    });
    this.#frame.style.height = `${height}px`;
    setChildren(
      byId("columns"),
      this.#used.map(({ frame }) => frame),
    );
    setChildren(
      byId("lead-names"),
      this.rows.flatMap((row) => [row.label, row.errorLabel].filter(Boolean)),
    );
    this.#refresh();
  }

  #draw(sheet, rows) {
    const { events, selection, annotated } = this.#scene;
    this.#drawGrid(sheet);
    if (!this.fetched.signal) return;
    for (const event of events) if (event.kind !== "gap") this.#drawEvent(sheet, rows, event);
    for (const row of rows) if (row.index === selection?.lead) this.#shade(sheet, selection, row, "accent");
    drawGaps(sheet, this.fetched);
    for (const row of rows) {
      const y = row.scale.within(row);
      if (row.error) this.#drawComparison(sheet, row, y);
      drawTrace(sheet, this.fetched, row.number, y, row);
    }
    drawBeats(sheet, this.fetched.beats, 10);
    if (annotated) this.#drawAnnotations(sheet, rows);
  }

  #drawGrid({ context, width, height, from, to, x }) {
    const hair = Math.round(devicePixelRatio / 1.5) / devicePixelRatio;
    const snap = (pixels) => Math.round(pixels * devicePixelRatio) / devicePixelRatio;
    for (const [step, ink] of [
      [MM, "grid-fine"],
      [5 * MM, "grid"],
    ]) {
      context.fillStyle = colour(ink);
      for (let left = x(0) % step; left < width; left += step) context.fillRect(snap(left), 0, hair, height);
      for (let top = step; top < height; top += step) context.fillRect(0, snap(top), width, hair);
    }
    context.fillStyle = colour("muted");
    const { clock } = this.#scene;
    const start = Math.max(from - 100 / this.pace, clock.known ? -Infinity : 0);
    for (const [time, label] of clock.ticks(start, to, ((to - start) * this.pace) / 79)) {
      context.fillRect(snap(x(time)), height - 14, hair, 14);
      context.fillText(label, x(time) + 4, height - 5);
    }
  }

  #drawEvent(sheet, rows, event) {
    const stretch = { start: event.start, end: event.end ?? Math.min(this.fetched.end, this.fetched.reached) };
    if (stretch.end < sheet.from || stretch.start > sheet.to) return;
    const { label, tone } = kindOf(event);
    for (const row of rows.filter(({ index }) => index === event.index)) {
      this.#shade(sheet, stretch, row, tone);
      caption(sheet, stretch, label, row.top + 32, tone);
    }
    if (event.index !== null) return;
    const overlaps = (other) =>
      other.index === null && other.start < stretch.end && (other.end ?? Infinity) > event.start;
    const above = new Set(
      this.#scene.events.filter((other) => other.rank < event.rank && overlaps(other)).map(({ kind }) => kind),
    );
    this.#shade(sheet, stretch, { top: 0, bottom: sheet.height }, tone);
    caption(sheet, stretch, label, HEAD - 1 + LINE * above.size, tone);
  }

  #drawComparison(sheet, row, y) {
    const { range, bound } = this.#scene.errorLimits[row.index];
    const { top, bottom } = row.error;
    const errorY = (value) => (top + bottom) / 2 - (0.45 * (bottom - top) * value) / range;
    sheet.context.fillStyle = colour("card");
    sheet.context.fillRect(0, top, sheet.width, bottom - top);
    sheet.context.fillStyle = colour("muted");
    for (const limit of bound ? [-bound, bound] : [])
      sheet.context.fillRect(0, Math.round(errorY(limit)), sheet.width, 0.6);
    drawTrace(sheet, this.fetched, row.number, y, row, { series: "original", ink: "original", width: 2.6 });
    drawTrace(sheet, this.fetched, row.number, errorY, row.error, { series: "error", ink: "caution", width: 0.9 });
    setText(
      row.errorLabel,
      bound
        ? `error, with its bound of ±${errorText(bound, row.lead.unit)}`
        : `error, ±${errorText(range, row.lead.unit)}`,
    );
  }

  /** Beats' labels go on top, notes below, and what is of one lead in that one's row. */
  #drawAnnotations(sheet, rows) {
    const { context, from, to, x, height } = sheet;
    const names = this.fetched.signal.leads.map(({ name }) => name.toLowerCase());
    context.fillStyle = colour("accent");
    for (const { start, end, text, annotator, note } of this.fetched.annotations(
      from - CAPTION_SPACING / this.pace,
      to + 1,
    )) {
      const own = rows.filter(({ lead }) => lead.name.toLowerCase() === annotator.toLowerCase());
      const lines = names.includes(annotator.toLowerCase())
        ? own.map(({ top }) => top + 10)
        : [note ? height - 22 : 27];
      for (const y of lines) {
        context.textAlign = note ? "left" : "center";
        context.fillText(
          text.length > 40 ? `${text.slice(0, 39)}…` : text,
          x(start) + 4 * note,
          y,
          CAPTION_SPACING - 8,
        );
        if (!note) continue;
        const [left, width] = place(sheet, { start, end });
        context.fillRect(left, y - 16, 1, 20);
        context.fillRect(left, y + 3, width, 1);
      }
    }
    context.textAlign = "left";
  }

  #rescale(row, from, to) {
    const { lead, scale, label } = row;
    const values = this.fetched.values(row.number, row.columns.length > 1 ? to - this.span : from, to);
    const millimetres = (row.bottom - row.top) / MM;
    if (lead.unit === "mV") return scale.centreOn(values, millimetres / this.gain);
    const changed = scale.fit(values, leastRange(lead));
    setText(label, `${lead.name} · autoscaled, ${digits(scale.range / millimetres)} ${lead.unit}/mm`);
    return changed;
  }

  #shade(sheet, stretch, { top, bottom }, ink) {
    const { context } = sheet;
    const [left, width] = place(sheet, stretch);
    context.fillStyle = colour(ink);
    context.fillRect(left, top, width, 2);
    context.globalAlpha = 0.09;
    context.fillRect(left, top, width, bottom - top);
    context.globalAlpha = 1;
  }
}
